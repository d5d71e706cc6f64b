"""Where an integral over an unbounded domain must end, and what that and the answer's error cost.

Far out a computed answer is only its own error, which a growing f multiplies. So on each axis the
integral ends where u falls below the difference between the two grids.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.model.sides import Shares, Side
from jaxmet.results.evaluation import FarField
from jaxmet.special.arrays import Numbers, along
from jaxmet.special.series import beyond_reach

_OVERSTATEMENT = 10.0  # the finer grid's error is about this much smaller than the difference
_NEGLIGIBLE = 1e-6  # of the largest value; where u is larger it has not yet fallen to its error
_DECAY_NODES = 3  # over which the last rate of decay is measured


class Tails(NamedTuple):
    """Arrays over the nodes."""

    kept: list[Array]  # on each axis
    error: Array  # a bound on that of u, and where u is left out, on u itself


def _at_finer_nodes(gaps: Array, coarse: Sequence[Shares], fine: Sequence[Shares]) -> Array:
    for axis, (own, other) in enumerate(zip(coarse, fine)):
        above = jnp.searchsorted(own.left / own.right, other.left / other.right)
        neighbours = (jnp.take(gaps, above + k, axis, mode="clip") for k in (-1, 0))
        gaps = jnp.maximum(*(jnp.nan_to_num(gap, nan=np.inf) for gap in neighbours))
    return gaps


def _one_end(sizes: Array, errors: Array, x: Array) -> tuple[Array, Array]:
    """For nodes in outward order, return which count, and a bound on u at the others."""
    node = np.arange(len(x))
    is_tail = lax.cummax(sizes, reverse=True) < _NEGLIGIBLE * sizes.max()
    kept = jnp.cumsum(is_tail & (sizes <= errors)) == 0
    last = jnp.maximum(kept.sum() - 1, _DECAY_NODES)
    before = last - _DECAY_NODES
    rate = jnp.log(sizes[before] / sizes[last]) / abs(x[last] - x[before])
    decay = jnp.exp(-jnp.maximum(jnp.nan_to_num(rate), 0) * abs(x - x[last]))
    return kept, jnp.where(node > last, sizes[last] * decay, 0)


def tails(
    u: Array, gaps: Array, far_field: FarField, sides: Sequence[Side], nodes: Sequence[Shares]
) -> Tails:
    """For one time or mode, whose values are u and whose grids differ by `gaps`."""
    dim = u.ndim
    errors = _at_finer_nodes(gaps, far_field.nodes, nodes) / _OVERSTATEMENT
    kept, bounds = [], []
    for axis, side in enumerate(sides):
        others = tuple(set(range(dim)) - {axis})
        x, sizes = jnp.asarray(side.position(nodes[axis])), abs(u).max(others)
        counts, bound = jnp.ones(len(x), bool), jnp.zeros(len(x))
        for sign in side.infinite_directions:
            own, beyond = _one_end(sizes[::sign], errors.max(others)[::sign], x[::sign])
            counts, bound = counts & own[::sign], bound + beyond[::sign]
        kept.append(counts)
        bounds.append(along(jnp.where(counts, sizes, bound), axis, dim) / (abs(u).max() + 1e-300))
    is_kept = reduce(jnp.multiply.outer, kept)
    return Tails(kept, jnp.where(is_kept, errors, reduce(jnp.multiply, bounds) * abs(u).max()))


def diverges(terms: Array, sides: Sequence[Side], nodes: Sequence[Shares]) -> Array:
    """Whether an integral's terms fail to fall over the last two quarters of the grid's reach."""
    result = ~jnp.isfinite(terms.sum())
    for axis, (side, own) in enumerate(zip(sides, nodes)):
        way = jnp.log(own.left / own.right)
        ends = [way / way[end] for end, infinite in zip((0, -1), side.infinite) if infinite]
        share = along(reduce(jnp.maximum, ends, 0 * way), axis, terms.ndim)
        zones: list[Numbers] = [(share > 0.5) & (share <= 0.75), share > 0.75]
        inner, outer = ((zone * terms).sum() / (terms.sum() + 1e-300) for zone in zones)
        result |= beyond_reach(inner, outer).diverges
    return result
