"""`jax.scipy.sparse.linalg.gmres`, with success judged here.

On its own it reports success on any result, mixes scaled and unscaled norms, and takes a small
vector for zero. So it only ever sees the preconditioned system with a right-hand side of norm 1,
one cycle at a time.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse import linalg

from jaxmet.linalg.implicit import Matrix, Solved
from jaxmet.linalg.lapack import looped_on_cpu

_MOST_CYCLES = 12


class _Progress(NamedTuple):
    x: Array
    correction: Array  # the preconditioned residual
    residual: Array  # its relative size
    previous: Array  # that size one cycle earlier
    cycles: int


def _norm(x: Array) -> Array:
    # Scaled first: squares of very small or large rates leave the range of floats.
    size = abs(x).max()
    return size * jnp.linalg.norm(x.ravel() / jnp.where(size == 0, 1.0, size))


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

    def solve(self, matrix: Matrix, b: Array, transposed: bool) -> Solved:
        if self.sizes is None:
            return _SOLVE[transposed](self, matrix, b)
        sizes = 1 / self.sizes if transposed else self.sizes
        in_units = replace(self, preconditioner=_Similar(self.preconditioner, sizes), sizes=None)
        solved = in_units.solve(_Similar(matrix, sizes), b / sizes, transposed)
        return solved._replace(x=solved.x * sizes)

    def _solve(self, matrix: Matrix, b: Array, transposed: bool) -> Solved:
        @jax.jit  # traced once for its four uses
        def correction(rhs: Array, x: Array) -> Array:
            return self.preconditioner(rhs - matrix(x, transposed), transposed)

        def product(_: object, v: Array) -> Array:
            return -correction(jnp.zeros_like(v), v)

        def operator(v: Array) -> Array:
            # gmres transposes its operator while tracing and never runs the result; a loop would
            # break that.
            return lax.custom_linear_solve(lambda w: w, v, product, lambda _, w: w)

        # A residual is judged against x and against this first guess: a poor preconditioner may
        # understate either.
        guess = self.preconditioner(b, transposed)
        scale = _norm(guess)

        def cycle(now: _Progress) -> _Progress:
            size = _norm(now.correction)
            unit = now.correction / size
            step, _ = linalg.gmres(
                operator,
                unit,
                unit,
                tol=0.5 * self.tol / now.residual,
                restart=self.restart,
                maxiter=1,
                solve_method="incremental",
            )
            x = now.x + size * step
            remaining = correction(b, x)
            residual = _norm(remaining) / jnp.minimum(_norm(x), scale)
            previous = jnp.where(now.cycles == 0, jnp.inf, now.residual)
            return _Progress(x, remaining, residual, previous, now.cycles + 1)

        def unfinished(now: _Progress) -> Array:
            gaining = now.residual < now.previous / 2
            return (now.residual > self.tol) & gaining & (now.cycles < _MOST_CYCLES)

        start = _Progress(jnp.zeros_like(b), guess, jnp.ones(()), jnp.full((), jnp.inf), 0)
        final = lax.while_loop(unfinished, cycle, start)
        return Solved(final.x, final.residual)


# JAX's GMRES ends each cycle with a triangular solve by LAPACK.
_SOLVE = {flag: looped_on_cpu(partial(Gmres._solve, transposed=flag)) for flag in (False, True)}
