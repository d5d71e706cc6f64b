"""The density of the exit time: e^(tL), applied to the rate of leaving into the target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmet.model.aims import checked_targets
from jaxmet.model.checks import Checks
from jaxmet.model.domains import Box, Domain, Interval, Region
from jaxmet.model.exterior import ConstantExterior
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
from jaxmet.solver.question import Posed, Values, on_each_grid
from jaxmet.special.singular import clip_value


@on_each_grid
def _leave(posed: Posed, schedule: Schedule) -> Values:
    found = evolved(posed.operator, posed.inflow().rate, schedule, rough=True)
    # Next to a wall the rate itself holds a stencil's weights, which have either sign.
    u = jnp.where(schedule.at_start(posed.source.ndim), clip_value(found.u, 0, np.inf), found.u)
    return replace(found, u=u, is_spiky=True)


@pytree
@dataclass(frozen=True)
class ExitTimeDensity(Evolving):
    keeps_exterior: ClassVar[bool] = False

    @property
    def labels(self) -> Labels:
        return Labels("exit time density", self.times, is_over_time=True)

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return NON_NEGATIVE

    def evolve(self, grids: Sequence[Posed], schedules: Sequence[Schedule]) -> Sequence[Values]:
        return _leave(grids, schedules)


def exit_time_density(
    sde: SDE,
    domain: Domain,
    times: Any,
    *,
    target: Interval | Box | Region | Sequence[Interval | Box | Region] | None = None,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """The density of τ at each of `times`, as a function of the start.

    With a `target`, as in `escape_probability`, only the paths that leave into it count. Time is
    the first axis, unless it is one number. Late values keep their relative accuracy.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    if target is None:
        problem = replace(problem, exterior=ConstantExterior(np.ones(())))
    else:
        problem = replace(problem, exterior=checked_targets(target, problem.domain, checks))
    question = ExitTimeDensity(checked_times(times, checks))
    return answer(replace(problem, source=0.0), question, method, tol, checks)
