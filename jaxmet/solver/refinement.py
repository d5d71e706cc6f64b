"""`tol=`: refining until the error estimate is met, or saying why it cannot be."""

import numpy as np

from jaxmet.mesh.lines import is_concrete
from jaxmet.model.checks import Checks
from jaxmet.model.problem import Problem
from jaxmet.results.solution import Solution
from jaxmet.solver import causes
from jaxmet.solver.pipeline import Demand, solve_with
from jaxmet.solver.protocol import Method
from jaxmet.solver.question import Question
from jaxmet.solver.status import Outcome, effort
from jaxmet.special.arrays import is_known, magnitude, peek

_SWEEP_EXCESS = 3.0  # by which a sweep's failed points are taken to have missed


def refuse_divergence(solution: Solution) -> None:
    if peek(solution._outcome) == Outcome.DIVERGES:
        raise RuntimeError(causes.infinite(solution._labels.name))


def _in_one_try(
    problem: Problem, question: Question, family: Method, tol: float, checks: Checks
) -> Solution:
    """For traced code: the size follows from `tol` and from a sweep's effort. A miss is NaN."""
    method = family.sized_for(problem, tol)
    for _ in range(effort() or 0):
        method = method.finer(problem, _SWEEP_EXCESS) or method
    can_refine = method.finer(problem, _SWEEP_EXCESS) is not None
    return solve_with(problem, question, method, checks, tol, Demand(tol, can_refine))


def _obstacle(solution: Solution, tol: float) -> str:
    """Why this solution is not good enough."""
    error = peek(solution.error)
    grid = solution._provenance
    if error <= tol:
        return f"with {grid} it falls too slowly to be trusted"
    if error < max(1e-11, 10 * float(peek(solution._rounding + solution.residual))):
        return "rounding in float64 takes over"
    return (
        f"{grid} is too coarse, and refinement stops there. Toeplitz has a low order; Graded is "
        "slowed by a layer, kink or singularity, and by a very long exit time (the largest value "
        f"is {np.nanmax(magnitude(peek(solution._u))):.1e})"
    )


def refine(
    problem: Problem, question: Question, methods: list[Method], tol: float, checks: Checks
) -> Solution:
    """The first solution whose error is at most `tol`, trying each method's sizes in turn."""
    if not (is_concrete(problem) and is_known((question, methods))):
        return _in_one_try(problem, question, methods[0], tol, checks)
    unsolved = causes.unsolved(question.labels.name, problem.may_be_endless)
    best, obstacle = np.inf, unsolved
    for family in methods:
        method: Method | None = family.first(problem, tol)
        previous = 0.0
        while method is not None:
            solution = solve_with(problem, question, method, checks, tol)
            if not is_known(solution.error):  # an exterior closes over a traced number
                return _in_one_try(problem, question, family, tol, checks)
            refuse_divergence(solution)
            error = float(peek(solution.error)) if solution.converged else np.inf
            # Differences understate an error that falls slowly: keep a margin until it halves.
            has_halved = error < previous / 2 < np.inf
            if error <= (tol if has_halved else tol / 3):
                return solution
            if error < best:
                best, obstacle = error, _obstacle(solution, tol)
            elif error == np.inf and best < np.inf:
                obstacle = "on a finer grid, " + unsolved
                break
            previous = error
            method = method.finer(problem, error / tol)
        if best == np.inf:
            break  # a less accurate method cannot help
    reached = f"The best estimated error reached was {best:.1e}"
    if best == np.inf:
        reached = "No accuracy was reached"
    raise RuntimeError(f"Cannot meet tol={tol:g}. {reached}: {obstacle}.")
