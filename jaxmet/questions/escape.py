"""The escape probability: Lu = 0 in the domain, with u = 1 on the target and 0 elsewhere."""

from dataclasses import replace

from jaxmet.model.checks import Checks
from jaxmet.model.domains import Box, Domain, Interval
from jaxmet.model.problem import checked_problem
from jaxmet.model.system import SDE
from jaxmet.model.targets import checked_targets
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.steady import Steady


def escape_probability(
    sde: SDE,
    domain: Domain,
    target: Interval | Box | list[Interval | Box],
    *,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """The chance that the first position outside lies in `target`, whose ends may be infinite."""
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    problem.require_axes("An escape probability")
    targets = checked_targets(target, problem.domain, checks)
    problem = replace(problem, source=0.0, exterior=targets)
    return answer(problem, Steady("escape probability"), method, tol, checks)
