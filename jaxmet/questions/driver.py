"""Choosing a method, running it, and telling the user when the answer cannot be trusted."""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from jaxmet.graded.method import Graded
from jaxmet.model.checks import Checks, is_known, peek
from jaxmet.model.domains import Ball, Region
from jaxmet.model.fields import varies
from jaxmet.model.noise import is_untempered
from jaxmet.model.problem import Problem
from jaxmet.questions.core import solve_sampled
from jaxmet.questions.features import find_features
from jaxmet.questions.protocol import Method
from jaxmet.questions.sampling import Question, sample, sample_radius
from jaxmet.questions.solution import Solution
from jaxmet.questions.targets import Targets
from jaxmet.toeplitz.method import Toeplitz

WARNING_LEVEL = 2e-2
LEAST_TOL = 1e-14
_NEEDS_VALUES = (
    "tol= needs concrete values, so it cannot run under jit, vmap or sweep. Give method=Graded(n) or Toeplitz(n) "
    "there and read .error."
)
_FAILED = (
    "the linear solve did not converge. Either paths (almost) never leave, so that rounding swamps the exit rate, "
    "or the grid is far too coarse for the tempering or the drift"
)


def _run(problem: Problem, question: Question, method: Method, checks: Checks) -> Solution:
    grids = method._grids(problem, checks)
    samples = sample(problem, question, grids, checks)
    domain, exterior = problem.domain, question.exterior
    solution = solve_sampled(
        None if is_known(checks.valid) else checks.valid,
        problem.noise,
        domain.box if isinstance(domain, Region) else domain,
        grids,
        samples,
        exterior if isinstance(exterior, Targets) else None,
        question.times,
        question.moment,
        method._estimate,
    )
    domain = replace(domain, box=solution._domain) if isinstance(domain, Region) else solution._domain
    return replace(solution, _domain=domain, _exterior=exterior, _name=question.name)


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


def _refine(
    problem: Problem, question: Question, methods: list[Method], tol: float, checks: Checks
) -> Solution:
    features = cache(lambda: find_features(problem, question, tol))
    best, reason = np.inf, _FAILED
    for family in methods:
        if family is not methods[0] and (tol < 1e-4 or not _applies(family, problem, question)):
            break  # the uniform grid is a way out at loose tolerances only
        previous = 0.0
        for method in family._refinements(problem, features):
            solution = _run(problem, question, method, checks)
            if not is_known(solution.error):
                raise ValueError(_NEEDS_VALUES)
            if not solution.converged:
                continue
            error, rounding = float(peek(solution.error)), float(peek(solution._rounding))
            # Differences understate the error where it falls slowly, so ask for a margin until it is seen to halve.
            if error <= (tol if error < previous / 2 else tol / 3):
                return solution
            previous, limited = error, rounding > min(tol, error / 2) / 3 and error < 30 * rounding
            if error < best:
                best, reason = error, _why(method, error <= tol, limited, solution)
            if limited and rounding > tol:
                break
    reached = (
        f"The best estimated error reached was {best:.1e}" if best < np.inf else "No accuracy was reached"
    )
    raise RuntimeError(f"Cannot meet tol={tol:g}. {reached}: {reason}.")


def _why(method: Any, unconfirmed: bool, limited: bool, solution: Solution) -> str:
    if limited:
        return (
            f"rounding in float64 takes over (the largest value is {abs(peek(solution.u)).max():.1e}; the longer the "
            "exit time, the fewer digits are left). Ask for a larger tol"
        )
    grid = f"{type(method).__name__}({method.n})"
    if unconfirmed:
        return f"with {grid} it falls too slowly to be trusted. Ask for a larger tol"
    cause = (
        "is first order" if isinstance(method, Toeplitz) else "leaves a layer, kink or singularity unresolved"
    )
    return f"{grid} {cause}, and refinement stops there. Ask for a larger tol"


def answer(problem: Problem, question: Question, method: Any, tol: Any, checks: Checks) -> Solution:
    methods = _candidates(problem, question, method, by_accuracy=tol is not None)
    if tol is not None:
        tol = checks.number("tol", tol, f"from {LEAST_TOL:g} to 1", lambda v: (v >= LEAST_TOL) & (v <= 1))
        if not is_known((checks.valid, problem.noise, problem.bounds, method)):
            raise ValueError(_NEEDS_VALUES)
        return _refine(problem, question, methods, float(peek(tol)), checks)
    solution = _run(problem, question, methods[0], checks)
    if is_known((solution.converged, solution.error)):
        if not peek(solution.converged):
            raise RuntimeError(f"No {solution._name}: {_FAILED}. Try tol=, a larger n, or more noise.")
        if (error := float(peek(solution.error))) > WARNING_LEVEL:
            warnings.warn(
                f"The estimated error of this {solution._name} is {error:.2g} of its largest value. "
                "Pass tol=, or a method with a larger n.",
                RuntimeWarning,
                stacklevel=3,
            )
    return solution
