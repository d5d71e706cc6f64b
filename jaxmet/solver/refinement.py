"""`tol=`: refining until the error estimate is met, or saying why it cannot be."""

import numpy as np

from jaxmet.model.checks import Checks, require_values
from jaxmet.model.problem import Problem
from jaxmet.results.solution import Solution
from jaxmet.solver.pipeline import solve_with
from jaxmet.solver.protocol import Method
from jaxmet.solver.question import Question
from jaxmet.special.arrays import magnitude, peek


def unsolved(problem: Problem) -> str:
    """Why a linear solve fails."""
    return (
        "the linear solve did not converge. Either paths (almost) never leave, so that "
        + ("the answer is infinite or " if problem.may_be_endless else "")
        + "rounding swamps the exit rate, or the grid is far too coarse for the tempering or the "
        "drift"
    )


def refuse_divergence(solution: Solution) -> None:
    if peek(solution._diverges):
        raise RuntimeError(
            f"The {solution._labels.name} is infinite: it keeps growing with the grid's reach. "
            "Paths run off, or stay too long far out or at a wall that they never reach. Add a "
            "drift that brings them back, or ask for a survival or escape probability."
        )


def _obstacle(solution: Solution, tol: float) -> str:
    """Why this solution is not good enough."""
    error = peek(solution.error)
    grid = f"{solution._provenance.method}({solution._provenance.n})"
    if error <= tol:
        return f"with {grid} it falls too slowly to be trusted"
    if error < max(1e-11, 10 * float(peek(solution._rounding + solution.residual))):
        return "rounding in float64 takes over"
    return (
        f"{grid} is too coarse, and refinement stops there. Toeplitz is first order; Graded is "
        "slowed by a layer, kink or singularity, and by a very long exit time (the largest value "
        f"is {magnitude(peek(solution.u)).max():.1e})"
    )


def refine(
    problem: Problem, question: Question, methods: list[Method], tol: float, checks: Checks
) -> Solution:
    """The first solution whose error is at most `tol`, trying each method's sizes in turn."""
    best, obstacle = np.inf, unsolved(problem)
    for family in methods:
        method: Method | None = family.first(problem, tol)
        previous = 0.0
        while method is not None:
            solution = solve_with(problem, question, method, checks)
            require_values(solution.error)
            refuse_divergence(solution)
            error = float(peek(solution.error)) if solution.converged else np.inf
            # Differences understate an error that falls slowly: keep a margin until it halves.
            has_halved = error < previous / 2 < np.inf
            if error <= (tol if has_halved else tol / 3):
                return solution
            if error < best:
                best, obstacle = error, _obstacle(solution, tol)
            elif error == np.inf and best < np.inf:
                obstacle = "on a finer grid, " + unsolved(problem)
                break
            previous = error
            method = method.finer(problem, error / tol)
        if best == np.inf:
            break  # a less accurate method cannot help
    reached = f"The best estimated error reached was {best:.1e}"
    if best == np.inf:
        reached = "No accuracy was reached"
    raise RuntimeError(f"Cannot meet tol={tol:g}. {reached}: {obstacle}.")
