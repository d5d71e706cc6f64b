"""The `Graded` method."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array

from jaxmet.graded.axis import Axis, build_axis
from jaxmet.graded.ball import BallGrid, BallOperator, build_ball
from jaxmet.graded.box import BoxGrid
from jaxmet.graded.foci import unit_foci
from jaxmet.graded.mapping import UnitFoci
from jaxmet.graded.operators import BoxOperator, IntervalOperator
from jaxmet.graded.spacing import diameter_spacing, spacing_for
from jaxmet.mesh.foci import NO_FOCI, Foci, foci_at
from jaxmet.mesh.lines import frozen
from jaxmet.mesh.plan import NARROWEST_ON_BOX, plan
from jaxmet.mesh.survey import surveyed
from jaxmet.model.checks import Checks, is_finite, real_array, whole_number
from jaxmet.model.exterior import ZERO
from jaxmet.model.functions import varies
from jaxmet.model.limits import Limits
from jaxmet.model.problem import Equation, NotRadial, Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Side
from jaxmet.model.walls import Everywhere, Outside
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    is_known,
    is_traced,
    jit_if_traced,
    peek,
    without_derivatives,
)
from jaxmet.tracing.stages import stage

Built = TypeVar("Built")
MOST_FOCI = 32
_ROUGH_MARGIN = 1e-3
_OFF_CENTRE = "On a Ball, Graded needs a start at the centre, or a density that depends on r alone."
_FADING_BALL = "On a Ball whose noise vanishes at the wall, Graded gives no density."


class _Sizes(NamedTuple):
    shape: str
    default: int
    most: int
    ladder: tuple[int, ...]  # what refinement tries
    for_tol: dict[float, int]  # in traced code: the size for each tol, and all looser ones


_INTERVAL = _Sizes(
    "interval",
    257,
    4097,
    (257, 513, 1025, 2049),
    {1e-4: 129, 1e-7: 257, 1e-8: 289, 1e-11: 513, 0: 1025},
)
_UNBOUNDED = _Sizes("interval", 513, 4097, (513, 1025, 2049), {1e-5: 257, 1e-9: 513, 0: 1025})
_BOX = _Sizes("box", 129, 385, (65, 129, 193, 289), {1e-2: 65, 1e-4: 129, 1e-6: 193, 0: 289})
_BALL = _Sizes("ball", 64, 256, (64, 96, 144, 216), {1e-5: 64, 1e-7: 96, 1e-9: 144, 0: 216})


def _sizes(problem: Problem) -> _Sizes:
    if problem.dim > 1:
        return _BALL if problem.domain.is_ball else _BOX
    return _INTERVAL if problem.domain.is_bounded else _UNBOUNDED


def _starts_at_centre(problem: Problem) -> Numbers:
    return peek(sum(peek(x) != 0 for x in problem.start or ()) == 0)


def _asymmetry(problem: Problem) -> str | None:
    """Say so if a ball's functions are known not to depend on r alone."""
    radii = problem.domain.sides[0].b * np.linspace(0.01, 0.99, 50)
    try:
        problem.sample_radius(radii, Checks())
    except NotRadial as error:
        return str(error)
    return None


@lru_cache(maxsize=16)
def _remembered(
    build: Callable[..., Built], settings: tuple[Hashable, ...], foci: tuple[tuple[float, ...], ...]
) -> Built:
    return build(*settings, UnitFoci(*map(np.array, foci)))


@lru_cache(maxsize=64)
def _staged(build: Callable[..., Built], settings: tuple[Hashable, ...]) -> Callable[..., Built]:
    def geometry(foci: UnitFoci) -> Built:
        return build(*settings, foci)

    return stage(geometry)


def _geometry(build: Callable[..., Built], settings: tuple[Hashable, ...], foci: UnitFoci) -> Built:
    """Built once in NumPy, unless the foci move with a traced number."""
    if is_traced(foci):
        return _staged(build, settings)(foci)
    return _remembered(build, settings, tuple(tuple(np.ravel(part)) for part in foci))


def _checked_foci(pairs: Numbers, side: Side, checks: Checks) -> Foci:
    """From (position, width) rows on a side."""
    if len(pairs) == 0:
        return NO_FOCI
    position, width = pairs[:, 0], pairs[:, 1]
    inside = (peek(side.a) <= peek(position)) & (peek(position) <= peek(side.b))
    fine = inside & is_finite(peek(width)) & (peek(width) >= 1e-14 * peek(side.length))
    checks.require(
        fine,
        lambda: (
            "Each of foci must lie in the domain and have a width of at least 1e-14 times the "
            f"domain's; got {peek(pairs).tolist() if is_known(pairs) else pairs}."
        ),
    )
    xp = array_module(pairs, side)
    position, width = xp.where(fine, position, side.middle), xp.where(fine, width, side.length)
    return foci_at(position, width, np.array(True))


@jit_if_traced
def _operators(
    grids: Sequence[BoxGrid | BallGrid], equations: Sequence[Equation]
) -> list[IntervalOperator | BoxOperator | BallOperator]:
    # The grids have the same noise and domain. Taken from one place, their scalars compile once.
    finest, *coarser = equations
    jumps, domain = without_derivatives((finest.jumps, finest.domain))
    shared = [finest, *(replace(equation, jumps=jumps, domain=domain) for equation in coarser)]
    return [grid.operator(equation) for grid, equation in zip(grids, shared)]


@pytree
@dataclass(frozen=True)
class _WholeDifference:
    """The coarser grid's error, which overstates the finer one's unless convergence is slow."""

    extrapolates: ClassVar[bool] = False

    def improved(
        self,
        u: Sequence[Array],
        masks: Sequence[Numbers | None],
        limits: Limits,
        to_the_walls: bool,
    ) -> Array:
        return u[0]

    def error(
        self, sizes: Sequence[int], plain: Sequence[Array], improved: Sequence[Array]
    ) -> Array:
        return plain[0]


@pytree
@dataclass(frozen=True)
class Graded:
    """A high-order scheme on n nodes an axis (on a ball, on the radius) that crowd at the walls.

    Nodes also crowd at the drift's repelling zeros, and at kinks and steps in any coefficient.
    `foci` lists further (position, width) pairs. On a box give one such list an axis; on a ball
    the position is a radius.
    """

    n: int | None = static(default=None)
    _: KW_ONLY
    foci: Any = ()

    def estimator(self, problem: Problem) -> _WholeDifference:
        return _WholeDifference()

    def refusal(self, problem: Problem) -> str | None:
        if problem.has_axes and problem.dim <= 2:
            return None
        if not problem.domain.is_bounded or problem.domain.reflects:
            kind = "Reflecting" if problem.domain.is_bounded else "Infinite"
            return f"{kind} ends need an Interval, or Independent noise on a 2D Box."
        if not (problem.domain.is_ball and problem.noise.isotropic):
            return (
                "Graded takes an Interval, Independent noise on a 2D Box, or Isotropic noise on a "
                "Ball."
            )
        if problem.exterior.constant is None:
            return "On a Ball, Graded takes no target, and only a number as the exterior."
        if not problem.first_mode_only:
            return (
                "On a Ball, Graded finds only the first mode, since the next ones are not radial."
            )
        if is_known(problem.start) and not _starts_at_centre(problem):
            return _OFF_CENTRE
        if problem.forward and is_known(problem.fading) and problem.fading:
            return _FADING_BALL
        if not problem.has_radial_drift:
            return "On a Ball, Graded needs no drift or drift=Radial(f)."
        return _asymmetry(problem)

    def suits(self, problem: Problem) -> bool:
        is_unsure = problem.domain.is_ball and problem.dim == 2 and not is_known(problem.start)
        return self.refusal(problem) is None and not is_unsure

    def may_fail(self, problem: Problem) -> bool:
        return False

    def size(self, problem: Problem) -> int:
        sizes = _sizes(problem)
        n = sizes.default if self.n is None else self.n
        return whole_number(f"Graded's n on this {sizes.shape}", n, 9, sizes.most)

    def _foci(self, problem: Problem) -> list[Numbers]:
        """An array of (position, width) rows for each axis."""
        axes = 2 if _sizes(problem) is _BOX else 1
        nested = axes == 2 and isinstance(self.foci, list | tuple) and len(self.foci) == 2
        nested = nested and all(real_array("foci", part).shape != (2,) for part in self.foci)
        lists = [real_array("foci", own) for own in (self.foci if nested else [self.foci] * axes)]
        for pairs in lists:
            if pairs.shape != (0,) and (pairs.shape[1:] != (2,) or len(pairs) > MOST_FOCI):
                raise ValueError(
                    f"foci must list up to {MOST_FOCI} (position, width) pairs, as in "
                    f"[(0, 1e-3)]; got {self.foci!r}."
                )
        return lists

    def grids(self, problem: Problem, checks: Checks) -> list[BoxGrid] | list[BallGrid]:
        problem, n = surveyed(problem), self.size(problem)
        sizes = n, 2 * n // 3
        sides = problem.domain.sides
        given = [_checked_foci(*pair, checks) for pair in zip(self._foci(problem), sides)]
        meshes = [plan(problem, axis, n, own) for axis, own in enumerate(given)]
        if problem.domain.is_ball:
            checks.require(_starts_at_centre(problem), _OFF_CENTRE)
            if problem.forward:
                checks.require(~peek(problem.fading), _FADING_BALL)
            radial = unit_foci(given[0], meshes[0], diameter_spacing(n), copies=2)
            peaked = problem.forward and len(radial.position) > 0
            return [_geometry(build_ball, (size, problem.dim, peaked), radial) for size in sizes]

        def axis(size: int, side: Side, own: UnitFoci) -> Axis:
            return _geometry(build_axis, (spacing_for(size, side, problem),), own)

        spacings = [spacing_for(n, side, problem) for side in sides]
        foci = list(map(unit_foci, given, meshes, spacings))
        # The coarser grid holds the coefficients sooner, so that the estimate sees a horizon.
        return [
            BoxGrid(tuple(axis(size, *pair) for pair in zip(sides, foci)), caution)
            for size, caution in zip(sizes, (1.0, 2.0))
        ]

    def outsides(
        self,
        problem: Problem,
        grids: Sequence[BoxGrid | BallGrid],
        samples: Sequence[Samples],
        checks: Checks,
    ) -> Sequence[Outside | None]:
        constant = problem.exterior.constant
        if problem.has_axes or problem.exterior is ZERO or constant is None:
            return problem.beyond_walls([grid.nodes for grid in grids], checks)
        return [Everywhere(constant)] * len(grids)

    def operators(
        self, grids: Sequence[BoxGrid | BallGrid], equations: Sequence[Equation]
    ) -> list[IntervalOperator | BoxOperator | BallOperator]:
        return _operators(grids, equations)

    def _starting(self, problem: Problem, tol: float, default: int) -> Self:
        """On a box, with a focus wherever the exterior is known to step along a wall."""
        started = replace(self, n=default if self.n is None else self.size(problem))
        if _sizes(problem) is not _BOX or not is_known((self.foci, problem.domain.frame)):
            return started
        foci = []
        sides = frozen(problem.domain.sides)
        for axis, (given, side) in enumerate(zip(self._foci(problem), sides)):
            steps = [peek(step) for step in problem.exterior.steps_along(axis) if is_known(step)]
            width = max(tol, NARROWEST_ON_BOX) * float(side.length)
            found = [(step, width) for step in np.unique(steps) if side.a < step < side.b]
            foci.append([*peek(given).tolist(), *found][:MOST_FOCI])
        return replace(started, foci=foci)

    def first(self, problem: Problem, tol: float) -> Self:
        return self._starting(problem, tol, _sizes(problem).ladder[0])

    def sized_for(self, problem: Problem, tol: float) -> Self:
        # The tables are for exit times. A density is rougher, and so is a source far out.
        is_rough = problem.forward or (varies(problem.source) and not problem.domain.is_bounded)
        aim = tol * (_ROUGH_MARGIN if is_rough and problem.dim == 1 else 1)
        fitting = min(n for least, n in _sizes(problem).for_tol.items() if aim >= least)
        return self._starting(problem, tol, fitting)

    def finer(self, problem: Problem, excess: float) -> Self | None:
        larger = [n for n in _sizes(problem).ladder if n > self.size(problem)]
        return replace(self, n=larger[0]) if larger else None
