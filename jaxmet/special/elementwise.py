"""Derivatives of long elementwise formulas that are quick to compile.

Transposing a series gives each term a loop of its own, which repeats the other terms. Forward mode
gives the partial derivatives in one loop each, and then only a product is left to transpose.
"""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmet.special.arrays import Numbers, is_traced
from jaxmet.tracing.contexts import broadcasting, on_each_device


def elementwise(function: Callable[..., Numbers]) -> Callable[..., Numbers]:
    """For a function whose every entry depends on one entry of each argument, as they broadcast."""
    compiled = jax.jit(function)
    traced = jax.custom_jvp(compiled)

    def partial_derivative(arguments: tuple[Array, ...], number: int) -> Array:
        def along(moved: Array) -> Numbers:
            return compiled(*arguments[:number], moved, *arguments[number + 1 :])

        return jax.jvp(along, (arguments[number],), (jnp.ones_like(arguments[number]),))[1]

    def rule(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Numbers, Array]:
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        value = traced(*arguments)
        terms = (partial_derivative(arguments, i) * changes[i] for i in moving)
        return value, sum(terms, jnp.zeros_like(value))

    traced.defjvp(broadcasting(rule), symbolic_zeros=True)
    on_devices = on_each_device(traced)

    @wraps(function)
    def call(*arguments: Numbers) -> Numbers:
        return on_devices(*arguments) if is_traced(arguments) else function(*arguments)

    return call
