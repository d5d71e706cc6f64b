"""Arrays that are NumPy's while their values are concrete, and JAX's once they are traced."""

from collections.abc import Callable, Sequence
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax.typing import ArrayLike

from jaxmet.tracing.contexts import varying, varying_axes
from jaxmet.tracing.stages import stage

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
State = TypeVar("State")
Numbers = jax.Array | np.ndarray
Points = tuple[Numbers, ...]  # one array a coordinate, all of one shape
_CONCRETE = {np.ndarray, np.float64, np.bool_, float, int, bool}
_leaves = jax.tree_util.default_registry.flatten


def is_traced(tree: object) -> bool:
    """Whether anything in it belongs to `jit`, `vmap` or `grad`."""
    kinds = set(map(type, _leaves(tree)[0])) - _CONCRETE  # a call asks this hundreds of times
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def peek(value: ArrayLike) -> Numbers:
    """The NumPy value where it is known, as in a plain call and under `grad`; else the tracer."""
    if isinstance(value, jax.core.Tracer):
        known = value.to_concrete_value()
        return value if known is None else np.asarray(known)
    return np.asarray(value)


def is_known(tree: object) -> bool:
    """Whether `peek` gives the value of everything in it."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return all(tracer.to_concrete_value() is not None for tracer in tracers)


def array_module(*trees: object) -> ModuleType:
    """NumPy, which compiles nothing, unless something is traced."""
    return jnp if is_traced(trees) else np


def special_module(*trees: object) -> ModuleType:
    """The special functions that go with `array_module`."""
    return jax.scipy.special if is_traced(trees) else scipy.special


def jit_if_traced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that is written with `array_module`: concrete arguments run in NumPy.

    Assembly is hundreds of small operations, which take seconds to compile and a moment to run.
    """
    compiled = stage(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if is_traced((arguments, keywords)):
            return compiled(*arguments, **keywords)
        with np.errstate(all="ignore"):  # branches that `where` discards may overflow
            return function(*as_numpy(arguments), **keywords)

    return call


def barrier(tree: State) -> State:
    """Keeps XLA from rewriting across this point."""
    return jax.lax.optimization_barrier(tree) if is_traced(tree) else tree


def without_derivatives(tree: State) -> State:
    """`stop_gradient`, which leaves NumPy's arrays as they are."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def as_numpy(tree: State) -> State:
    """Return the tree with NumPy arrays for the leaves whose values are known."""
    leaves, structure = _leaves(tree)
    if all(type(leaf) is np.ndarray for leaf in leaves):
        return tree
    return structure.unflatten(map(peek, leaves))


def magnitude(values: Numbers | float) -> Numbers:
    """`abs`, whose result a type checker cannot name for either kind of array."""
    return array_module(values).abs(values)


def with_zeros(values: Numbers, before: int, after: int) -> Numbers:
    """Pad the last axis with zeros. NumPy's `pad` takes ten times as long on a small array."""
    if is_traced(values):
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])
    padded = np.zeros((*values.shape[:-1], before + values.shape[-1] + after), values.dtype)
    padded[..., before : before + values.shape[-1]] = values
    return padded


def along(values: Numbers, axis: int, dim: int) -> Numbers:
    """A 1D array, shaped to broadcast along one of `dim` axes."""
    return values.reshape([-1 if other == axis else 1 for other in range(dim)])


def mesh(axes: Sequence[Numbers]) -> Points:
    """The outer grid of 1D arrays."""
    shape = [len(axis) for axis in axes]
    columns = (along(x, axis, len(axes)) for axis, x in enumerate(axes))
    return tuple(array_module(column).broadcast_to(column, shape) for column in columns)


def distance_from_origin(points: Points) -> Numbers:
    """|x|, with slope 0 at the origin."""
    xp = array_module(points)
    square = sum(x * x for x in points)
    return xp.where(square == 0, 0.0, xp.sqrt(xp.where(square == 0, 1.0, square)))


def _as_carried(step: Callable[[State], State], state: State) -> State:
    """Under `shard_map`, a loop's state must differ between devices as its steps make it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    return varying(state, varying_axes(state, step(state)))


def repeat(step: Callable[[State], State], state: State, count: int) -> State:
    """A loop in Python, unless the state is traced."""
    if is_traced(state):
        return jax.lax.fori_loop(0, count, lambda _, own: step(own), _as_carried(step, state))
    for _ in range(count):
        state = step(state)
    return state


def repeat_while(
    goes_on: Callable[[State], ArrayLike], step: Callable[[State], State], state: State, most: int
) -> State:
    """Take steps while `goes_on` holds, up to `most`. The loop is Python's unless it is traced."""
    if is_traced(state):
        return jax.lax.while_loop(
            lambda now: jnp.logical_and(goes_on(now[0]), now[1] < most),
            lambda now: (step(now[0]), now[1] + 1),
            (_as_carried(step, state), 0),
        )[0]
    for _ in range(most):
        if not goes_on(state):
            break
        state = step(state)
    return state


def joined(trees: Sequence[State], axis: int = 0) -> State:
    """Concatenate arrays, or records of arrays field by field."""
    return jax.tree.map(lambda *parts: array_module(parts).concatenate(parts, axis), *trees)


def largest(values: Numbers, count: int) -> Numbers:
    """Return the indices of the largest values, in order, as single precision ranks them.

    XLA selects far faster in that precision. Of equal values the first comes first.
    """
    if is_traced(values):
        return jax.lax.top_k(values.astype(np.float32), count)[1]
    return np.argsort(-values.astype(np.float32), kind="stable")[:count]


def placed(values: Numbers, indices: tuple[Numbers, ...], shape: tuple[int, ...]) -> Numbers:
    """Zeros, with these values at these distinct places."""
    if is_traced((values, indices)):
        return jnp.zeros(shape).at[indices].set(values)
    result = np.zeros(shape)
    result[indices] = values
    return result


def row_product(rows: Numbers, matrix: Numbers) -> Numbers:
    """rows @ matrix, for many short rows.

    XLA wants one flat product. In NumPy that wakes BLAS's threads, which then spin on the cores
    that the solve needs.
    """
    if is_traced((rows, matrix)):
        return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], -1)
    return (rows[..., None, :] @ np.ascontiguousarray(matrix))[..., 0, :]
