"""The way in for every question: solve, and tell the user when the answer cannot be trusted."""

import warnings
from typing import Any

from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.model.checks import Checks, require_values
from jaxmet.model.fading import with_fading
from jaxmet.model.problem import Problem
from jaxmet.model.scales import with_scales
from jaxmet.results.solution import Solution
from jaxmet.solver.choice import candidates
from jaxmet.solver.pipeline import solve_with
from jaxmet.solver.question import Question
from jaxmet.solver.refinement import refine, refuse_divergence, unsolved
from jaxmet.special.arrays import is_known, peek

WARNING_LEVEL = 2e-2
LEAST_TOL = 1e-14
_LOOSE_TOL = 1e-4  # from here on, the uniform grid is a way out of a rough problem
_IMPOSSIBLE = "the grid is too coarse, and gave values that are impossible, such as negative ones"


def answer(problem: Problem, question: Question, method: Any, tol: Any, checks: Checks) -> Solution:
    """With `tol`, refine until it is met.

    Else solve once, and raise or warn if that shows cause.
    """
    times = question.labels.times
    problem = with_fading(with_scales(problem, None if times is None else times.max()))
    best, *others = candidates(problem, method, by_accuracy=tol is not None)
    if tol is None:
        solution = solve_with(problem, question, best, checks)
        if is_known((solution.converged, solution.error)):
            _raise_or_warn(problem, solution)
        return solution
    tol = checks.number(
        "tol", tol, f"from {LEAST_TOL:g} to 1", lambda v: (v >= LEAST_TOL) & (v <= 1)
    )
    require_values((tol, checks.valid, problem.noise, problem.domain.frame, method))
    others = [other for other in others if tol >= _LOOSE_TOL and other.suits(problem)]
    return refine(problem, question, [best, *others], float(peek(tol)), checks)


def _raise_or_warn(problem: Problem, solution: Solution) -> None:
    name = solution._labels.name
    if not peek(solution.converged):
        refuse_divergence(solution)
        solved = peek(solution.residual) <= ACCEPTED_RESIDUAL
        cause = _IMPOSSIBLE if solved else unsolved(problem)
        if solved and problem.may_be_endless:
            cause = f"it is infinite, or grows too fast far out, or {cause}"
        raise RuntimeError(f"No {name}: {cause}. Try tol=, a larger n, or more noise.")
    error = float(peek(solution.error))
    if error > WARNING_LEVEL:
        warnings.warn(
            f"The estimated error of this {name} is {error:.2g} of its largest value. "
            "Pass tol=, or a method with a larger n.",
            RuntimeWarning,
            stacklevel=4,
        )
