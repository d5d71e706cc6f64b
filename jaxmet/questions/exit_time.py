"""The mean exit time: Lu = −1 in the domain, and u = 0 outside."""

from dataclasses import dataclass
from typing import ClassVar

from jaxmet.model.checks import Checks
from jaxmet.model.domains import Domain
from jaxmet.model.problem import checked_problem
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.results.solution import Solution
from jaxmet.solver.answer import answer
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.steady import Steady


@pytree
@dataclass(frozen=True)
class ExitTime(Steady):
    grows_with_exit_time: ClassVar[bool] = True


def mean_exit_time(
    sde: SDE, domain: Domain, *, method: AnyMethod | None = None, tol: float | None = None
) -> Solution:
    """The mean time to leave: Lu = −1 in the domain, u = 0 outside.

    Args:
        method: `Toeplitz()` by default, wherever it applies.
        tol: refine until `error <= tol`, with the most accurate method unless one is given.
            Under `jit` or `vmap` the size follows from `tol`, and a point that misses it is NaN.

    Raises:
        ValueError: for bad input. Under `jit` or `vmap`, a bad traced value gives NaN and
            `converged` false.
        RuntimeError: if a plain call does not converge or cannot meet `tol`.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    return answer(problem, ExitTime("mean exit time"), method, tol, checks)
