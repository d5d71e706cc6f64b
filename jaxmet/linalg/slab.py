"""Solve for the stages of one slab: (Dᵀ/h + A)y = b, where A holds each stage's own matrix.

D is Radau's differentiation matrix and h the slab's length. The transpose moves masses forward in
time. Right-hand sides are over (column, stage, *nodes).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, Matrix, Solved
from jaxmet.linalg.radau import Radau
from jaxmet.tracing.looping import anywhere_in_batch, looped_on_cpu
from jaxmet.tracing.pytree import pytree
from jaxmet.tracing.values import Numbers

_RESTART = 40


class Shiftable(Protocol):
    """A slab needs this much of the matrix A at one time."""

    @property
    def weights(self) -> Numbers:
        """Return the volume of each node's cell."""

    def system(self, shift: Array | float) -> LinearSystem:
        """Return shift + A, ready to solve with."""

    def resolvent(self, shift: Array) -> Array:
        """Return the dense matrix (shift + A)⁻¹. Only a dense A is asked."""


class Stages(NamedTuple):
    """These are the matrices of one slab."""

    matrix_at: Callable[[object], Shiftable]
    changes: object  # a pytree of what `matrix_at` takes, with the stage as first axis
    rule: Radau
    rate: Array  # 1/h
    is_dense: bool  # if so, a stage's `precondition` is its exact solve

    def shifted(self, make: Callable[[Shiftable, Array], object], shifts: np.ndarray) -> object:
        """Apply `make` to each stage's matrix and its shift over h, and stack the results."""
        rows = self.changes, shifts * self.rate
        return lax.map(lambda row: make(self.matrix_at(row[0]), row[1]), rows)


def _oriented(system: LinearSystem, transposed: bool) -> LinearSystem:
    return system.transpose() if transposed else system


@pytree
class _Coupling:
    """This matrix acts across the stages alone."""

    entries: Array

    def __call__(self, y: Array, transposed: bool = False) -> Array:
        return jnp.tensordot(self.entries.T if transposed else self.entries, y, 1)


@pytree
class _Coupled:
    """This matrix is one system for each stage, plus a coupling between the stages."""

    systems: LinearSystem
    coupling: Array

    def __call__(self, y: Array, transposed: bool = False) -> Array:
        products = jax.vmap(LinearSystem.product)(_oriented(self.systems, transposed), y)
        return products + _Coupling(self.coupling)(y, transposed)


@pytree
class _Substitution:
    """This preconditioner inverts such a matrix whose coupling is strictly upper triangular."""

    systems: LinearSystem
    coupling: Array

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        """Substitute through the stages, with each one's own preconditioner."""

        def stage(y: Array, row: tuple[Array, LinearSystem, Array]) -> tuple[Array, None]:
            number, system, coupling = row
            rest = b[number] - jnp.tensordot(coupling, y, 1)
            return y.at[number].set(system.precondition(rest)), None

        coupling = self.coupling.T if transposed else self.coupling
        rows = jnp.arange(len(b)), _oriented(self.systems, transposed), coupling
        return lax.scan(stage, jnp.zeros_like(b), rows, reverse=not transposed)[0]


def by_gmres(
    stages: Stages,
    b: Array,
    transposed: bool,
    tol: float,
    is_needed: Numbers,
    envelope: Numbers | None = None,
) -> Solved:
    """Solve for each needed column in turn, with the triangular T in place of D to precondition.

    Where y may grow without bound, `envelope` falls so fast that their product does not.
    """
    shifts = np.diag(stages.rule.triangular)
    systems = stages.shifted(lambda matrix, shift: matrix.system(shift), shifts)
    assert isinstance(systems, LinearSystem)
    matrix = _Coupled(systems, (stages.rule.derivative.T - np.diag(shifts)) * stages.rate)
    upper = np.triu(stages.rule.triangular.T, 1) * stages.rate
    excess = _Coupling(matrix.coupling - upper) if stages.is_dense else None
    gmres = Gmres(_Substitution(systems, upper), tol, _RESTART, excess=excess)
    gmres = lax.stop_gradient(gmres)

    def solved(column: Array) -> Solved:
        """Solve for one column, in units of its own rough size if it may grow without bound."""
        inverse = gmres
        if envelope is not None:
            rough = abs(gmres.preconditioner(lax.stop_gradient(column), transposed)).max(0)
            sizes = jnp.maximum(rough / ((rough * envelope).max() + 1e-280), 1)
            inverse = replace(gmres, sizes=jnp.nan_to_num(sizes, nan=1.0))
        return _oriented(LinearSystem(matrix, inverse, jnp.zeros(())), transposed).solve(column)

    def skipped(column: Array) -> Solved:
        return Solved(jnp.zeros_like(column), jnp.zeros(()))

    def if_needed(row: tuple[Array, Array]) -> Solved:
        return lax.cond(anywhere_in_batch(row[1]), solved, skipped, row[0])

    if len(b) == 1:
        found = solved(b[0])
        return Solved(found.x[None], found.residual)
    found = lax.map(if_needed, (b, jnp.broadcast_to(is_needed, len(b))))
    return Solved(found.x, found.residual.max())


@pytree
class _Dense:
    """This matrix acts on each row of its argument."""

    entries: Array

    def __call__(self, rows: Array, transposed: bool = False) -> Array:
        return rows @ (self.entries if transposed else self.entries.T)


def _substituted(factors: tuple[Array, Array], rows: Array, transposed: bool) -> Array:
    return lu_solve(factors, rows.T, trans=int(not transposed)).T


_factor_transpose = looped_on_cpu(lambda entries: tuple(lu_factor(entries.T)))
_SUBSTITUTE = {
    flag: looped_on_cpu(partial(_substituted, transposed=flag)) for flag in (False, True)
}


@pytree
class _Factors:
    """These are the LU factors of the transpose of such a matrix."""

    factors: tuple[Array, Array]

    def precondition(self, rows: Array, transposed: bool) -> Array:
        return _SUBSTITUTE[transposed](self.factors, rows)

    def solve(self, matrix: Matrix, b: Array, guess: Array | None, transposed: bool) -> Solved:
        return Solved(self.precondition(b, transposed), jnp.zeros(()))


def by_lu(stages: Stages, b: Array, transposed: bool) -> Solved:
    """Solve for all columns at once, for dense matrices. It costs about 200n³ with seven stages.

    Multiplied by each stage's resolvent R, the matrix is I + R·(Dᵀ without its diagonal)/h. Its
    entries are of order 1, whereas those of A span many orders of magnitude.
    """
    shifts, size = np.diag(stages.rule.derivative), b[0].size
    resolvents = jnp.asarray(stages.shifted(lambda matrix, shift: matrix.resolvent(shift), shifts))
    coupling = (stages.rule.derivative.T - np.diag(shifts)) * stages.rate
    entries = jnp.eye(size) + jnp.einsum("ij,iab->iajb", coupling, resolvents).reshape(size, size)
    factors = _Factors(_factor_transpose(lax.stop_gradient(entries)))
    system = LinearSystem(_Dense(entries), factors, jnp.zeros(()))
    if transposed:
        found = system.transpose().solve(b.reshape(-1, size))
        return found._replace(x=jnp.einsum("mia,iab->mib", found.x.reshape(b.shape), resolvents))
    found = system.solve(jnp.einsum("iab,mib->mia", resolvents, b).reshape(-1, size))
    return found._replace(x=found.x.reshape(b.shape))
