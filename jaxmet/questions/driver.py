"""Choosing a method, running it, and telling the user when the answer cannot be trusted."""

import warnings
from typing import Any

import numpy as np

from jaxmet.graded.method import Graded
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.model.checks import Checks, is_known, peek, require_values
from jaxmet.model.domains import Ball
from jaxmet.model.fields import varies
from jaxmet.model.noise import is_untempered
from jaxmet.model.problem import Problem
from jaxmet.questions.core import solve_with
from jaxmet.questions.protocol import Method
from jaxmet.questions.refinement import FAILED, refine
from jaxmet.questions.sampling import Question, sample_radius
from jaxmet.questions.solution import Solution
from jaxmet.toeplitz.method import Toeplitz

IMPOSSIBLE = "the grid is too coarse, and gave values that are impossible, such as negative ones"
WARNING_LEVEL = 2e-2
LEAST_TOL = 1e-14


def _applies(method: Method, problem: Problem, question: Question) -> bool:
    if method._refusal(problem):
        return False
    try:
        if isinstance(method, Toeplitz):
            method._check(problem, Checks())
        elif isinstance(problem.domain, Ball):
            sample_radius(problem, question, problem.domain.radius * np.linspace(0.01, 0.99, 50), Checks())
    except ValueError:
        return False
    return True


def _candidates(problem: Problem, question: Question, method: Any, by_accuracy: bool) -> list[Method]:
    """The methods to try, best first."""
    if method is not None and not isinstance(method, Toeplitz | Graded):
        raise ValueError(f"method must be Toeplitz(n) or Graded(n); got {method!r}.")
    if method is None:
        # A traced λ may not be zero, which a varying amplitude needs for Toeplitz.
        by_accuracy |= varies(problem.sde.amplitude) and not is_known(is_untempered(problem.noise))
        order: list[Method] = [Graded(), Toeplitz()] if by_accuracy else [Toeplitz(), Graded()]
        if _applies(order[0], problem, question):
            return order
        method = order[1] if not order[1]._refusal(problem) or order[0]._refusal(problem) else order[0]
    if refusal := method._refusal(problem):
        raise ValueError(refusal)
    return [method]


def answer(problem: Problem, question: Question, method: Any, tol: Any, checks: Checks) -> Solution:
    methods = _candidates(problem, question, method, by_accuracy=tol is not None)
    if tol is not None:
        tol = checks.number("tol", tol, f"from {LEAST_TOL:g} to 1", lambda v: (v >= LEAST_TOL) & (v <= 1))
        require_values((tol, checks.valid, problem.noise, problem.bounds, method))
        # The uniform grid is a way out of a rough problem, at loose tolerances only.
        methods[1:] = [other for other in methods[1:] if tol >= 1e-4 and _applies(other, problem, question)]
        return refine(problem, question, methods, float(peek(tol)), checks)
    solution = solve_with(problem, question, methods[0], checks)
    if is_known((solution.converged, solution.error)):
        if not peek(solution.converged):
            cause = IMPOSSIBLE if peek(solution.residual) <= ACCEPTED_RESIDUAL else FAILED
            raise RuntimeError(f"No {solution._name}: {cause}. Try tol=, a larger n, or more noise.")
        if (error := float(peek(solution.error))) > WARNING_LEVEL:
            warnings.warn(
                f"The estimated error of this {solution._name} is {error:.2g} of its largest value. "
                "Pass tol=, or a method with a larger n.",
                RuntimeWarning,
                stacklevel=3,
            )
    return solution
