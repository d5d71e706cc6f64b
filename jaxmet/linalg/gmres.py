"""`jax.scipy.sparse.linalg.gmres`, with success judged here.

On its own it reports success on any result, mixes scaled and unscaled norms, and takes a small vector for
zero. So it only ever sees the preconditioned system with a right-hand side of norm 1, one cycle at a time.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse import linalg

from jaxmet.linalg.implicit import Matrix
from jaxmet.linalg.lapack import looped_on_cpu

_MOST_CYCLES = 12


def _norm(x: Array) -> Array:
    size = abs(x).max()  # scaled first: squares of very small or large rates leave the range of floats
    return size * jnp.linalg.norm(x.ravel() / jnp.where(size == 0, 1.0, size))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gmres:
    """Restarts until the preconditioned residual, an estimate of the relative error, meets `tol` or stalls."""

    preconditioner: Matrix
    tol: float = field(metadata={"static": True})
    restart: int = field(metadata={"static": True})

    def solve(self, matrix: Matrix, b: Array, transposed: bool) -> tuple[Array, Array]:
        return _SOLVE[transposed](self, matrix, b)

    def _solve(self, matrix: Matrix, b: Array, transposed: bool) -> tuple[Array, Array]:
        @jax.jit  # traced once for its four uses
        def correction(rhs: Array, x: Array) -> Array:
            return self.preconditioner(rhs - matrix(x, transposed), transposed)

        def product(_: object, v: Array) -> Array:
            return -correction(jnp.zeros_like(v), v)

        def operator(v: Array) -> Array:
            # gmres transposes its operator while tracing and never runs the result; a loop would break that.
            return lax.custom_linear_solve(lambda w: w, v, product, lambda _, w: w)

        # A residual is judged against x and against this first guess: a poor preconditioner may understate either.
        guess = self.preconditioner(b, transposed)
        scale = _norm(guess)

        def cycle(state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, r, residual, _, count = state
            size = _norm(r)
            step, _ = linalg.gmres(
                operator,
                r / size,
                r / size,
                tol=0.5 * self.tol / residual,
                restart=self.restart,
                maxiter=1,
                solve_method="incremental",
            )
            x += size * step
            r = correction(b, x)
            return x, r, _norm(r) / jnp.minimum(_norm(x), scale), jnp.where(count == 0, jnp.inf, residual), count + 1

        def unfinished(state: tuple[Any, ...]) -> Array:
            _, _, residual, previous, count = state
            return (residual > self.tol) & (residual < previous / 2) & (count < _MOST_CYCLES)

        start = jnp.zeros_like(b), guess, jnp.ones(()), jnp.full((), jnp.inf), 0
        x, _, residual, _, _ = lax.while_loop(unfinished, cycle, start)
        return x, residual


# JAX's GMRES ends each cycle with a triangular solve by LAPACK.
_SOLVE = {flag: looped_on_cpu(partial(Gmres._solve, transposed=flag)) for flag in (False, True)}
