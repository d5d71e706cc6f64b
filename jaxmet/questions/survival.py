"""The survival probability S(x, t) = P(τ > t): ∂S/∂t = LS, from S = 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmet.linalg.evolution import evolve
from jaxmet.linalg.stepping import MOST_DOUBLINGS
from jaxmet.model.checks import Checks, is_finite, real_array
from jaxmet.model.domains import Domain
from jaxmet.model.limits import PROBABILITY, Limits
from jaxmet.model.problem import Samples, checked_problem
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.results.timetable import interpolation_error, table_size, table_times, timetable
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.question import Posed, Question, Values, on_each_grid
from jaxmet.special.arrays import Numbers, array_module, peek
from jaxmet.special.compiling import stage
from jaxmet.special.singular import substitute_unless

MOST_TIMES = 100_000


@on_each_grid
def _survive(posed: Posed, times: Array) -> Values:
    start, operator = posed.source, posed.operator
    shifted = Partial(type(operator).system, operator)
    evolved = evolve(shifted, start, times.ravel(), operator.time_steps)
    # At t = 0 the value is 1 right up to the wall.
    at_start = times.reshape(times.shape + (1,) * start.ndim) == 0
    walls = jnp.where(at_start, 1 - jnp.pad(start, 1), 0)
    u = evolved.values.reshape(times.shape + start.shape)
    return Values(u, evolved.residual, evolved.rounding, walls, truncation=evolved.truncation)


@stage
def _tabulated(values: Values, times: Numbers) -> Values:
    truncation = values.truncation + interpolation_error(values.u)
    return replace(values, truncation=truncation, timetable=timetable(times, values.u))


@pytree
@dataclass(frozen=True)
class Survival(Question):
    times: Numbers
    grows_with_exit_time: ClassVar[bool] = True

    @property
    def labels(self) -> Labels:
        return Labels("survival probability", self.times)

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return PROBABILITY

    def harmless(self, valid: Numbers) -> Self:
        """Times that a batch shares must stay shared, or every block of steps would be run."""
        usable = is_finite(self.times) & (self.times >= 0)
        return replace(self, times=substitute_unless(usable, self.times, 0.5))

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        size = table_size(self.times, grids[0].operator.time_steps)
        if self.times.size <= size:
            return _survive(grids, [self.times] * len(grids))
        finest, *coarser = _survive(grids, [table_times(self.times, size)] * len(grids))
        return [_tabulated(finest, self.times), *coarser]


def _checked_times(given: Any, checks: Checks) -> Numbers:
    times = real_array("times", given)
    if times.ndim > 1 or not 1 <= times.size <= MOST_TIMES:
        raise ValueError(
            f"times must be a number or a list of 1 to {MOST_TIMES} numbers; "
            f"got shape {times.shape}."
        )
    seen = peek(times)
    usable = is_finite(seen) & (seen >= 0)
    checks.require(usable, lambda: f"times must be finite and at least 0; got times={seen}.")
    positive = array_module(seen).where(seen > 0, seen, np.inf)
    checks.require(
        positive >= seen.max() * 0.5**MOST_DOUBLINGS,
        f"The positive times may span a factor of at most 2^{MOST_DOUBLINGS}. "
        "Split them over several calls.",
    )
    return times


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
    return answer(problem, Survival(_checked_times(times, checks)), method, tol, checks)
