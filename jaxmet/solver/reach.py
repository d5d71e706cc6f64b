"""What an answer owes to the outskirts of its grid, and so what lies beyond the grid's reach."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.implicit import LinearSystem
from jaxmet.solver.protocol import Operator

_SLOWEST_DECAY = 0.9  # from one zone to the next; slower counts as divergence
_NOTICEABLE = 1e-3


class Beyond(NamedTuple):
    error: Array
    diverges: Array


def from_outskirts(
    operator: Operator, system: LinearSystem, source: Array, u: Array
) -> Array | None:
    """The part of u that is gathered in each of the operator's two outer zones."""
    if operator.outskirts is None:
        return None
    outskirts, system, source, u = lax.stop_gradient((operator.outskirts, system, source, u))
    # Where killing or jumps out balance the source, a path may wait for ever at no further cost.
    unbalanced = source - u * outskirts.loss
    gathered = jnp.minimum(abs(source), abs(unbalanced))
    return lax.map(lambda zone: system.roughly(zone * gathered), outskirts.zones)


def beyond_reach(inner: Array, outer: Array) -> Beyond:
    """Continue the two zones' shares of the answer as a geometric series."""
    ratio = jnp.where(outer < _SLOWEST_DECAY * inner, outer / inner, _SLOWEST_DECAY)
    return Beyond(outer * ratio / (1 - ratio), (ratio == _SLOWEST_DECAY) & (outer > _NOTICEABLE))
