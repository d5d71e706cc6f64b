"""An answer between its nodes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.model.sides import Shares
from jaxmet.special.arrays import Numbers, mesh

_POINTS_AT_ONCE = 2**14  # bounds the memory of the stencils


class Interpolant(Protocol):
    """A pytree. Leading axes of its values, such as time, pass through."""

    def __call__(self, place: Sequence[Shares]) -> Array:
        """The value at one point inside, given by its shares on each axis."""

    @property
    def nodal(self) -> Array:
        """The values at the nodes, and 0 off a mask."""

    def with_values(self, change: Callable[[Array], Array]) -> Self:
        """After a linear map of its leading axes."""

    def mean(self) -> Array: ...


class AxisRule(NamedTuple):
    """An interpolant's nodes on one axis, and their weights in an integral."""

    nodes: Shares
    volumes: Numbers


def integrate(values: Array, rules: Sequence[AxisRule]) -> Array:
    """Over the last axes."""
    for rule in rules[::-1]:
        values = values @ rule.volumes
    return values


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
