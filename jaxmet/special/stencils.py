"""Polynomial interpolation and differentiation on equally spaced nodes."""

from fractions import Fraction
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

HALF_WIDTH = 8  # of every high-order stencil
CENTRED = range(-HALF_WIDTH, HALF_WIDTH + 1)
BIASED = range(-HALF_WIDTH + 1, HALF_WIDTH + 1)


@cache
def exact_basis(nodes: range) -> list[list[Fraction]]:
    """Row k: the monomial coefficients of the polynomial that is 1 at nodes[k] and 0 at the others."""
    rows = []
    for k in nodes:
        product, scale = [1], 1
        for root in nodes:
            if root != k:
                product = [a - root * b for a, b in zip([0, *product], [*product, 0])]
                scale *= k - root
        rows.append([Fraction(c, scale) for c in product])
    return rows


def basis(nodes: range) -> np.ndarray:
    """`exact_basis` in floats. Column m times m! is the stencil of the m-th derivative at 0."""
    return np.array(exact_basis(nodes), dtype=float)


def lagrange_weights(t: Array, nodes: range, reach: Any = None) -> Array:
    """Weights, on a new last axis, that interpolate at t. With `reach`, only nodes in (−reach, reach] count."""
    k = np.array(nodes)

    def used(m: Any) -> Any:
        return True if reach is None else (-reach[..., None] < m) & (m <= reach[..., None])

    weights = jnp.where(used(k), 1.0, 0.0)
    for m in nodes:
        factor = (t[..., None] - m) * (1 / np.where(k == m, 1, k - m))
        weights *= jnp.where(used(m) & (k != m), factor, 1.0)
    return weights


def sliding_stencil(t: Array, size: int, points: int) -> tuple[Array, Array]:
    """Indices into a table of `size` rows, and weights, that interpolate at the fractional row t."""
    first = jnp.clip(jnp.floor(t).astype(int) - (points - 1) // 2, 0, size - points)
    return first[..., None] + np.arange(points), lagrange_weights(t - first, range(points))


def tensor_interpolate(values: Array, indices: list[Array], weights: list[Array]) -> Array:
    """Apply one stencil an axis, at one point, to the last axes of `values`."""
    patch = values[(..., *jnp.ix_(*indices))]
    for w in weights[::-1]:
        patch = (patch * w).sum(-1)
    return patch
