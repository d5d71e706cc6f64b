"""The range that an answer must keep, and how far a computed one is outside it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxmet.model.pytree import pytree
from jaxmet.special.singular import clip_value

# Shares of the answer's size. Further outside its range than this, an answer has failed.
MOST_EXCESS = 2e-2
MOST_EXCESS_AT_WALLS = 0.1


@pytree
@dataclass(frozen=True)
class Limits:
    lower: Array | float
    upper: Array | float

    def excess(self, values: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    def clip(self, values: Array) -> Array:
        return clip_value(values, self.lower, self.upper)


def maximum_principle(source: Array, outside: Limits) -> Limits:
    """For (L − killing)u = −source: u passes 0 and its values outside only on a side that the source pushes it to."""
    lower = jnp.where((source >= 0).all(), jnp.minimum(outside.lower, 0), -jnp.inf)
    upper = jnp.where((source <= 0).all(), jnp.maximum(outside.upper, 0), jnp.inf)
    return Limits(lower, upper)
