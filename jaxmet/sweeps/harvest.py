"""Reading each solve's status out of a traced function, through the user's own `jit` and loops."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxmet.solver.status import MARK, About, read_about

# Primitives that only call a program. All derivatives have been taken by now.
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2", "custom_jvp_call"}
_CALLS |= {"custom_vjp_call"}


class Harvest(NamedTuple):
    results: list[Array]
    statuses: list[Array]  # packed; a loop or an inner `vmap` gives leading axes


class _Program(NamedTuple):
    jaxpr: Jaxpr
    constants: Sequence[Array]


def _is_mark(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "name" and equation.params["name"].startswith(MARK)


def _body(equation: JaxprEqn) -> _Program | None:
    """Of a call or a `scan`. In a `while_loop` or a `cond`, a solve is seen only by its NaN."""
    if equation.primitive.name not in _CALLS | {"scan"}:
        return None
    body = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
    return _Program(getattr(body, "jaxpr", body), getattr(body, "consts", ()))


def _marks(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        if _is_mark(equation):
            yield equation
        elif (body := _body(equation)) is not None:
            yield from _marks(body.jaxpr.eqns)


def solves_in(jaxpr: Jaxpr) -> list[About]:
    """In the order of `harvest`'s statuses."""
    return [read_about(mark.params["name"]) for mark in _marks(jaxpr.eqns)]


def _scan(equation: JaxprEqn, body: _Program, inputs: list[Array]) -> Harvest:
    """An input is scanned over, and an output stacked, if it has one axis more than the body's."""
    inner = body.jaxpr
    scanned = sum(a.aval != b.aval for a, b in zip(equation.invars, inner.invars))
    carried = sum(a.aval == b.aval for a, b in zip(equation.outvars, inner.outvars))
    fixed = len(inputs) - scanned - carried

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], Harvest]:
        found = harvest(inner, body.constants, [*inputs[:fixed], *carry, *row])
        return found.results[:carried], Harvest(found.results[carried:], found.statuses)

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, stacked = lax.scan(step, inputs[fixed:][:carried], inputs[fixed + carried :], **options)
    return Harvest([*last, *stacked.results], stacked.statuses)


def harvest(jaxpr: Jaxpr, constants: Sequence[Array], arguments: Sequence[Array]) -> Harvest:
    """Run a program, and collect what passes its marks."""
    known: dict[Var, Array] = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments]))
    statuses = []

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else known[atom]

    def run_plainly(equations: list[JaxprEqn]) -> None:
        defined = [var for equation in equations for var in equation.outvars]
        part = jaxpr.replace(constvars=list(known), invars=[], eqns=equations, outvars=defined)
        known.update(zip(defined, jax.core.eval_jaxpr(part, list(known.values()))))

    for marked, equations in groupby(jaxpr.eqns, lambda own: any(_marks([own]))):
        if not marked:
            run_plainly(list(equations))
            continue
        for equation in equations:
            inputs, body = [read(atom) for atom in equation.invars], _body(equation)
            if body is None:
                found = Harvest(inputs, inputs)
            elif equation.primitive.name == "scan":
                found = _scan(equation, body, inputs)
            else:
                found = harvest(body.jaxpr, body.constants, inputs)
            known.update(zip(equation.outvars, found.results))
            statuses += found.statuses
    return Harvest([read(atom) for atom in jaxpr.outvars], statuses)
