"""Find the escape probability: Lu = 0 in the domain, with u = 1 on the target and 0 elsewhere."""

from collections.abc import Sequence
from dataclasses import replace

from jaxmet.domains.shapes import Box, Domain, Interval, Region
from jaxmet.domains.targets import checked_targets
from jaxmet.inputs.checks import Checks
from jaxmet.model.problem import checked_problem
from jaxmet.model.system import SDE
from jaxmet.questions.steady import Steady
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import AnyMethod, answer


def escape_probability(
    sde: SDE,
    domain: Domain,
    target: Interval | Box | Region | Sequence[Interval | Box | Region],
    *,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """Return the chance that the first position outside lies in `target`, from each start.

    Args:
        sde, domain, method, tol: as in `mean_exit_time`.
        target: a set outside the domain, or a list of them for their union. Its ends, or those
            of a Region's box, may be infinite.

    Example:
        >>> sde, right = jm.SDE(None, diffusion=1), jm.Interval(1, float("inf"))
        >>> p = jm.escape_probability(sde, jm.Interval(-1, 1), right, tol=1e-6)
        >>> print(f"{p(0.5):.4f}")  # (1 + x)/2
        0.7500
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    targets = checked_targets(target, problem.domain, checks)
    problem = replace(problem, source=0.0, exterior=targets)
    return answer(problem, Steady("escape probability"), method, tol, checks)
