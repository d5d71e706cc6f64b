"""Tridiagonal solves along the first axis of an array."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.lapack import looped_on_cpu

_LARGE = 50_000  # from here on a CPU runs the loops below faster than LAPACK, which repays compiling them


def _by_library(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """All lines, end to end, as one system."""
    lower, middle, upper, flat = (jnp.moveaxis(part, 0, -1).ravel() for part in (lower, middle, upper, b))
    x = lax.linalg.tridiagonal_solve(lower, middle, upper, flat[:, None])
    return jnp.moveaxis(x.reshape(*b.shape[1:], -1), -1, 0)


def _by_thomas(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    def eliminate(above: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        pivot = row[1] - row[0] * above[0]
        return ((row[2] / pivot, (row[3] - row[0] * above[1]) / pivot),) * 2

    zero = jnp.zeros_like(b[0])
    _, reduced = lax.scan(eliminate, (zero, zero), (lower, middle, upper, b))
    return lax.scan(lambda x, row: (row[1] - row[0] * x,) * 2, zero, reduced, reverse=True)[1]


_small, _large = looped_on_cpu(_by_library), looped_on_cpu(_by_library, on_cpu=_by_thomas)


def solve_tridiagonal(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Row i is lower[i]·x[i−1] + middle[i]·x[i] + upper[i]·x[i+1], with a dominant diagonal."""
    row = jnp.arange(len(b)).reshape(-1, *[1] * (b.ndim - 1))
    lower, upper = jnp.where(row == 0, 0, lower), jnp.where(row == len(b) - 1, 0, upper)
    return (_small if b.size < _LARGE else _large)(lower, middle, upper, b)
