"""How often a GPU's host would wait in a program, counted by running its CUDA branches on the CPU.

The host waits for each test of a loop that stops by itself, and for each `cond`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmet.tracing.jaxprs import as_body, body_of, inner_jaxprs, interpret, once_per_jaxpr
from jaxmet.tracing.programs import traced


def _may_wait(equation: JaxprEqn) -> bool:
    is_control = equation.primitive.name in ("while", "cond")
    return is_control or any(map(_holds_control, inner_jaxprs(equation)))


@once_per_jaxpr
def _holds_control(jaxpr: Jaxpr) -> bool:
    return any(map(_may_wait, jaxpr.eqns))


class Counter:
    """An interpreter that takes loops and branches in Python, as a GPU's host does."""

    def __init__(self) -> None:
        self.waits = 0

    def run(self, jaxpr: Any, inputs: list[Any]) -> list[Any]:
        return interpret(as_body(jaxpr), inputs, _may_wait, self._step)

    def _step(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, parameters = equation.primitive.name, equation.params
        if name == "while":
            return self._while(inputs, **parameters)
        if name == "cond":
            return self._cond(inputs, parameters)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            constants = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.run(parameters["jaxprs"].solve, constants + inputs[sum(lengths) :])
        assert not parameters.get("axes"), "a batch of solves is not counted"
        return interpret(body_of(equation), inputs, _may_wait, self._step)

    def _while(
        self,
        inputs: list[Any],
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Any]:
        of_test, of_body = inputs[:cond_nconsts], inputs[cond_nconsts:][:body_nconsts]
        state = inputs[cond_nconsts + body_nconsts :]
        self.waits += 1
        while self.run(cond_jaxpr, of_test + state)[0]:
            state = self.run(body_jaxpr, of_body + state)
            self.waits += 1
        return state

    def _cond(self, inputs: list[Any], parameters: dict[str, Any]) -> list[Any]:
        if platforms := parameters.get("branches_platforms"):
            branch = [names is None or "cuda" in names for names in platforms].index(True)
        else:
            branch = int(inputs[0])
            self.waits += 1
        return self.run(parameters["branches"][branch], inputs[1:])

    def _scan(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        inner, order = body_of(equation).jaxpr, -1 if equation.params["reverse"] else 1
        scanned = sum(a.aval.shape != b.aval.shape for a, b in zip(equation.invars, inner.invars))
        carried = sum(a.aval.shape == b.aval.shape for a, b in zip(equation.outvars, inner.outvars))
        fixed = len(inputs) - scanned - carried
        state, rows = inputs[fixed:][:carried], []
        for k in range(equation.params["length"])[::order]:
            row = [x[k] for x in inputs[fixed + carried :]]
            results = self.run(equation.params["jaxpr"], inputs[:fixed] + state + row)
            state, rows = results[:carried], [*rows, results[carried:]]
        return [*state, *(jnp.stack(column[::order]) for column in zip(*rows))]


def host_waits(function: Callable[..., Any], *arguments: Any) -> tuple[int, list[Any]]:
    """Return the count, and the results that a GPU's branches give. Unused work is left out."""
    counter = Counter()
    program, constants = traced(lambda *inputs: jax.tree.leaves(function(*inputs)), *arguments)
    results = counter.run(program.jaxpr, [*constants, *arguments])
    return counter.waits, results
