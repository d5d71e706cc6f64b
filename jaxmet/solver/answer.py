"""The way in for every question: solve, and tell the user when the answer cannot be trusted."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.mesh.lines import is_concrete
from jaxmet.mesh.survey import surveyed
from jaxmet.model.checks import Checks
from jaxmet.model.problem import Problem
from jaxmet.results.solution import Solution
from jaxmet.solver import causes
from jaxmet.solver.choice import candidates
from jaxmet.solver.pipeline import solve_with
from jaxmet.solver.question import Question
from jaxmet.solver.refinement import refine, refuse_divergence
from jaxmet.special.arrays import is_known, peek
from jaxmet.tracing.contexts import broadcasting
from jaxmet.tracing.eager import in_pieces, is_recorded
from jaxmet.tracing.garbage import rare_collections

LEAST_TOL = 1e-14
_LOOSE_TOL = 1e-4  # from here on, the uniform grid is a way out of a rough problem


@broadcasting
@rare_collections()
def answer(problem: Problem, question: Question, method: Any, tol: Any, checks: Checks) -> Solution:
    """With `tol`, meet it or fail. Else solve once, and raise or warn if that shows cause."""
    solve = partial(_answer, problem, question, method, tol)
    if not (is_recorded() or (is_concrete(problem) and is_known((question, method)))):
        # Under a bare `vmap`. In pieces, a function cannot branch on a number that `grad` traces.
        with suppress(ValueError, TypeError):
            return in_pieces(partial(solve, checks.copy()))
    return solve(checks)


def _answer(
    problem: Problem, question: Question, method: Any, tol: Any, checks: Checks
) -> Solution:
    problem = surveyed(replace(problem, times=question.labels.times))
    question.check(problem, checks)
    question = question.fitted(problem)
    best, *others = candidates(problem, method, by_accuracy=tol is not None)
    if tol is None:
        solution = solve_with(problem, question, best, checks)
        if is_known((solution.converged, solution.error)):
            _raise_or_warn(problem, solution)
        return solution
    tol = _checked_tol(tol, checks)
    others = [other for other in others if tol >= _LOOSE_TOL and other.suits(problem)]
    return refine(problem, question, [best, *others], tol, checks)


def _checked_tol(tol: Any, checks: Checks) -> float:
    if not is_known(tol):
        raise ValueError(
            "tol sets the grid's size, so it must be concrete. Under jit make it a static "
            "argument; in a sweep give it one value."
        )
    need = f"from {LEAST_TOL:g} to 1"
    return float(peek(checks.number("tol", tol, need, lambda v: (v >= LEAST_TOL) & (v <= 1))))


def _raise_or_warn(problem: Problem, solution: Solution) -> None:
    name = solution._labels.name
    if not peek(solution.converged):
        refuse_divergence(solution)
        solved = peek(solution.residual) <= ACCEPTED_RESIDUAL
        endless = problem.may_be_endless
        cause = causes.impossible(endless) if solved else causes.unsolved(name, endless)
        raise RuntimeError(f"No {name}: {cause}. Try tol=, a larger n, or more noise.")
    error = float(peek(solution.error))
    if error > causes.WARNING_LEVEL:
        warnings.warn(
            f"The estimated error of this {name} is {error:.2g} of its largest value. "
            "Pass tol=, or a method with a larger n.",
            RuntimeWarning,
            stacklevel=7,
        )
