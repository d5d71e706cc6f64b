"""`jax.scipy.sparse.linalg.gmres`, with success judged here.

On its own it reports success on any result, mixes scaled and unscaled norms, and takes a small
vector for zero. So it only ever sees the preconditioned system with a right-hand side of norm 1,
one cycle at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse import linalg

from jaxmet.linalg.implicit import Matrix, Solved
from jaxmet.linalg.lapack import looped_on_cpu
from jaxmet.linalg.norms import norms

_MOST_CYCLES = 12


class _Progress(NamedTuple):
    x: Array
    residual: Array  # the relative size of the preconditioned one
    scale: Array
    cycles: Array
    going: Array


def _on_krylov_vectors(operator: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The operator, as one cycle from x = 0 needs it: on vectors of norm 1, and else zero.

    gmres also applies it to that start, and to its result for a residual that it discards.
    """

    @jax.jit
    def product(v: Array) -> Array:
        return lax.cond(abs((v * v.conj()).real.sum() - 1) < 1e-6, operator, jnp.zeros_like, v)

    # gmres transposes its operator while tracing and never runs the result; a loop would break
    # that.
    return lambda v: lax.custom_linear_solve(
        lambda w: w, v, lambda _, w: product(w), lambda _, w: w
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Similar:
    """A matrix, or its transpose, that acts on x/sizes."""

    matrix: Matrix
    sizes: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        return self.matrix(x * self.sizes, transposed) / self.sizes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gmres:
    """Restarts until the preconditioned residual, a measure of the error, meets `tol` or stalls."""

    preconditioner: Matrix
    tol: float = field(metadata={"static": True})
    restart: int = field(metadata={"static": True})
    sizes: Array | None = None  # of the unknowns, where they span many orders of magnitude

    def solve(self, matrix: Matrix, b: Array, guess: Array | None, transposed: bool) -> Solved:
        guess = jnp.zeros_like(b) if guess is None else guess
        if self.sizes is None:
            return _SOLVE[transposed](self, matrix, b, guess)
        sizes = 1 / self.sizes if transposed else self.sizes
        in_units = replace(self, preconditioner=_Similar(self.preconditioner, sizes), sizes=None)
        solved = in_units.solve(_Similar(matrix, sizes), b / sizes, guess / sizes, transposed)
        return solved._replace(x=solved.x * sizes)

    def _solve(self, matrix: Matrix, b: Array, guess: Array, transposed: bool) -> Solved:
        @jax.jit  # traced once for all its uses
        def correction(rhs: Array, x: Array) -> Array:
            return self.preconditioner(rhs - matrix(x, transposed), transposed)

        operator = _on_krylov_vectors(lambda v: -correction(jnp.zeros_like(v), v))

        def cycle(now: _Progress) -> _Progress:
            """Judge x, and improve it if that is needed and promising."""
            remaining = correction(b, now.x)
            size, first = norms(remaining.ravel()), now.cycles == 0
            # Against x and against the first estimate: a poor preconditioner may understate either.
            estimate = norms((now.x + first * remaining).ravel())
            scale = jnp.where(first, estimate, now.scale)
            residual = size / jnp.minimum(estimate, scale)
            gaining = (now.cycles < 2) | (residual < now.residual / 2)
            going = (residual > self.tol) & gaining & (now.cycles < _MOST_CYCLES)
            step, _ = linalg.gmres(
                operator,
                jnp.where(going, remaining / size, 0),
                tol=0.5 * self.tol / residual,
                restart=self.restart,
                maxiter=1,
                solve_method="incremental",
            )
            x = jnp.where(going, now.x + size * step, now.x)
            return _Progress(x, residual, scale, now.cycles + 1, going)

        one = jnp.ones(())
        start = _Progress(guess, one, one, jnp.asarray(0), jnp.asarray(True))
        final = lax.while_loop(lambda now: now.going, cycle, start)
        return Solved(final.x, final.residual)


# JAX's GMRES ends each cycle with a triangular solve by LAPACK.
_SOLVE = {flag: looped_on_cpu(partial(Gmres._solve, transposed=flag)) for flag in (False, True)}
