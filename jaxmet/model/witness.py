"""Noticing that a user's function has changed, as when a loop moves on and rebinds its closure."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from jaxmet.model.functions import Field, call
from jaxmet.model.pytree import pytree
from jaxmet.model.sides import Side
from jaxmet.special.arrays import Points, is_traced


@pytree
@dataclass(frozen=True)
class Witness:
    """A function's values at a few points."""

    points: Points
    values: np.ndarray

    def contradicts(self, function: Field) -> bool:
        """False where that cannot be told, as under `jit`."""
        if is_traced(self):
            return False
        now = call("The function", function, tuple(map(np.asarray, self.points)))
        if is_traced(now):
            return False
        return not np.allclose(now, self.values, rtol=1e-12, atol=0, equal_nan=True)


def _witness(name: str, field: Field, sides: Sequence[Side], shares: np.ndarray) -> Witness | None:
    """None if anything is traced."""
    if is_traced(sides):
        return None
    points = tuple(side.middle + side.length * (share - 0.5) for side, share in zip(sides, shares))
    values = call(name, field, points)
    return None if is_traced(values) else Witness(points, np.array(values, float))


def witness_inside(function: Field, sides: Sequence[Side]) -> Witness | None:
    """At scattered points of a box."""
    return _witness("inside", function, sides, np.random.default_rng(0).random((len(sides), 2048)))


def witness_outside(function: Field, sides: Sequence[Side]) -> Witness | None:
    """At scattered points within one width beyond each wall of a box."""
    shares = np.random.default_rng(0).random((len(sides), 32))
    exits = [(axis, end) for axis, side in enumerate(sides) for end in (0, 1) if side.exits[end]]
    for point, (axis, end) in zip(shares.T, cycle(exits)):
        point[axis] += 1 if end else -1
    return _witness("exterior", function, sides, shares)
