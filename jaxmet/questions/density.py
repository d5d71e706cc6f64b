"""The density of X_t over the paths still inside: the Fokker–Planck equation ∂p/∂t = L*p."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxmet.model.checks import Checks, real_array
from jaxmet.model.domains import Domain
from jaxmet.model.functions import is_zero, varies
from jaxmet.model.geometry import Geometry
from jaxmet.model.limits import NON_NEGATIVE, Limits
from jaxmet.model.problem import Samples, checked_problem
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.evolving import Evolving, Schedule, checked_times, evolved
from jaxmet.solver.masses import as_density, masses_of, point_masses
from jaxmet.solver.question import Posed, Values, on_each_grid
from jaxmet.special.arrays import Numbers, Points, peek
from jaxmet.special.singular import substitute_unless


@on_each_grid
def _spread(posed: Posed, schedule: Schedule, point: Points | None) -> Values:
    start = masses_of(posed, posed.source) if point is None else point_masses(posed, point)
    return as_density(posed, evolved(posed.operator, start, schedule, forward=True))


@pytree
@dataclass(frozen=True)
class Density(Evolving):
    point: Points | None
    needs_exit: ClassVar[bool] = False

    @property
    def labels(self) -> Labels:
        return Labels("density", self.times)

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return NON_NEGATIVE

    def harmless(self, valid: Numbers) -> Self:
        """A harmless domain holds 0."""
        point = jax.tree.map(lambda x: substitute_unless(valid, x, 0.0), self.point)
        return replace(super().harmless(valid), point=point)

    def evolve(self, grids: Sequence[Posed], schedules: Sequence[Schedule]) -> Sequence[Values]:
        return _spread(grids, schedules, [self.point] * len(grids))


def _checked_point(start: Any, domain: Geometry, checks: Checks) -> Points:
    given = real_array("start", start)
    if domain.is_ball and given.shape == () and is_zero(given):
        given = np.zeros(domain.dim)
    if given.ndim > 1 or given.size != domain.dim:
        raise ValueError(
            f"start must be a point with {domain.dim} coordinate(s), or a density as a function; "
            f"got shape {given.shape}."
        )
    seen = tuple(peek(given).reshape(-1))
    inside = peek(domain.contains(seen))
    for side, x in zip(domain.sides, seen):  # `contains` takes a point beyond a reflecting end
        inside = inside & (peek(side.a) <= x) & (x <= peek(side.b))
    checks.require(inside, lambda: f"start must lie inside the domain; got start={peek(given)}.")
    return tuple(given.reshape(-1))


def density(
    sde: SDE,
    domain: Domain,
    start: Any,
    times: Any,
    *,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """The density of X_t over the paths that have not left. Its integral is the chance of that.

    Args:
        start: a point, or a function that is at least 0, which is normalised over the domain.
        times: the first axis, unless it is one number. From a point they must be above 0.
    """
    checks = Checks()
    problem = replace(checked_problem(sde, domain, checks), forward=True, source_name="start")
    times = checked_times(times, checks)
    if varies(start):
        return answer(replace(problem, source=start), Density(times, None), method, tol, checks)
    point = _checked_point(start, problem.domain, checks)
    checks.require(
        peek(times) > 0,
        "times must be above 0 if start is a point, which has no density at t = 0. Drop that "
        "time, or give start as a function.",
    )
    return answer(replace(problem, start=point), Density(times, point), method, tol, checks)
