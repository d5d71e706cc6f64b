"""The programs that JAX's transformations make of a program. Each is traced once."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmet.tracing.jaxprs import Body, Value
from jaxmet.tracing.programs import (
    Closure,
    Program,
    closure_of,
    merged,
    partition,
    shape_of,
    traced,
    vmapped,
)

Flags = tuple[bool, ...]
_MOST_KEPT = 64


class Sparse(NamedTuple):
    """A linear map, of which only the outputs that may differ from zero are computed."""

    closure: Closure
    is_nonzero: list[bool]


class Linearised(NamedTuple):
    forward: Closure  # it returns the outputs, and then the constants of the linear map
    linear: Program
    is_nonzero: list[bool]  # for each output's change


class Mapped(NamedTuple):
    closure: Closure
    is_batched: list[bool]  # for each output


def _sparse(closure: Closure, linear_inputs: int) -> Sparse:
    """The map is linear in so many of its last inputs."""
    program = closure.program
    is_nonzero = program.depends_on(
        [False] * (len(program.inputs) - linear_inputs) + [True] * linear_inputs
    )
    kept = program.part(
        program.inputs, program.jaxpr.eqns, partition(program.outputs, is_nonzero)[0]
    )
    return Sparse(closure_of(Body(kept.jaxpr, closure.constants)), is_nonzero)


@lru_cache(_MOST_KEPT)
def linearised(program: Program, is_moving: Flags) -> Linearised:
    """Split a program's derivative in the moving inputs into its values and a linear map."""
    is_real = [jnp.issubdtype(shape_of(var).dtype, jnp.inexact) for var in program.outputs]
    found: list[tuple[Program, list[bool]]] = []

    def forward(*inputs: Value) -> list[Value]:
        moving, fixed = partition(inputs, is_moving)

        def of_moving(*values: Value) -> tuple[list[Value], list[Value]]:
            return partition(program(*merged(is_moving, values, fixed)), is_real)

        real, linear, discrete = jax.linearize(of_moving, *moving, has_aux=True)
        closure, is_nonzero = _sparse(traced(linear, *moving), len(moving))
        found.append((closure.program, merged(is_real, is_nonzero, [False] * len(discrete))))
        return [*merged(is_real, real, discrete), *closure.constants]

    return Linearised(traced(forward, *program.shapes), *found[0])


@lru_cache(_MOST_KEPT)
def transposed(program: Program, is_linear: Flags, is_given: Flags) -> Sparse:
    """Return the transpose, as a function of the other inputs and then the given cotangents."""
    linear_shapes, other_shapes = partition(program.shapes, is_linear)
    cotangent_shapes = [shape_of(var) for var in partition(program.outputs, is_given)[0]]

    def transpose(*values: Value) -> Sequence[Value]:
        others, cotangents = values[: len(other_shapes)], values[len(other_shapes) :]

        def linear(*inputs: Value) -> list[Value]:
            return partition(program(*merged(is_linear, inputs, others)), is_given)[0]

        return jax.linear_transpose(linear, *linear_shapes)(list(cotangents))

    return _sparse(traced(transpose, *other_shapes, *cotangent_shapes), len(cotangent_shapes))


@lru_cache(_MOST_KEPT)
def mapped(program: Program, is_batched: Flags, size: int) -> Mapped:
    """Return the program for inputs that have an axis of this size in front, or not."""
    varies: list[bool] = []

    def on_batch(*inputs: Value) -> list[Value]:
        batched, shared = vmapped(program, is_batched, varies)(*inputs)
        return merged(varies, batched, shared)

    shapes = [shape_of(var, *[size] * own) for var, own in zip(program.inputs, is_batched)]
    return Mapped(traced(on_batch, *shapes), varies)
