"""Read from a user's function what needs no numbers: its degree, steps, closure and wrappers."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxmet.tracing.contexts import varying, varying_axes
from jaxmet.tracing.jaxprs import Body, Value, body_of, interpret, is_call
from jaxmet.tracing.programs import traced
from jaxmet.tracing.values import Numbers, is_traced

_LINEAR = {"add", "add_any", "sub", "neg", "copy", "stop_gradient", "pvary", "concatenate", "stack"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "reduce_sum"}
# For each operation that steps, a function of its inputs that changes its sign there.
_SWITCHES: dict[str, Callable[..., jax.Array]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge"), jnp.subtract),
    **dict.fromkeys(("floor", "ceil"), lambda x: jnp.sin(np.pi * x)),
    "round": lambda x: jnp.cos(np.pi * x),
    "rem": lambda x, y: jnp.sin(np.pi * x / y),
    "sign": jnp.asarray,
}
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


def _switches(body: Body, arguments: Sequence[Value], found: list[jax.Array]) -> list[Value]:
    """Run a jaxpr, and add to `found` the differences whose signs it tests."""

    def run(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        if is_call(equation):
            return _switches(body_of(equation), inputs, found)
        if jnp.issubdtype(jnp.result_type(inputs[0]), jnp.floating):
            found.append(jnp.ravel(_SWITCHES[equation.primitive.name](*inputs)))
        return [equation.primitive.bind(*inputs, **equation.params)]

    return interpret(body, arguments, lambda e: is_call(e) or e.primitive.name in _SWITCHES, run)


def following_steps(function: Callable[[Value], Value], x: Numbers, within: float) -> Numbers:
    """Return x, with the derivative of the function's step at each x that has one.

    A step lies where a difference whose sign the function tests is 0, so Newton's method on that
    difference follows it. `within` is the relative distance up to which a step counts as at x.
    """
    points = varying(jnp.ravel(x), varying_axes(x, tracers_in(function, np.ones(1))))
    try:
        program, constants = traced(lambda point: [function(point)], points[:1])  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it takes only NumPy's points
        return x

    def differences(point: jax.Array) -> jax.Array:
        """Return every difference whose sign the function tests at a point."""
        found = [jnp.ones(1)]
        _switches(Body(program.jaxpr, [*constants, point[None]]), [], found)
        return jnp.concatenate(found)

    def followed(point: jax.Array) -> jax.Array:
        """Return the point, with the derivative of the root of a difference that is 0 there."""
        around = point * (1 + within * np.array([-1, 0, 1]))
        before, level, after = jax.lax.stop_gradient(jax.vmap(differences)(around))
        is_crossed = (jnp.sign(before) != jnp.sign(after)) & jnp.isfinite(before - after)
        chosen, is_step, moved = is_crossed.argmax(), is_crossed.any(), point
        for _ in range(2):  # two steps carry the second derivatives too
            value, slope = jax.jvp(differences, (moved,), (jnp.ones_like(moved),))
            usable = is_step & (slope[chosen] != 0)
            change = jnp.where(usable, value[chosen] - level[chosen], 0)
            moved -= change / jnp.where(usable, slope[chosen], 1)
        return moved

    if not any(map(is_traced, constants)) or jax.eval_shape(differences, points[0]).size == 1:
        return x
    return jax.vmap(followed)(points).reshape(x.shape)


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
