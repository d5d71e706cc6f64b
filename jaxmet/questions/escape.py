"""Find the escape probability: Lu = 0 in the domain, with u = 1 on the target and 0 elsewhere."""

from collections.abc import Sequence
from dataclasses import replace

from jaxmet.domains.shapes import Box, Domain, Interval, Region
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
            of a Region's box, may be infinite. Between moving walls, the part of it that lies
            outside at the time of leaving counts, and its own ends may be `TimeDependent`.

    Example:
        >>> sde, right = jm.SDE(None, diffusion=1), jm.Interval(1, float("inf"))
        >>> p = jm.escape_probability(sde, jm.Interval(-1, 1), right, tol=1e-6)
        >>> print(f"{p(0.5):.4f}")  # (1 + x)/2
        0.7500
    """
    checks = Checks()
    problem = replace(checked_problem(sde, domain, checks).with_target(target, checks), source=0.0)
    return answer(problem, Steady("escape probability"), method, tol, checks)
