"""Values φ beyond the walls of a box, in the form that an operator integrates.

Beyond each wall, φ is its value at the wall, plus steps, plus a remainder. A step costs one exact
tail of the jump measure, and the remainder a quadrature against its density.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.limits import Limits
from jaxmet.model.pytree import pytree
from jaxmet.model.sides import Side
from jaxmet.special.arrays import Numbers
from jaxmet.special.tails import density, tail

Kernel = Callable[[Numbers, Numbers, Numbers], Numbers]  # of α, λ and a distance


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


class Inflow(NamedTuple):
    """u = v + φ, with v = 0 outside and φ = 0 inside. So v has the source plus Lφ."""

    rate: Array  # Lφ at the nodes
    padded: Array  # φ at the nodes off a mask, and on the walls


class Outside(Protocol):
    """φ for one grid: a pytree of numbers."""

    @property
    def limits(self) -> Limits: ...

    def inflow(self, operator: Any, sides: Sequence[Side], nodes: Sequence[Numbers]) -> Inflow:
        """For that grid's operator and coordinates. This runs in compiled code."""


class WalledOperator(Protocol):
    """One whose jumps go along the axes, so that a jump out of its box crosses one flat wall."""

    def from_walls(self, padded: Array) -> Array:
        """L of values that are zero on the nodes, and beyond each wall equal to the wall's."""

    def beyond_wall(self, axis: int, side: int, kernel: Kernel, terms: Terms) -> Array:
        """Σ_q weights[q]·rate·kernel(α, λ, distance to the wall + offsets[q]). Side 0 is right."""


class BeyondWalls(ABC):
    """An `Outside` for such an operator."""

    @abstractmethod
    def walls(self, sides: Sequence[Side], nodes: Sequence[Numbers]) -> Walls: ...

    def inflow(
        self, operator: WalledOperator, sides: Sequence[Side], nodes: Sequence[Numbers]
    ) -> Inflow:
        walls = self.walls(sides, nodes)
        padded = padded_walls(walls, tuple(map(len, nodes)))
        rate = operator.from_walls(padded)
        for axis, pair in enumerate(walls):
            for side, beyond in enumerate(pair):
                if beyond.steps is not None:
                    rate += operator.beyond_wall(axis, side, tail, beyond.steps)
                if beyond.remainder is not None:
                    rate += operator.beyond_wall(axis, side, density, beyond.remainder)
        return Inflow(rate, padded)


class LeakingOperator(Protocol):
    def leaving(self) -> Inflow:
        """For φ = 1."""


@pytree
@dataclass(frozen=True)
class Everywhere:
    """An `Outside` that is one number."""

    value: Numbers

    @property
    def limits(self) -> Limits:
        return Limits(self.value, self.value)

    def inflow(
        self, operator: LeakingOperator, sides: Sequence[Side], nodes: Sequence[Numbers]
    ) -> Inflow:
        return Inflow(*(part * self.value for part in operator.leaving()))


@pytree
@dataclass(frozen=True)
class SampledWalls(BeyondWalls):
    """φ that is already in that form."""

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
