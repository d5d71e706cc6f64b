"""Checked domains. Each answers for its own shape, so that nobody else asks which kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_, or_
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.checks import Checks
from jaxmet.model.cuts import Cut, cuts_of_disk
from jaxmet.model.functions import Field, Radial, takes
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import TOUCHING, Shares, Side, Unbounded
from jaxmet.special.arrays import Numbers, Points, along, array_module, peek

_PROBES = 2**14
_NEAR_MIRROR = 0.1  # of a side: the least clearance that a reflecting end counts for


@dataclass(frozen=True)
class Wall:
    """The nearest one to each of many points."""

    distance: Array
    inward: Array  # the unit normal, over (axis, point)
    curvature: Numbers | float
    rounding: Numbers  # a distance that float64 can only just tell from 0 there


class Geometry(ABC):
    """An open set. Where a method takes one array `x`, its axes are (coordinate, point)."""

    is_box: ClassVar[bool] = False
    is_ball: ClassVar[bool] = False

    @property
    @abstractmethod
    def sides(self) -> tuple[Side, ...]:
        """Of the smallest box around it."""

    @abstractmethod
    def contains(self, points: Points) -> Numbers: ...

    @abstractmethod
    def node_mask(self, nodes: Sequence[Shares], points: Points) -> Numbers | None:
        """Which nodes of a grid on its box lie inside; None if all do."""

    @abstractmethod
    def outline(self) -> np.ndarray | None:
        """The corners of its edge in the first two coordinates; None if only a mask tells."""

    @property
    def dim(self) -> int:
        return len(self.sides)

    @property
    def reflects(self) -> bool:
        """Whether any end does."""
        return any(any(side.reflects) for side in self.sides)

    @property
    def is_closed(self) -> bool:
        """Whether every end reflects or is infinite, so that no path leaves."""
        return not any(any(side.exits) for side in self.sides)

    @property
    def is_bounded(self) -> bool:
        return not any(any(side.infinite) for side in self.sides)

    @property
    @abstractmethod
    def frame(self) -> "Frame":
        """What compiled code may know of it: numbers, and no user's function."""

    @abstractmethod
    def for_paths(self) -> "Frame":
        """A frame that knows the distance to this domain's wall."""

    @abstractmethod
    def avoids(self, box: Sequence[Side]) -> Numbers:
        """Whether a box lies outside, though it may touch. It is concrete wherever it can be."""

    @property
    def has_weight(self) -> bool:
        """Whether the answer is computed as u/W. See `Growth`."""
        return any(isinstance(side, Unbounded) and side.growth is not None for side in self.sides)

    def in_thin_front(self, points: Points) -> Numbers:
        return reduce(or_, (side.in_thin_front(x) for side, x in zip(self.sides, points)))

    def log_weight(self, points: Points) -> Numbers | None:
        """Return the logarithm of the product of the sides' weights; None if none has one."""
        parts = [side.log_weight(x) for side, x in zip(self.sides, points)]
        given = [part for part in parts if part is not None]
        return reduce(add, given) if given else None

    def scalar_field(self, field: Field) -> Field:
        """On a ball, a function of one argument is a function of r."""
        takes_one = callable(field) and not takes(field, self.dim) and takes(field, 1)
        return Radial(field) if self.is_ball and takes_one else field

    def probes(self) -> tuple[Points, Numbers]:
        """Scattered points of its box, and which of them lie inside."""
        shares = np.random.default_rng(0).random((self.dim, _PROBES))
        sides = jax.tree.map(peek, self.sides)
        points = tuple(side.position(Shares(own, 1 - own)) for side, own in zip(sides, shares))
        return points, peek(self.contains(points))

    def mask(self, points: Points) -> Numbers:
        """What `contains` asks beyond its frame."""
        return np.array(True)

    def cuts(self, inside: Numbers) -> tuple[Cut, ...]:
        """Where its edge lies between the nodes of a uniform grid with this `node_mask`."""
        return ()

    def grown(self, share: float) -> "Geometry":
        """With its edge moved out evenly by a share of its half-width, if a scaling does that."""
        return self

    def check_mask(self, inside: Numbers | None, checks: Checks) -> None:  # noqa: B027
        """Refuse a `node_mask` that cannot be solved on."""

    def as_solved(self, inside: Numbers | None) -> "Geometry":
        """What a solution keeps of it, given the `node_mask` that it was solved on."""
        return self


class Frame(Geometry):
    """A domain that is only numbers."""

    @property
    def frame(self) -> "Frame":
        return self

    def for_paths(self) -> "Frame":
        return self

    @property
    def lengths(self) -> Numbers:
        return array_module(self).array([side.length for side in self.sides])

    @property
    def blur(self) -> Numbers | None:
        """How roughly `clearance` knows the wall; None if it is exact."""
        return None

    def without_weight(self) -> "Frame":
        return self

    def held(self, x: Array) -> Array:
        """x, stopped at any reflecting end."""
        if not self.reflects:
            return x
        return jnp.stack([side.held(own) for side, own in zip(self.sides, x)])

    @abstractmethod
    def harmless(self) -> "Frame":
        """One of the same kind that is certainly valid."""

    @abstractmethod
    def clearance(self, x: Array) -> Array:
        """The distance to the wall: along each axis on a box, and else the same for all axes."""

    @abstractmethod
    def nearest_wall(self, x: Array) -> Wall: ...


@pytree
@dataclass(frozen=True)
class Cuboid(Frame):
    """An interval or a box."""

    axes: tuple[Side, ...]
    is_box: ClassVar[bool] = True

    @property
    def sides(self) -> tuple[Side, ...]:
        return self.axes

    def contains(self, points: Points) -> Numbers:
        return reduce(and_, (side.contains(x) for side, x in zip(self.sides, points)))

    def node_mask(self, nodes: Sequence[Shares], points: Points) -> None:
        return None

    def outline(self) -> np.ndarray:
        x, y = self.sides[:2]
        return np.array([(x.a, y.a), (x.b, y.a), (x.b, y.b), (x.a, y.b)])

    def avoids(self, box: Sequence[Side]) -> Numbers:
        pairs = zip(*jax.tree.map(peek, (self.sides, box)))
        apart = (
            (own.b <= side.a + side.slack) | (own.a >= side.b - side.slack) for side, own in pairs
        )
        return reduce(or_, apart)

    def harmless(self) -> "Cuboid":
        return Cuboid(tuple(side.harmless() for side in self.sides))

    def without_weight(self) -> "Cuboid":
        sides = (
            replace(own, growth=None) if isinstance(own, Unbounded) else own for own in self.axes
        )
        return Cuboid(tuple(sides))

    def _to_ends(self, x: Array) -> tuple[Array, Array]:
        below = jnp.stack([own - side.a for side, own in zip(self.sides, x)])
        above = jnp.stack([side.b - own for side, own in zip(self.sides, x)])
        return below, above

    def _to_exits(self, x: Array, otherwise: Numbers | float) -> tuple[Array, Array]:
        """The distances to the ends; to a reflecting one, at least `otherwise`."""
        left, right = np.array([side.reflects for side in self.sides]).T[..., None]
        below, above = self._to_ends(x)
        below = jnp.where(left, jnp.maximum(below, otherwise), below)
        return below, jnp.where(right, jnp.maximum(above, otherwise), above)

    def clearance(self, x: Array) -> Array:
        nearest = jnp.minimum(*self._to_exits(x, _NEAR_MIRROR * self.lengths[:, None]))
        middles = jnp.array([side.middle for side in self.sides])[:, None]
        return jnp.where(nearest < np.inf, nearest, self.lengths[:, None] + abs(x - middles))

    def nearest_wall(self, x: Array) -> Wall:
        below, above = self._to_exits(x, np.inf)
        clearance = jnp.minimum(below, above)
        lengths = self.lengths[:, None]
        nearest = jnp.arange(self.dim)[:, None] == (clearance / lengths).argmin(0)
        rounding = 1e-14 * abs(x) + 1e-30 * lengths
        return Wall(
            distance=jnp.where(nearest, clearance, 0).sum(0),
            inward=nearest * jnp.where(below < above, 1.0, -1.0),
            curvature=0.0,
            rounding=(nearest * rounding).sum(0),
        )


@pytree
@dataclass(frozen=True)
class Round(Frame):
    """A ball about the origin, in two dimensions or more."""

    radius: Numbers
    dimensions: int = static()
    is_ball: ClassVar[bool] = True

    @property
    def sides(self) -> tuple[Side, ...]:
        return (Side(-self.radius, self.radius),) * self.dimensions

    def contains(self, points: Points) -> Numbers:
        """It also takes the radius alone, as a single coordinate."""
        return reduce(add, ((x / self.radius) ** 2 for x in points)) < 1

    def node_mask(self, nodes: Sequence[Shares], points: Points) -> Numbers:
        """From the shares, so that it does not depend on the radius or its rounding."""
        unit = (along(own.left - own.right, axis, self.dim) for axis, own in enumerate(nodes))
        return np.asarray(sum(z**2 for z in unit)) < 1 - 1e-12

    def grown(self, share: float) -> "Round":
        return Round(self.radius * (1 + share), self.dimensions)

    def cuts(self, inside: Numbers) -> tuple[Cut, ...]:
        return cuts_of_disk(inside)

    def outline(self) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
        return float(self.radius) * np.c_[np.cos(angles), np.sin(angles)]

    def avoids(self, box: Sequence[Side]) -> Numbers:
        box, radius = jax.tree.map(peek, (box, self.radius))
        nearest = (array_module(side).clip(0, side.a, side.b) for side in box)
        return reduce(add, ((x / radius) ** 2 for x in nearest)) >= 1 - 4 * TOUCHING

    def harmless(self) -> "Round":
        return Round(np.array(1.0), self.dimensions)

    def clearance(self, x: Array) -> Array:
        return jnp.broadcast_to(self.radius - jnp.linalg.norm(x, axis=0), x.shape)

    def nearest_wall(self, x: Array) -> Wall:
        distance = self.clearance(x)[0]
        inward = -x / (self.radius - distance)
        return Wall(distance, inward, curvature=1 / self.radius, rounding=1e-14 * self.radius)
