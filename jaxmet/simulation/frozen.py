"""A function as it is now, in a form that a compiled program can take as an argument.

`jit` knows a function by its identity, so it misses a changed closure and compiles again for a new
`lambda`. Here the function is traced on every call. Its operations are static, and every number in
it is a leaf.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef

from jaxmet.model.pytree import pytree, static

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Program:
    """Equal to another if both do the same operations in the same order."""

    jaxpr: Jaxpr = field(compare=False)
    operations: Hashable
    result: PyTreeDef


@pytree
@dataclass(frozen=True)
class Frozen(Generic[Result]):
    numbers: list[Array | np.ndarray]
    program: _Program = static()

    def evaluate(self, points: Array) -> Result:
        values = jax.core.eval_jaxpr(self.program.jaxpr, self.numbers, points)
        return jax.tree.unflatten(self.program.result, values)


def _operations(jaxpr: Jaxpr) -> Hashable:
    """With each variable replaced by its place in the order of definition."""
    defined = [
        *jaxpr.constvars,
        *jaxpr.invars,
        *(var for equation in jaxpr.eqns for var in equation.outvars),
    ]
    place: dict[Var | Literal, int] = {var: number for number, var in enumerate(defined)}
    steps = tuple(
        (
            equation.primitive,
            tuple(sorted(equation.params.items())),
            tuple(place[var] for var in equation.invars),
        )
        for equation in jaxpr.eqns
    )
    return steps, tuple(var.aval for var in defined), tuple(place[var] for var in jaxpr.outvars)


def freeze(function: Callable[[Array], Result], like: Array | np.ndarray) -> Frozen[Result]:
    """For a function of one float array of the same type as `like`."""
    # A new lambda, because make_jaxpr also remembers functions by their identity.
    trace = jax.make_jaxpr(lambda points: function(points), return_shape=True)
    traced, result = trace(like)
    variables, numbers = list(traced.jaxpr.constvars), list(traced.consts)

    def lifted(atom: Var | Literal) -> Var:
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [own.replace(invars=[*map(lifted, own.invars)]) for own in traced.jaxpr.eqns]
    outputs = [*map(lifted, traced.jaxpr.outvars)]
    jaxpr = traced.jaxpr.replace(constvars=variables, eqns=equations, outvars=outputs)
    return Frozen(numbers, _Program(jaxpr, _operations(jaxpr), jax.tree.structure(result)))
