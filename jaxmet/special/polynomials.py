"""Whether a function is a polynomial, read from its operations and not from its values."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_LINEAR = {"add", "add_any", "sub", "neg", "copy", "stop_gradient", "pvary", "concatenate", "stack"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose"}


def _of_equation(equation: JaxprEqn, degrees: Sequence[float]) -> list[float]:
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
