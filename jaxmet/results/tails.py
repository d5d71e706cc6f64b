"""Where an integral over an unbounded domain must end, and what that and the answer's error cost.

Far out a computed answer is only its own error, which a growing f multiplies. So on each axis the
integral ends where u has fallen below the difference between the two grids and f·u stops falling.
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


def _one_end(sizes: Array, errors: Array, terms: Array, x: Array) -> tuple[Array, Array, Array]:
    """For nodes in outward order, return which count, which are accurate, and u beyond those."""
    node = np.arange(len(x))
    is_tail = lax.cummax(sizes, reverse=True) < _NEGLIGIBLE * sizes.max()
    is_accurate = jnp.cumsum(is_tail & (sizes <= errors)) == 0
    # The finer grid is often right well beyond that, and falling terms can do little harm.
    kept = jnp.cumsum(~is_accurate & ~(terms < jnp.roll(terms, 1))) == 0
    last = jnp.maximum(is_accurate.sum() - 1, _DECAY_NODES)
    before = last - _DECAY_NODES
    rate = jnp.log(sizes[before] / sizes[last]) / abs(x[last] - x[before])
    decay = jnp.exp(-jnp.maximum(jnp.nan_to_num(rate), 0) * abs(x - x[last]))
    return kept, is_accurate, jnp.where(node > last, sizes[last] * decay, 0)


def tails(
    u: Array,
    gaps: Array,
    terms: Array,
    far_field: FarField,
    sides: Sequence[Side],
    nodes: Sequence[Shares],
) -> Tails:
    """For one time or mode, with the values u, the grids' difference, and the integral's terms."""
    dim = u.ndim
    errors = _at_finer_nodes(gaps, far_field.nodes, nodes) / _OVERSTATEMENT
    kept, accurate, bounds = [], [], []
    for axis, side in enumerate(sides):
        others = tuple(set(range(dim)) - {axis})
        x, sizes = jnp.asarray(side.position(nodes[axis])), abs(u).max(others)
        marginals = sizes, errors.max(others), terms.sum(others), x
        counts = is_accurate = jnp.ones(len(x), bool)
        bound = jnp.zeros(len(x))
        for sign in side.infinite_directions:
            end = [part[::sign] for part in _one_end(*(part[::sign] for part in marginals))]
            counts, is_accurate, bound = counts & end[0], is_accurate & end[1], bound + end[2]
        kept.append(counts)
        accurate.append(is_accurate)
        bounds.append(jnp.where(is_accurate, sizes, bound) / (abs(u).max() + 1e-300))
    beyond = reduce(jnp.multiply.outer, bounds) * abs(u).max()
    return Tails(kept, jnp.where(reduce(jnp.multiply.outer, accurate), errors, beyond))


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
