"""The questions. Each is the same operator with another right-hand side."""

from typing import Any

import numpy as np

from jaxmet.graded.method import Graded
from jaxmet.model.checks import Checks, is_finite, peek, real_array, whole_number
from jaxmet.model.domains import Box, Domain, Interval
from jaxmet.model.fields import array_module, varies
from jaxmet.model.problem import Problem, checked_problem, is_zero
from jaxmet.model.system import SDE
from jaxmet.questions.driver import answer
from jaxmet.questions.sampling import Question
from jaxmet.questions.solution import Solution
from jaxmet.questions.survival import MOST_DOUBLINGS
from jaxmet.questions.targets import checked_targets
from jaxmet.toeplitz.method import Toeplitz

MOST_MOMENT = 100
MOST_TIMES = 100_000


def _require_walls(problem: Problem, what: str) -> None:
    if not problem.has_axes:
        raise ValueError(
            f"{what} needs an Interval, or Independent noise on a Box. Elsewhere, simulate gives exit positions."
        )


def mean_exit_time(
    sde: SDE, domain: Domain, *, method: Toeplitz | Graded | None = None, tol: float | None = None
) -> Solution:
    """The mean time to leave: Lu = −1 in the domain, u = 0 outside.

    Args:
        method: `Toeplitz()` by default, wherever it applies.
        tol: refine until `error <= tol`, with the most accurate method unless one is given. Needs concrete values.

    Raises:
        ValueError: for bad input. Under `jit` or `vmap`, a bad traced value gives NaN and `converged` false.
        RuntimeError: if a plain call does not converge or cannot meet `tol`.
    """
    checks = Checks()
    return answer(checked_problem(sde, domain, checks), Question("mean exit time"), method, tol, checks)


def solve(
    sde: SDE,
    domain: Domain,
    *,
    source: Any = 0,
    exterior: Any = 0,
    killing: Any = 0,
    method: Toeplitz | Graded | None = None,
    tol: float | None = None,
) -> Solution:
    """(L − killing)u = −source in the domain, u = exterior outside. Each is a number or a function; killing ≥ 0."""
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    if not varies(exterior):
        exterior = checks.number("exterior", exterior)
    if not is_zero(exterior):
        _require_walls(problem, "A non-zero exterior")
    return answer(problem, Question("solution", source, exterior, killing), method, tol, checks)


def escape_probability(
    sde: SDE,
    domain: Domain,
    target: Interval | Box | list[Interval | Box],
    *,
    method: Toeplitz | Graded | None = None,
    tol: float | None = None,
) -> Solution:
    """The probability that the first position outside the domain lies in `target`, whose ends may be infinite."""
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    _require_walls(problem, "An escape probability")
    targets = checked_targets(target, problem.bounds, checks)
    return answer(problem, Question("escape probability", 0.0, targets), method, tol, checks)


def exit_time_moment(
    sde: SDE, domain: Domain, k: int, *, method: Toeplitz | Graded | None = None, tol: float | None = None
) -> Solution:
    """E τ^k for the exit time τ: k solves that share one factorisation or preconditioner."""
    checks, k = Checks(), whole_number("k", k, 1, MOST_MOMENT)
    question = Question(f"exit time moment {k}", moment=k)
    return answer(checked_problem(sde, domain, checks), question, method, tol, checks)


def survival_probability(
    sde: SDE, domain: Domain, times: Any, *, method: Toeplitz | Graded | None = None, tol: float | None = None
) -> Solution:
    """P(τ > t) at each of `times`, in any order. Time is the answer's first axis, unless `times` is one number."""
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    times = real_array("times", times)
    if times.ndim > 1 or not 1 <= times.size <= MOST_TIMES:
        raise ValueError(f"times must be a number or a list of 1 to {MOST_TIMES} numbers; got shape {times.shape}.")
    seen = peek(times)
    checks.require(is_finite(seen) & (seen >= 0), lambda: f"times must be finite and at least 0; got times={seen}.")
    checks.require(
        array_module(seen).where(seen > 0, seen, np.inf) >= seen.max() * 0.5**MOST_DOUBLINGS,
        f"The positive times may span a factor of at most 2^{MOST_DOUBLINGS}. Split them over several calls.",
    )
    return answer(problem, Question("survival probability", times=times), method, tol, checks)
