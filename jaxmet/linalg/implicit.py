"""Linear solves whose derivatives are solves too, so that nothing differentiates an iteration."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

ACCEPTED_RESIDUAL = 1e-6


class Matrix(Protocol):
    """A pytree that multiplies a vector."""

    def __call__(self, x: Array, /) -> Array: ...


class Inverse(Protocol):
    """A pytree that solves with one matrix, or its transpose, and returns (solution, relative residual)."""

    def solve(self, matrix: Any, b: Array, transposed: bool) -> tuple[Array, Array]: ...


def _judged(matrix: Matrix, inverse: Inverse, b: Array, transposed: bool, failure: float) -> tuple[Array, Array]:
    size = abs(b).max()
    x, residual = inverse.solve(matrix, b / jnp.where(size == 0, 1.0, size), transposed)
    residual = jnp.where(jnp.isfinite(x).all() & ~jnp.isnan(residual), residual, jnp.inf)
    x = jnp.where(residual <= ACCEPTED_RESIDUAL, x * size, failure)
    return jnp.where(size == 0, 0.0, x), jnp.where(size == 0, 0.0, residual)


@jax.custom_jvp
def solve(matrix: Matrix, inverse: Inverse, b: Array) -> tuple[Array, Array]:
    """x with matrix(x) = b, and its residual. `inverse` is not differentiated.

    A failed solve gives x = 0, which cannot spoil the gradients of the rest of a batch: check the residual
    against `ACCEPTED_RESIDUAL`. A failed derivative is NaN.
    """
    return _judged(matrix, inverse, b, False, 0.0)


@solve.defjvp
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    matrix, inverse, b = primals
    x, residual = solve(matrix, inverse, b)
    _, change = jax.jvp(lambda a, rhs: rhs - a(x), (matrix, b), (tangents[0], tangents[2]))
    dx = lax.custom_linear_solve(
        matrix,
        change,
        lambda _, rhs: _judged(matrix, inverse, rhs, False, jnp.nan)[0],
        lambda _, rhs: _judged(matrix, inverse, rhs, True, jnp.nan)[0],
    )
    return (x, residual), (dx, jnp.zeros_like(residual))
