"""Moments of the exit time: L u_k = −k u_(k−1), from u_0 = 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array, lax

from jaxmet.model.checks import Checks, whole_number
from jaxmet.model.domains import Domain
from jaxmet.model.limits import NON_NEGATIVE, Limits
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
from jaxmet.solver.reach import from_outskirts
from jaxmet.special.arrays import Numbers

MOST_MOMENT = 100


class _Order(NamedTuple):
    u: Array
    source: Array


@on_each_grid
def _moment(posed: Posed, orders: np.ndarray) -> Values:
    system = posed.operator.system(0.0)

    def raise_order(lower: _Order, k: Numbers) -> tuple[_Order, Array]:
        source = lower.u * k
        solved = system.solve(source)
        return _Order(solved.x, source), solved.residual

    last, residuals = lax.scan(raise_order, _Order(posed.source, posed.source), orders)
    remote = from_outskirts(posed.operator, system, last.source, last.u)
    return Values(last.u, residuals.max(), len(orders) * system.rounding, remote=remote)


@pytree
@dataclass(frozen=True)
class Moment(Question):
    k: int = static()
    grows_with_exit_time: ClassVar[bool] = True

    @property
    def labels(self) -> Labels:
        return Labels(f"exit time moment {self.k}")

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return NON_NEGATIVE

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        return _moment(grids, [np.arange(1.0, self.k + 1)] * len(grids))


def exit_time_moment(
    sde: SDE, domain: Domain, k: int, *, method: AnyMethod | None = None, tol: float | None = None
) -> Solution:
    """E τ^k for the exit time τ: k solves that share one factorisation or preconditioner."""
    checks = Checks()
    moment = Moment(whole_number("the order k", k, 1, MOST_MOMENT))
    question = ExitTime(moment.labels.name) if moment.k == 1 else moment
    problem = replace(checked_problem(sde, domain, checks), growth=moment.k)
    return answer(problem, question, method, tol, checks)
