"""Values φ beyond the walls of a box, in the form that an operator integrates.

Beyond each wall, φ is its value at the wall, plus steps, plus a remainder. A step costs one exact
tail of the jump measure, and the remainder a quadrature against its density.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.limits import Limits
from jaxmet.model.pytree import pytree
from jaxmet.model.sides import Side
from jaxmet.special.arrays import Numbers


class Terms(NamedTuple):
    offsets: Numbers  # from the wall, in the side's `length`
    weights: Numbers  # over (offset, the other axes' nodes)


@pytree
@dataclass(frozen=True)
class Beyond:
    """φ beyond one wall."""

    at_wall: Numbers  # over the other axes' nodes
    steps: Terms | None = None  # the rise of φ at each offset
    remainder: Terms | None = None  # the rule's weight times (φ − at_wall)


UNREACHED = Beyond(np.zeros(()))  # beyond a reflecting or infinite end


class WallPair(NamedTuple):
    right: Beyond
    left: Beyond


Walls = tuple[WallPair, ...]  # for each axis


class Outskirts(NamedTuple):
    """A grid's nodes before the ends that paths do not reach."""

    zones: Array  # each node's part in an inner zone and an outer one, of equal depth
    loss: Array  # the rate of killing and of jumping out that goes on beyond the last node


class Outside(Protocol):
    """φ for one grid: a pytree of numbers."""

    @property
    def limits(self) -> Limits: ...

    def walls(self, sides: Sequence[Side], nodes: Sequence[Numbers]) -> Walls:
        """For a grid with these coordinates on each axis. This runs in compiled code."""


@pytree
@dataclass(frozen=True)
class SampledWalls:
    """An `Outside` that is already in that form."""

    sampled: Walls
    limits: Limits

    def walls(self, sides: Sequence[Side], nodes: Sequence[Numbers]) -> Walls:
        return self.sampled


def padded_walls(walls: Walls, shape: tuple[int, ...]) -> Array:
    """Zero on the nodes and φ on the walls. An edge takes the mean of the walls that meet there."""
    total = count = jnp.zeros([n + 2 for n in shape])
    for axis, pair in enumerate(walls):
        for end, beyond in ((-1, pair.right), (0, pair.left)):
            face = jnp.broadcast_to(beyond.at_wall, shape[:axis] + shape[axis + 1 :])
            place = (slice(None),) * axis + (end,)
            total = total.at[place].add(jnp.pad(face, 1, mode="edge") if face.ndim else face)
            count = count.at[place].add(1)
    return total / jnp.maximum(count, 1)
