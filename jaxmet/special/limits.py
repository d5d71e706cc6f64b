"""Describe the range that an answer must keep, and measure how far a computed one is outside it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.tracing.derivatives import clip_value
from jaxmet.tracing.pytree import pytree
from jaxmet.tracing.values import Numbers, array_module


@pytree
class Limits:
    lower: Numbers
    upper: Numbers

    def excess(self, values: Array) -> Array:
        """Return how far each value lies outside the range; 0 within it."""
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    def clip(self, values: Array) -> Array:
        return clip_value(values, self.lower, self.upper)


PROBABILITY = Limits(np.array(0.0), np.array(1.0))
NON_NEGATIVE = Limits(np.array(0.0), np.array(np.inf))
UNLIMITED = Limits(np.array(-np.inf), np.array(np.inf))
ZERO_RANGE = Limits(np.array(0.0), np.array(0.0))


def range_of(arrays: list[Numbers]) -> Limits:
    """Return the least and the largest entry of all the arrays."""
    xp = array_module(arrays)
    values = xp.concatenate([xp.ravel(array) for array in arrays])
    return Limits(values.min(), values.max())


def maximum_principle(source: Numbers, outside: Limits) -> Limits:
    """Bound u for (L − killing)u = −source: only the source can push it past 0 and φ."""
    xp = array_module(source, outside)
    lower = xp.where((source >= 0).all(), xp.minimum(outside.lower, 0), -np.inf)
    upper = xp.where((source <= 0).all(), xp.maximum(outside.upper, 0), np.inf)
    return Limits(lower, upper)
