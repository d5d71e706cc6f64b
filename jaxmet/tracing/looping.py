"""Write loops that suit the platform: one point at a time on a CPU, and batches elsewhere.

The choice waits until the program is lowered, so only the form that will run is ever traced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, mlir
from jax.tree_util import PyTreeDef

from jaxmet.tracing.contexts import broadcasting, define_vmap
from jaxmet.tracing.jaxprs import Value
from jaxmet.tracing.programs import merged, partition

Result = TypeVar("Result")
Flat = Callable[..., list[Value]]

_looped = Primitive("jaxmet_looped")
_looped.multiple_results = True
State = TypeVar("State")


class _Axis(NamedTuple):
    """One `vmap` has put this axis in front of the arrays."""

    size: int
    is_batched: tuple[bool, ...]  # for each input


@dataclass(frozen=True)
class _OnCpu:
    function: Callable[..., Any] = field(repr=False)  # the jaxpr beside it says which one it is
    arguments: PyTreeDef


def looped_on_cpu(
    function: Callable[..., Result], on_cpu: Callable[..., Result] | None = None
) -> Callable[..., Result]:
    """Wrap a function of arrays, so that on a CPU its `vmap` is a loop.

    `on_cpu` is an equal function that suits a CPU better.
    """
    traced = jax.jit(function)
    for_cpu = None if on_cpu is None else jax.jit(broadcasting(on_cpu))  # it is traced later

    @jax.jit
    def looped(*arguments: Any) -> Result:
        jaxpr, shapes = jax.make_jaxpr(traced, return_shape=True)(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        choice = None if for_cpu is None else _OnCpu(for_cpu, structure)
        results = _looped.bind(*leaves, jaxpr=jaxpr, on_cpu=choice, axes=())
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return looped


def _in_a_loop(function: Flat, axis: _Axis, *values: Value) -> list[Value]:
    """Apply a function to each row of the batched values in turn, with the shared ones."""
    batched, shared = partition(values, axis.is_batched)
    return lax.map(lambda row: function(*merged(axis.is_batched, row, shared)), batched)


def _for_cpu(
    *values: Value, jaxpr: Any, on_cpu: _OnCpu | None, axes: Sequence[_Axis]
) -> list[Value]:
    """Run the function at each point in turn, with one loop for each `vmap`."""

    def at_point(*leaves: Value) -> list[Value]:
        if on_cpu is None:
            return jaxpr_as_fun(jaxpr)(*leaves)
        return jax.tree.leaves(on_cpu.function(*on_cpu.arguments.unflatten(leaves)))

    function: Flat = at_point
    for axis in axes:
        function = partial(_in_a_loop, function, axis)
    return function(*values)


def _for_others(
    *values: Value, jaxpr: Any, on_cpu: _OnCpu | None, axes: Sequence[_Axis]
) -> list[Value]:
    """Run the function under one `vmap` for each axis, as suits an accelerator."""
    function = jaxpr_as_fun(jaxpr)
    for axis in axes:
        function = jax.vmap(function, [0 if varies else None for varies in axis.is_batched])
    return function(*values)


def _output_types(
    *_: Value, jaxpr: Any, on_cpu: _OnCpu | None, axes: Sequence[_Axis]
) -> list[Value]:
    leading, avals = [axis.size for axis in reversed(axes)], list[Value](jaxpr.out_avals)
    return [jax.core.ShapedArray((*leading, *aval.shape), aval.dtype) for aval in avals]


def _batching_rule(
    values: Sequence[Value], places: Sequence[int | None], *, axes: Sequence[_Axis], **rest: Any
) -> tuple[list[Value], list[int]]:
    """Apply `vmap` by noting one more axis. The platform later decides how it is run."""
    values = [jax.numpy.moveaxis(x, place, 0) if place else x for x, place in zip(values, places)]
    is_batched = tuple(place is not None for place in places)
    axis = _Axis(len(values[is_batched.index(True)]), is_batched)
    results = _looped.bind(*values, axes=(*axes, axis), **rest)
    return results, [0] * len(results)


def _jvp_rule(
    values: Sequence[Value], changes: Sequence[Value], **parameters: Any
) -> tuple[list[Value], list[Value]]:
    changes = [ad.instantiate_zeros(change) for change in changes]
    return jax.jvp(partial(_for_cpu, **parameters), list(values), changes)


_looped.def_impl(_for_cpu)
_looped.def_abstract_eval(_output_types)
mlir.register_lowering(_looped, mlir.lower_fun(_for_cpu), platform="cpu")
mlir.register_lowering(_looped, mlir.lower_fun(_for_others))
define_vmap(_looped, _batching_rule)
ad.primitive_jvps[_looped] = _jvp_rule


_in_batch = Primitive("jaxmet_in_batch")  # the identity, until `vmap` makes it a logical or
_in_batch.def_impl(lambda condition: condition)
_in_batch.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_in_batch, lambda context, condition: [condition])
define_vmap(_in_batch, lambda values, axes: (_in_batch.bind(values[0].any(axes[0])), None))


def anywhere_in_batch(condition: Array) -> Array:
    """Return whether a condition holds at any point of the enclosing `vmap`s.

    A `cond` on that stays a branch, where one on each point's own condition would run both sides.
    """
    return _in_batch.bind(condition)


def map_in_batches(function: Callable[..., Result], items: object, at_once: int) -> Result:
    """Map over the first axis: one by one on a CPU, to stay in its cache; else in batches."""
    batched = partial(lax.map, function, batch_size=at_once)
    return lax.platform_dependent(items, cpu=partial(lax.map, function), default=batched)


def while_in_rounds(
    goes_on: Callable[[State], Array], step: Callable[[State], State], state: State, steps: int
) -> State:
    """Return what `lax.while_loop` does, with one test for so many steps."""

    def step_if_needed(_: Array, now: State) -> State:
        return jax.tree.map(partial(jnp.where, goes_on(now)), step(now), now)

    return lax.while_loop(goes_on, partial(lax.fori_loop, 0, steps, step_if_needed), state)
