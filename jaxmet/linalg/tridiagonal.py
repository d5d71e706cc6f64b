"""Tridiagonal solves along the first axis of an array."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.tracing.looping import looped_on_cpu

# From here on a CPU runs the loops below faster than LAPACK, which repays compiling them.
_LARGE = 50_000


def _by_library(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """All lines, end to end, as one system."""
    parts = lower, middle, upper, b
    lower, middle, upper, flat = (jnp.moveaxis(part, 0, -1).ravel() for part in parts)
    x = lax.linalg.tridiagonal_solve(lower, middle, upper, flat[:, None])
    return jnp.moveaxis(x.reshape(*b.shape[1:], -1), -1, 0)


class _Reduced(NamedTuple):
    """A row after elimination: x[i] + upper·x[i+1] = b."""

    upper: Array
    b: Array


def _by_thomas(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    def eliminate(above: _Reduced, row: tuple[Array, ...]) -> tuple[_Reduced, _Reduced]:
        own_lower, own_middle, own_upper, own_b = row
        pivot = own_middle - own_lower * above.upper
        reduced = _Reduced(own_upper / pivot, (own_b - own_lower * above.b) / pivot)
        return reduced, reduced

    def substitute(below: Array, row: _Reduced) -> tuple[Array, Array]:
        x = row.b - row.upper * below
        return x, x

    zero = jnp.zeros_like(b[0])
    _, rows = lax.scan(eliminate, _Reduced(zero, zero), (lower, middle, upper, b))
    _, x = lax.scan(substitute, zero, rows, reverse=True)
    return x


_small, _large = looped_on_cpu(_by_library), looped_on_cpu(_by_library, on_cpu=_by_thomas)


def solve_tridiagonal(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Row i is lower[i]·x[i−1] + middle[i]·x[i] + upper[i]·x[i+1], with a dominant diagonal."""
    row = jnp.arange(len(b)).reshape(-1, *[1] * (b.ndim - 1))
    lower, upper = jnp.where(row == 0, 0, lower), jnp.where(row == len(b) - 1, 0, upper)
    return (_small if b.size < _LARGE else _large)(lower, middle, upper, b)
