"""A payoff at a final time: ∂u/∂t = (L − killing)u, from u = payoff, with u = exterior outside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmet.mesh.growth import require_moderate_growth
from jaxmet.model.checks import Checks
from jaxmet.model.domains import Domain
from jaxmet.model.exterior import checked_exterior
from jaxmet.model.functions import Field
from jaxmet.model.limits import Limits, range_of
from jaxmet.model.problem import Problem, Samples, checked_problem
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.evolving import Evolving, Schedule, checked_times, evolved
from jaxmet.solver.question import Posed, Values, on_each_grid
from jaxmet.special.arrays import array_module


@on_each_grid
def _expect(posed: Posed, schedule: Schedule) -> Values:
    payoff, walls, source = posed.source, jnp.zeros(()), None
    if posed.outside is not None:
        source, walls = posed.inflow()
    # At t = 0 the payoff holds right up to the wall.
    edges = jnp.pad(payoff, 1, mode="edge") - jnp.pad(payoff, 1)
    walls = jnp.where(schedule.at_start(payoff.ndim) & (posed.inside is None), edges, walls)
    return replace(evolved(posed.operator, payoff, schedule, source=source), walls=walls)


@pytree
@dataclass(frozen=True)
class Expectation(Evolving):
    needs_exit: ClassVar[bool] = False

    @property
    def labels(self) -> Labels:
        return Labels("expectation", self.times)

    def check(self, problem: Problem, checks: Checks) -> None:
        require_moderate_growth(problem, checks)

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        """Only the sign: the payoff's largest value may lie between two nodes."""
        ends = [] if outside is None else [outside.limits.lower, outside.limits.upper]
        seen = range_of([samples.source, *ends])
        xp = array_module(seen)
        if samples.source.ndim == 0:
            return Limits(xp.minimum(seen.lower, 0), xp.maximum(seen.upper, 0))
        return Limits(xp.where(seen.lower >= 0, 0, -np.inf), xp.where(seen.upper <= 0, 0, np.inf))

    def evolve(self, grids: Sequence[Posed], schedules: Sequence[Schedule]) -> Sequence[Values]:
        return _expect(grids, schedules)


def expectation(
    sde: SDE,
    domain: Domain,
    payoff: Field,
    times: Any,
    *,
    exterior: Field = 0,
    killing: Field = 0,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """The mean of payoff(X_t) if τ > t, and else of exterior(X_τ), as a function of the start.

    Either is discounted at the rate `killing` until it is paid. All three are numbers or functions.
    Time is the first axis, unless it is one number.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    outside = checked_exterior(problem.domain.scalar_field(exterior), checks)
    problem = replace(
        problem, source=payoff, source_name="payoff", killing=killing, exterior=outside
    )
    return answer(problem, Expectation(checked_times(times, checks)), method, tol, checks)
