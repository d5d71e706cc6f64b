"""Read from a user's function what needs no numbers: its degree, its closure and its wrappers."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxmet.tracing.values import is_traced

_LINEAR = {"add", "add_any", "sub", "neg", "copy", "stop_gradient", "pvary", "concatenate", "stack"}

_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
# JAX has no interface that tells a derivative's `argnums`, but documents each in these words.
_DERIVATIVE = re.compile(
    r"(Gradient|Value and gradient|Jacobian) of .* with respect to positional argument\(s\) "
    r"([-\d, ()\[\]]+)\."
)


def _of_equation(equation: JaxprEqn, degrees: Sequence[float]) -> list[float]:
    """Return the degree of each output of an equation, from the degrees of its inputs."""
    name, parameters = equation.primitive.name, equation.params
    if name in ("jit", "pjit"):
        inner = parameters["jaxpr"]
        return _degrees(getattr(inner, "jaxpr", inner), degrees)
    degree = np.inf
    if not any(degrees) or name in _LINEAR:
        degree = max(degrees, default=0)
    elif name == "convert_element_type" and parameters["new_dtype"] == np.float64:
        degree = degrees[0]
    elif name == "mul" or (name == "div" and degrees[1] == 0):
        degree = sum(degrees)
    elif name == "square" or (name == "integer_pow" and parameters["y"] > 0):
        degree = degrees[0] * parameters.get("y", 2)
    return [degree] * len(equation.outvars)


def _degrees(jaxpr: Jaxpr, of_arguments: Sequence[float]) -> list[float]:
    """Return the degree of each output of a jaxpr, from the degrees of its arguments."""
    known: dict[Var, float] = dict(zip(jaxpr.invars, of_arguments))

    def read(atom: Var | Literal) -> float:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _of_equation(equation, [*map(read, equation.invars)])))
    return [*map(read, jaxpr.outvars)]


def polynomial_degree(function: Callable[[jax.Array], object]) -> float:
    """Return a bound on the degree of an elementwise function; ∞ if it may be no polynomial.

    Whatever it closes over counts as a constant, traced or not.
    """
    return max(_degrees(jax.make_jaxpr(function)(np.zeros(3)).jaxpr, [1]))


def tracers_in(function: Callable[..., object], *points: np.ndarray) -> list[jax.Array]:
    """Return the traced values that a function closes over."""
    try:
        constants = jax.make_jaxpr(lambda *x: function(*x))(*points).consts
    except (TypeError, ValueError):  # it is written in NumPy, so it cannot hold a tracer
        return []
    return list(filter(is_traced, constants))


class Derivative(NamedTuple):
    """JAX has wrapped such a derivative around a function."""

    with_value: bool
    positions: list[int]  # of the arguments that it differentiates by
    several: bool  # whether it returns a tuple


def derivatives_around(function: Callable[..., Any]) -> list[Derivative]:
    """Return the derivatives that JAX has wrapped around a function, outermost first."""
    found = []
    while (inner := getattr(function, "__wrapped__", None)) is not None:
        match = _DERIVATIVE.match(function.__doc__ or "")
        is_jacobian = getattr(getattr(function, "__code__", None), "co_name", "") == "jacfun"
        if match and (function.__doc__ != inner.__doc__ or is_jacobian):
            positions = [int(number) for number in re.findall(r"-?\d+", match[2])]
            found.append(Derivative(match[1].startswith("Value"), positions, match[2][0] in "(["))
        function = inner
    return found
