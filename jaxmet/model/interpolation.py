"""An answer between its nodes."""

from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.model.sides import Shares
from jaxmet.special.arrays import mesh

_POINTS_AT_ONCE = 2**14  # bounds the memory of the stencils


class Interpolant(Protocol):
    """A pytree. Leading axes of its values, such as time, pass through."""

    def __call__(self, place: Sequence[Shares]) -> Array:
        """The value at one point inside, given by its shares on each axis."""

    def mean(self) -> Array: ...


def interpolate(interpolant: Interpolant, places: Sequence[Shares]) -> Array:
    """At many points, whose shares are 1D arrays. The points come last."""
    if len(places[0].left) > _POINTS_AT_ONCE:
        values = lax.map(lambda place: interpolant(place), places, batch_size=_POINTS_AT_ONCE)
        return jnp.moveaxis(values, 0, -1)
    return jax.vmap(interpolant, out_axes=-1)(places)


def at_nodes(interpolant: Interpolant, nodes: Sequence[Shares]) -> Array:
    """On the outer grid of these places on each axis."""
    lefts, rights = mesh([own.left for own in nodes]), mesh([own.right for own in nodes])
    places = [Shares(left.ravel(), right.ravel()) for left, right in zip(lefts, rights)]
    values = interpolate(interpolant, places)
    return values.reshape(values.shape[:-1] + lefts[0].shape)
