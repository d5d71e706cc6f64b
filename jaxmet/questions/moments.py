"""Moments of the exit time: L u_k = −k u_(k−1), from u_0 = 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jax import lax

from jaxmet.model.checks import Checks, whole_number
from jaxmet.model.domains import Domain
from jaxmet.model.limits import DURATION, Limits
from jaxmet.model.problem import Samples, checked_problem
from jaxmet.model.pytree import pytree, static
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.questions.exit_time import ExitTime
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.question import Posed, Question, Values, on_each_grid

MOST_MOMENT = 100


@on_each_grid
def _moment(posed: Posed, orders: np.ndarray) -> Values:
    system = posed.operator.system(0.0)
    u, residuals = lax.scan(lambda lower, k: system.solve(k * lower), posed.source, orders)
    return Values(u, residuals.max(), len(orders) * system.rounding)


@pytree
@dataclass(frozen=True)
class Moment(Question):
    k: int = static()
    grows_with_exit_time: ClassVar[bool] = True

    @property
    def labels(self) -> Labels:
        return Labels(f"exit time moment {self.k}")

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return DURATION

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        return _moment(grids, [np.arange(1.0, self.k + 1)] * len(grids))


def exit_time_moment(
    sde: SDE, domain: Domain, k: int, *, method: AnyMethod | None = None, tol: float | None = None
) -> Solution:
    """E τ^k for the exit time τ: k solves that share one factorisation or preconditioner."""
    checks = Checks()
    moment = Moment(whole_number("k", k, 1, MOST_MOMENT))
    question = ExitTime(moment.labels.name) if moment.k == 1 else moment
    return answer(checked_problem(sde, domain, checks), question, method, tol, checks)
