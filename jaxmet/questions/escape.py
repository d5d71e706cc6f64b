"""The escape probability: Lu = 0 in the domain, with u = 1 on the target and 0 elsewhere."""

from collections.abc import Sequence
from dataclasses import replace

from jaxmet.model.aims import checked_targets
from jaxmet.model.checks import Checks
from jaxmet.model.domains import Box, Domain, Interval, Region
from jaxmet.model.problem import checked_problem
from jaxmet.model.system import SDE
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.steady import Steady


def escape_probability(
    sde: SDE,
    domain: Domain,
    target: Interval | Box | Region | Sequence[Interval | Box | Region],
    *,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """The chance that the first position outside lies in `target`, or in any of a list of them.

    A target lies outside the domain. Its ends, or those of a Region's box, may be infinite.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    targets = checked_targets(target, problem.domain, checks)
    problem = replace(problem, source=0.0, exterior=targets)
    return answer(problem, Steady("escape probability"), method, tol, checks)
