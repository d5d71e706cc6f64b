"""The `Graded` method."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmet.graded.axis import build_axis
from jaxmet.graded.ball import BallGrid, build_ball
from jaxmet.graded.box import BoxGrid
from jaxmet.model.checks import Checks, is_finite, peek, real_array, whole_number
from jaxmet.model.domains import Ball
from jaxmet.model.fields import array_module
from jaxmet.model.noise import Isotropic
from jaxmet.model.problem import Problem, is_zero
from jaxmet.model.pytree import pytree, static
from jaxmet.model.system import Radial

DEFAULT_NODES = {"interval": 257, "box": 129, "ball": 64}
MOST_NODES = {"interval": 4097, "box": 385, "ball": 256}
MOST_FOCI = 32
_LADDER = {"interval": (257, 513, 1025, 2049), "box": (65, 129, 193, 289), "ball": (64, 96, 144, 216)}


def _kind(problem: Problem) -> str:
    return "ball" if isinstance(problem.domain, Ball) else "interval" if problem.dim == 1 else "box"


@lru_cache(maxsize=16)
def _remembered(build: Callable[..., Any], sizes: tuple, foci: tuple, sharpness: tuple) -> Any:
    return build(*sizes, np.array(foci), np.array(sharpness))


def _geometry(build: Callable[..., Any], sizes: tuple, foci: Any, sharpness: Any) -> Any:
    """Built once in NumPy, unless the foci move with a traced number."""
    if array_module(foci, sharpness) is np:
        return _remembered(build, sizes, tuple(foci), tuple(sharpness))
    return jax.jit(build, static_argnums=range(len(sizes)))(*sizes, foci, sharpness)


def _unit_foci(pairs: Any, a: Any, b: Any, checks: Checks) -> tuple[Any, Any]:
    """Positions on (−1, 1) and inverse widths."""
    if len(pairs) == 0:
        return np.zeros(0), np.zeros(0)
    position, width = pairs[:, 0], pairs[:, 1]
    inside = (peek(a) <= peek(position)) & (peek(position) <= peek(b))
    fine = inside & is_finite(peek(width)) & (peek(width) >= 1e-14 * (peek(b) - peek(a)))
    checks.require(
        fine,
        lambda: (
            "Each of foci must lie in the domain and have a width of at least 1e-14 times the domain's; "
            f"got {peek(pairs).tolist()}."
        ),
    )
    xp = array_module(pairs, a, b)
    radius = xp.where(fine, b - a, 1.0) / 2
    return xp.where(fine, position - (a + b) / 2, 0.0) / radius, radius / xp.where(fine, width, 1.0)


@pytree
@dataclass(frozen=True)
class Graded:
    """A high-order scheme on n nodes an axis (on a ball, n on the radius) that crowd towards the walls.

    `foci` lists (position, width) pairs, around which nodes crowd too: use one for each inner layer or step in a
    coefficient. On a box give one such list an axis; on a ball the position is a radius.
    """

    n: int | None = static(default=None)
    _: KW_ONLY
    foci: Any = ()

    def _refusal(self, problem: Problem) -> str | None:
        if problem.has_axes and problem.dim <= 2:
            return None
        if not (isinstance(problem.domain, Ball) and isinstance(problem.noise, Isotropic)):
            return (
                "Graded takes an Interval, Independent noise on a 2D Box, or Isotropic noise on a Ball. "
                "Use Toeplitz for a 3D Box and for any other 2D problem."
            )
        if not (isinstance(problem.sde.drift, Radial) or is_zero(problem.sde.drift)):
            return "On a Ball, Graded needs no drift or drift=Radial(f). In 2D, Toeplitz takes any drift."
        return None

    def _size(self, problem: Problem) -> int:
        kind = _kind(problem)
        n = DEFAULT_NODES[kind] if self.n is None else self.n
        return whole_number(f"Graded's n on this {kind}", n, 9, MOST_NODES[kind])

    def _foci(self, problem: Problem) -> list[Any]:
        """An array of (position, width) rows for each axis."""
        axes = 2 if _kind(problem) == "box" else 1
        nested = axes == 2 and isinstance(self.foci, list | tuple) and len(self.foci) == 2
        nested = nested and all(real_array("foci", part).shape != (2,) for part in self.foci)
        lists = [real_array("foci", pairs) for pairs in (self.foci if nested else [self.foci] * axes)]
        if any(f.shape != (0,) and (f.ndim != 2 or f.shape[1] != 2 or len(f) > MOST_FOCI) for f in lists):
            raise ValueError(
                f"foci must list up to {MOST_FOCI} (position, width) pairs, as in [(0, 1e-3)]; got {self.foci!r}."
            )
        return lists

    def _grids(self, problem: Problem, checks: Checks) -> list[BoxGrid] | list[BallGrid]:
        n = self._size(problem)
        sizes = n, 2 * n // 3
        foci = [_unit_foci(pairs, a, b, checks) for pairs, (a, b) in zip(self._foci(problem), problem.bounds)]
        if _kind(problem) == "ball":
            return [_geometry(build_ball, (size, problem.dim), *foci[0]) for size in sizes]
        kind = "line" if problem.dim == 1 else "box"
        return [BoxGrid(tuple(_geometry(build_axis, (size, kind), *pair) for pair in foci)) for size in sizes]

    @staticmethod
    def _estimate(grids: Any, differences: list[Array]) -> Array:
        """The coarser grid's error, which overstates the finer one's unless convergence is slow."""
        return differences[0]

    def _first(self, problem: Problem, features: Callable[[], list[list[Any]]]) -> "Graded":
        foci = [[*peek(own).tolist(), *found][:MOST_FOCI] for own, found in zip(self._foci(problem), features())]
        n = _LADDER[_kind(problem)][0] if self.n is None else self._size(problem)
        return Graded(n, foci=foci if len(foci) == 2 else foci[0])

    def _finer(self, problem: Problem, excess: float) -> "Graded | None":
        return next((Graded(n, foci=self.foci) for n in _LADDER[_kind(problem)] if n > self._size(problem)), None)
