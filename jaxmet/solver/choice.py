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
        if second.refusal(problem) is None:
            return [second]
        if first.refusal(problem) is None:  # its own checks say what is wrong, once that is known
            return [first]
        method = second
    if refusal := method.refusal(problem):
        raise ValueError(f"{refusal} {_remedy(problem, method)}")
    return [method]


def _remedy(problem: Problem, refusing: Method) -> str:
    """Name what takes this very problem, or else say why the other method does not."""
    methods: list[Method] = [Toeplitz(), Graded()]
    refusals = {type(method).__name__: method.refusal(problem) for method in methods}
    for name, refusal in refusals.items():
        if refusal is None:
            return f"Use method={name}()."
    (other,) = (own for name, own in refusals.items() if name != type(refusing).__name__)
    return f"{other} For this problem, simulate gives exit positions and times."
