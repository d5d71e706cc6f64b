"""Which method solves a problem."""

from typing import Any

from jaxmet.graded.method import Graded
from jaxmet.model.problem import Problem
from jaxmet.solver.protocol import Method
from jaxmet.toeplitz.method import Toeplitz

AnyMethod = Toeplitz | Graded


def candidates(problem: Problem, method: Any, by_accuracy: bool) -> list[Method]:
    """The methods to try, best first: the user's, or else those that suit the problem."""
    if method is not None and not isinstance(method, AnyMethod):
        raise ValueError(f"method must be Toeplitz(n) or Graded(n); got {method!r}.")
    if method is None:
        order: list[Method] = [Graded(), Toeplitz()] if by_accuracy else [Toeplitz(), Graded()]
        first, second = sorted(order, key=lambda own: own.may_fail(problem))
        if first.suits(problem):
            return [first, second]
        # If only the first takes this kind of problem, its own checks say what is wrong.
        method = first if second.refusal(problem) and not first.refusal(problem) else second
    if refusal := method.refusal(problem):
        raise ValueError(refusal)
    return [method]
