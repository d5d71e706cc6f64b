"""`tol=`: refining until the error estimate is met, or saying why it cannot be."""

from functools import cache
from typing import Any

import numpy as np

from jaxmet.model.checks import Checks, peek, require_values
from jaxmet.model.problem import Problem
from jaxmet.questions.core import solve_with
from jaxmet.questions.features import find_features
from jaxmet.questions.protocol import Method
from jaxmet.questions.sampling import Question
from jaxmet.questions.solution import Solution

FAILED = (
    "the linear solve did not converge. Either paths (almost) never leave, so that rounding swamps the exit rate, "
    "or the grid is far too coarse for the tempering or the drift"
)


def _obstacle(method: Any, solution: Solution, tol: float) -> str:
    error, grid = peek(solution.error), f"{type(method).__name__}({method.n})"
    if error <= tol:
        return f"with {grid} it falls too slowly to be trusted"
    if error < max(1e-11, 10 * peek(solution._rounding + solution.residual)):
        return "rounding in float64 takes over"
    return (
        f"{grid} is too coarse, and refinement stops there. Toeplitz is first order; Graded is slowed by a layer, "
        f"kink or singularity, and by a very long exit time (the largest value is {abs(peek(solution.u)).max():.1e})"
    )


def refine(problem: Problem, question: Question, families: list[Method], tol: float, checks: Checks) -> Solution:
    features = cache(lambda: find_features(problem, question, tol))
    best, obstacle = np.inf, FAILED
    for family in families:
        method: Method | None = family._first(problem, features)
        previous = 0.0
        while method is not None:
            solution = solve_with(problem, question, method, checks)
            require_values(solution.error)
            error = float(peek(solution.error)) if solution.converged else np.inf
            # Differences understate an error that falls slowly, so ask for a margin until it is seen to halve.
            if error <= (tol if error < previous / 2 < np.inf else tol / 3):
                return solution
            if error < best:
                best, obstacle = error, _obstacle(method, solution, tol)
            elif error == np.inf and best < np.inf:
                obstacle = "on a finer grid, " + FAILED
                break
            previous, method = error, method._finer(problem, error / tol)
        if best == np.inf:
            break  # a less accurate method cannot help
    reached = f"The best estimated error reached was {best:.1e}" if best < np.inf else "No accuracy was reached"
    raise RuntimeError(f"Cannot meet tol={tol:g}. {reached}: {obstacle}.")
