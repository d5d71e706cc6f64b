"""Noticing that a user's function no longer gives what it gave, as when a loop moves on and changes its closure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmet.model.checks import is_traced
from jaxmet.model.domains import Bounds
from jaxmet.model.fields import Points, call
from jaxmet.model.pytree import pytree

_PROBES = 2048


@pytree
@dataclass(frozen=True)
class Witness:
    """A function's values at a few points."""

    points: Points
    values: np.ndarray

    def contradicts(self, function: Any) -> bool:
        """False where that cannot be told, as under `jit`."""
        if is_traced(self):
            return False
        now = call("The function", function, tuple(map(np.asarray, self.points)))
        return not is_traced(now) and not np.allclose(now, self.values, rtol=1e-12, atol=0, equal_nan=True)


def witness(name: str, function: Any, bounds: Bounds, outside: bool) -> Witness | None:
    """At scattered points in a box, or within one width beyond a wall. None if anything is traced."""
    if is_traced(bounds):
        return None
    shares = np.random.default_rng(0).random((len(bounds), _PROBES // 64 if outside else _PROBES))
    if outside:
        for number, point in enumerate(shares.T):
            point[number // 2 % len(bounds)] += 1 if number % 2 else -1
    points = tuple(a + (b - a) * share for (a, b), share in zip(bounds, shares))
    values = call(name, function, points)
    return None if is_traced(values) else Witness(points, np.array(values, float))
