"""Interpolate and differentiate with polynomials on equally spaced nodes."""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.tracing.values import Numbers, array_module

HALF_WIDTH = 8  # of every high-order stencil
CENTRED = range(-HALF_WIDTH, HALF_WIDTH + 1)
BIASED = range(-HALF_WIDTH + 1, HALF_WIDTH + 1)
_SMOOTH_TABLE, _ROUGH_TABLE = 256, 4096  # values of a function, from which more are interpolated


def exact_basis(nodes: range) -> list[list[Fraction]]:
    """Return in row k the coefficients of the polynomial that is 1 at nodes[k] and 0 elsewhere."""
    rows = []
    for k in nodes:
        product, scale = [1], 1
        for root in nodes:
            if root != k:
                product = [a - root * b for a, b in zip([0, *product], [*product, 0])]
                scale *= k - root
        rows.append([Fraction(c, scale) for c in product])
    return rows


@cache
def basis(nodes: range) -> np.ndarray:
    """Return `exact_basis` in floats. Column m times m! is the stencil of the m-th derivative."""
    return np.array(exact_basis(nodes), dtype=float)


def lagrange_weights(t: Numbers, nodes: range, reach: Numbers | None = None) -> Numbers:
    """Return the weights that interpolate at t, on a new last axis.

    With `reach`, only nodes in (−reach, reach] count.
    """
    xp = array_module(t, reach)
    k = np.array(nodes)

    others = ~np.eye(len(k), dtype=bool)  # over (weight, factor)
    used = np.array(True) if reach is None else (-reach[..., None] < k) & (k <= reach[..., None])
    factors = (t[..., None, None] - k) * (1 / np.where(others, k[:, None] - k, 1))
    counts = others & xp.expand_dims(xp.atleast_1d(used), -2)
    return xp.where(used, xp.where(counts, factors, 1.0).prod(-1), 0.0)


class Stencil(NamedTuple):
    """These are rows of a table, with the weight of each."""

    indices: Numbers
    weights: Numbers


def sliding_stencil(t: Numbers, size: int, points: int) -> Stencil:
    """Return the stencil that interpolates at the fractional row t of a table of `size` rows."""
    xp = array_module(t)
    first = xp.clip(xp.floor(t).astype(int) - (points - 1) // 2, 0, size - points)
    return Stencil(first[..., None] + np.arange(points), lagrange_weights(t - first, range(points)))


def at_whole_numbers(
    function: Callable[[Numbers], Numbers], size: int, inputs: object, is_smooth: bool = True
) -> Numbers:
    """Return function(m) for m = 1 … size, in NumPy unless the function's `inputs` are traced.

    Many values are interpolated in log m.
    """
    xp, rows = array_module(inputs), _SMOOTH_TABLE if is_smooth else _ROUGH_TABLE
    numbers = xp.arange(1.0, size + 1)
    if size <= rows:
        return function(numbers)
    step = np.log(size) / (rows - 1)
    table = function(xp.exp(step * xp.arange(rows)))
    stencil = sliding_stencil(xp.log(numbers) / step, rows, 8)
    return xp.einsum("mk,mk...->m...", stencil.weights, table[stencil.indices])


def tensor_interpolate(values: Array, stencils: list[Stencil]) -> Array:
    """Apply one stencil per axis, at one point, to the last axes of `values`."""
    patch = values[(..., *jnp.ix_(*(stencil.indices for stencil in stencils)))]
    for stencil in stencils[::-1]:
        patch = (patch * stencil.weights).sum(-1)
    return patch


def chebyshev_nodes(count: int) -> np.ndarray:
    """Return the zeros of a Chebyshev polynomial, on (0, 1)."""
    return (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def chebyshev_weights(x: Numbers, count: int, degree: int | None = None) -> Numbers:
    """Return the weights that interpolate from those nodes to x, on a new last axis.

    With a degree, the Chebyshev series of the interpolant is cut there.
    """
    xp, orders = array_module(x), np.arange(count if degree is None else degree + 1)
    at_nodes = np.cos(orders[:, None] * np.arccos(2 * chebyshev_nodes(count) - 1))
    at_x = xp.cos(xp.arccos(2 * x - 1)[..., None] * orders)
    return at_x @ (at_nodes * (2 - (orders == 0))[:, None] / count)
