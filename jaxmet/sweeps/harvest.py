"""Reading each solve's status out of a traced function, through the user's own `jit` and loops."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmet.solver.status import MARK, About, read_about
from jaxmet.tracing.jaxprs import Body, body_of, interpret, is_call, once_per_jaxpr


class Harvest(NamedTuple):
    results: list[Array]
    statuses: list[Array]  # packed; a loop or an inner `vmap` gives leading axes


def _is_mark(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "name" and equation.params["name"].startswith(MARK)


def _solves_of(equation: JaxprEqn) -> list[About]:
    """In a `while_loop` or a `cond`, a solve is seen only by its NaN."""
    if _is_mark(equation):
        return [read_about(equation.params["name"])]
    if is_call(equation) or equation.primitive.name == "scan":
        return solves_in(body_of(equation).jaxpr)
    return []


@once_per_jaxpr
def solves_in(jaxpr: Jaxpr) -> list[About]:
    """Return what is known of each solve, in the order of `harvest`'s statuses."""
    return [about for equation in jaxpr.eqns for about in _solves_of(equation)]


def _scan(equation: JaxprEqn, body: Body, inputs: list[Array]) -> Harvest:
    """An input is scanned over, and an output stacked, if it has one axis more than the body's."""
    inner = body.jaxpr
    scanned = sum(a.aval != b.aval for a, b in zip(equation.invars, inner.invars))
    carried = sum(a.aval == b.aval for a, b in zip(equation.outvars, inner.outvars))
    fixed = len(inputs) - scanned - carried

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], Harvest]:
        found = harvest(body, [*inputs[:fixed], *carry, *row])
        return found.results[:carried], Harvest(found.results[carried:], found.statuses)

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, stacked = lax.scan(step, inputs[fixed:][:carried], inputs[fixed + carried :], **options)
    return Harvest([*last, *stacked.results], stacked.statuses)


def harvest(body: Body, arguments: Sequence[Array]) -> Harvest:
    """Run a program, and collect what passes its marks."""
    statuses = []

    def collect(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        if _is_mark(equation):
            found = Harvest(inputs, inputs)
        elif is_call(equation):
            found = harvest(body_of(equation), inputs)
        else:
            found = _scan(equation, body_of(equation), inputs)
        statuses.extend(found.statuses)
        return found.results

    results = interpret(body, arguments, lambda equation: bool(_solves_of(equation)), collect)
    return Harvest(results, statuses)
