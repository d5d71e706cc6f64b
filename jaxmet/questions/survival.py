"""The survival probability S(x, t) = P(τ > t): ∂S/∂t = LS, from S = 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxmet.model.checks import Checks
from jaxmet.model.domains import Domain
from jaxmet.model.limits import PROBABILITY, Limits
from jaxmet.model.problem import Samples, checked_problem
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.evolving import Evolving, Schedule, checked_times, evolved
from jaxmet.solver.question import Posed, Values, on_each_grid


@on_each_grid
def _survive(posed: Posed, schedule: Schedule) -> Values:
    start = posed.source
    # At t = 0 the value is 1 right up to the wall.
    walls = jnp.where(schedule.at_start(start.ndim), 1 - jnp.pad(start, 1), 0)
    return replace(evolved(posed.operator, start, schedule), walls=walls)


@pytree
@dataclass(frozen=True)
class Survival(Evolving):
    grows_with_exit_time: ClassVar[bool] = True
    least_rows: ClassVar[int] = 0

    @property
    def labels(self) -> Labels:
        return Labels("survival probability", self.times)

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return PROBABILITY

    def evolve(self, grids: Sequence[Posed], schedules: Sequence[Schedule]) -> Sequence[Values]:
        return _survive(grids, schedules)


def survival_probability(
    sde: SDE,
    domain: Domain,
    times: Any,
    *,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """P(τ > t) at each of `times`, in any order.

    Time is the first axis, unless it is one number.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    return answer(problem, Survival(checked_times(times, checks)), method, tol, checks)
