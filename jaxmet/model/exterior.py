"""The values φ that an answer takes outside the domain: zero, a number or a user's function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmet.model.cells import Cells, Plane
from jaxmet.model.checks import Checks, real_array
from jaxmet.model.fields import Sampler
from jaxmet.model.functions import Field, call, is_zero, varies
from jaxmet.model.geometry import Geometry
from jaxmet.model.limits import Limits
from jaxmet.model.pytree import pytree
from jaxmet.model.quadrature import Surroundings, sampled_walls
from jaxmet.model.walls import Beyond, Outside, SampledWalls, WallPair
from jaxmet.model.witness import Witness, witness_outside
from jaxmet.special.arrays import Numbers, Points, array_module


@pytree
@dataclass(frozen=True)
class Exterior:
    """φ = 0. The other kinds override what differs."""

    def at(self, domain: Geometry, points: Points) -> Numbers:
        """φ at the points that lie outside; anything at the others."""
        return np.zeros(())

    def sample(self, around: Surroundings, checks: Checks) -> Sequence[Outside | None]:
        """For each grid; None where φ is zero."""
        return [None] * len(around.grids)

    @property
    def constant(self) -> Numbers | None:
        """Its one value; None if it varies."""
        return np.zeros(())

    def means(self, plane: Plane, checks: Checks) -> Numbers:
        """Over each cell, for one that varies."""
        raise NotImplementedError

    def support(self, axis: int) -> Cells:
        """The interval beyond which φ is known to be zero."""
        return Cells(np.array(-np.inf), np.array(np.inf))

    def require_seen(self, limits: Limits, checks: Checks) -> None:
        """Refuse samples with this range, if they have missed what φ is about."""

    def steps_along(self, axis: int) -> list[Numbers]:
        """The coordinates at which φ is known to step."""
        return []

    def as_solved(self, domain: Geometry) -> "Exterior":
        """What a solution keeps of it."""
        return self


@pytree
@dataclass(frozen=True)
class ConstantExterior(Exterior):
    value: Numbers

    def at(self, domain: Geometry, points: Points) -> Numbers:
        return self.value

    @property
    def constant(self) -> Numbers:
        return self.value

    def sample(self, around: Surroundings, checks: Checks) -> Sequence[Outside]:
        walls = (WallPair(Beyond(self.value), Beyond(self.value)),) * len(around.sides)
        return [SampledWalls(walls, Limits(self.value, self.value))] * len(around.grids)


@pytree
@dataclass(frozen=True)
class FunctionExterior(Exterior):
    function: Field
    witness: Witness | None = None

    def at(self, domain: Geometry, points: Points) -> Numbers:
        inside = domain.contains(points)
        if self.witness is not None and self.witness.contradicts(self.function):
            Checks().require(
                inside,
                "The exterior function has changed since this solution was computed, so its values "
                "outside the domain are lost. Bind what it closes over, as in "
                "lambda x, k=k: k * x.",
            )
            return np.array(np.nan)
        if domain.is_closed:
            return np.zeros(())
        # It may be undefined inside, so a point there is moved out.
        axis, side = next((axis, own) for axis, own in enumerate(domain.sides) if any(own.exits))
        beyond = side.b + side.length if side.exits.right else side.a - side.length
        xp = array_module(inside, beyond, points)
        moved = (*points[:axis], xp.where(inside, beyond, points[axis]), *points[axis + 1 :])
        return real_array("exterior", call("exterior", self.function, moved))

    def sample(self, around: Surroundings, checks: Checks) -> Sequence[Outside]:
        return sampled_walls(self.function, around, checks)

    @property
    def constant(self) -> None:
        return None

    def means(self, plane: Plane, checks: Checks) -> Numbers:
        points = plane.points()
        return Sampler(points, checks).scalar("exterior", self.function) + np.zeros(points[0].shape)

    def as_solved(self, domain: Geometry) -> "FunctionExterior":
        return replace(self, witness=witness_outside(self.function, domain.sides))


ZERO = Exterior()


def checked_exterior(field: Field, checks: Checks) -> Exterior:
    if varies(field):
        return FunctionExterior(field)
    value = checks.number("exterior", field)
    return ZERO if is_zero(value) else ConstantExterior(value)
