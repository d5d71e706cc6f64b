"""Any source, killing and exterior: (L − killing)u = −source inside, and u = exterior outside."""

from dataclasses import replace

from jaxmet.model.checks import Checks
from jaxmet.model.domains import Domain
from jaxmet.model.exterior import checked_exterior
from jaxmet.model.functions import Field
from jaxmet.model.problem import checked_problem
from jaxmet.model.system import SDE
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.steady import Steady


def solve(
    sde: SDE,
    domain: Domain,
    *,
    source: Field = 0,
    exterior: Field = 0,
    killing: Field = 0,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """(L − killing)u = −source in the domain, u = exterior outside.

    Each of the three is a number or a function, and killing is at least 0.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    outside = checked_exterior(problem.domain.scalar_field(exterior), checks)
    problem = replace(problem, source=source, killing=killing, exterior=outside)
    return answer(problem, Steady("solution"), method, tol, checks)
