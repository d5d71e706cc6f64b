"""Linear solves whose derivatives are solves too, so that nothing differentiates an iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

ACCEPTED_RESIDUAL = 1e-6


class Matrix(Protocol):
    """A pytree that multiplies a vector by a matrix or by its transpose."""

    def __call__(self, x: Array, /, transposed: bool = False) -> Array: ...


class Inverse(Protocol):
    """A pytree that solves with one matrix, or its transpose, and returns (solution, relative residual)."""

    def solve(self, matrix: Any, b: Array, transposed: bool) -> tuple[Array, Array]: ...


def apply_linear(linear: Callable[[Array], Array], x: Array, transposed: bool) -> Array:
    """A square linear map, or its transpose, at x."""
    return jax.linear_transpose(linear, x)(x)[0] if transposed else linear(x)


def _judged(matrix: Matrix, inverse: Inverse, b: Array, transposed: bool, failure: float) -> tuple[Array, Array]:
    size = abs(b).max()
    x, residual = inverse.solve(matrix, b / jnp.where(size == 0, 1.0, size), transposed)
    residual = jnp.where(jnp.isfinite(x).all() & ~jnp.isnan(residual), residual, jnp.inf)
    x = jnp.where(residual <= ACCEPTED_RESIDUAL, x * size, failure)
    return jnp.where(size == 0, 0.0, x), jnp.where(size == 0, 0.0, residual)


@jax.custom_jvp
def _solve(matrix: Matrix, inverse: Inverse, b: Array) -> tuple[Array, Array]:
    return _judged(matrix, inverse, b, False, 0.0)


@_solve.defjvp
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    matrix, inverse, b = primals
    x, residual = _solve(matrix, inverse, b)
    _, change = jax.jvp(lambda a, rhs: rhs - a(x), (matrix, b), (tangents[0], tangents[2]))
    dx = lax.custom_linear_solve(
        matrix,
        change,
        lambda _, rhs: _judged(matrix, inverse, rhs, False, jnp.nan)[0],
        lambda _, rhs: _judged(matrix, inverse, rhs, True, jnp.nan)[0],
    )
    return (x, residual), (dx, jnp.zeros_like(residual))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearSystem:
    """A matrix and its prepared inverse, which is never differentiated."""

    matrix: Matrix
    inverse: Inverse
    rounding: Array  # a bound on the relative error that rounding the matrix causes

    def solve(self, b: Array) -> tuple[Array, Array]:
        """x with matrix(x) = b, and its residual.

        A failed solve gives x = 0, which cannot spoil the gradients of the rest of a batch: check the residual
        against `ACCEPTED_RESIDUAL`. A failed derivative is NaN.
        """
        return _solve(self.matrix, self.inverse, b)


def rounding_bound(inverse: Matrix, row_sizes: Array) -> Array:
    """Skeel's bound ‖ |A⁻¹| |A| ‖·eps, for an inverse that keeps one sign, as a generator's does."""
    return abs(inverse(row_sizes)).max() * jnp.finfo(float).eps / 2
