"""What lies beyond a grid's reach, from the shares of an answer in its last two zones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SLOWEST_DECAY = 0.9  # from one zone to the next; slower counts as divergence
_NOTICEABLE = 1e-3


class Remainder(NamedTuple):
    error: Array
    diverges: Array


def beyond_reach(inner: Array, outer: Array) -> Remainder:
    """Continue the two zones' shares of the answer as a geometric series."""
    ratio = jnp.where(outer < _SLOWEST_DECAY * inner, outer / inner, _SLOWEST_DECAY)
    return Remainder(outer * ratio / (1 - ratio), (ratio == _SLOWEST_DECAY) & (outer > _NOTICEABLE))
