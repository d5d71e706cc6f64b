"""Evaluate a function at many times, and keep the work and the numbers that do not change once."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxmet.tracing.eager import in_pieces
from jaxmet.tracing.jaxprs import Value, as_body, inlined
from jaxmet.tracing.programs import closure_of, merged, partition, traced_part
from jaxmet.tracing.pytree import pytree
from jaxmet.tracing.values import Numbers, array_module, in_numpy, is_traced, with_known_values

Tree = TypeVar("Tree")
Changes = list[Numbers | None]  # for each leaf of a tree: its new value, or None if it has none


@pytree
class Series(Generic[Tree]):
    """These trees of one structure differ in some leaves, which have further axes in front."""

    first: Tree
    changes: Changes

    def with_changes(self, changes: Changes) -> Tree:
        """Return the tree with these leaves: all of `changes`, or one row of them."""
        leaves, structure = jax.tree.flatten(self.first)
        return jax.tree.unflatten(
            structure, [a if b is None else b for a, b in zip(leaves, changes)]
        )

    def stacked(self, count: int) -> Tree:
        """Return the tree in which every leaf has the axis of all `count` rows."""
        rows = (
            array_module(leaf).broadcast_to(leaf, (count, *np.shape(leaf))) if new is None else new
            for leaf, new in zip(jax.tree.leaves(self.first), self.changes)
        )
        return self.with_changes(list(rows))


def _by_loop(function: Callable[..., Tree], arrays: Sequence[Numbers]) -> Series[Tree]:
    """Call the function on each distinct row, and stack the leaves that differ."""
    found: dict[tuple[bytes, ...], Tree] = {}  # padding repeats its rows

    def once(*row: Numbers) -> Tree:
        key = tuple(np.asarray(part).tobytes() for part in row)
        if key not in found:
            found[key] = in_numpy(with_known_values(function, *row))
        return found[key]

    rows = list(map(once, *arrays))

    def stack(*leaves: Numbers) -> Numbers | None:
        xp, first = array_module(leaves), leaves[0]
        if all(leaf is first or (xp is np and np.array_equal(leaf, first)) for leaf in leaves):
            return None
        return xp.stack(xp.broadcast_arrays(*leaves))

    columns = zip(*map(jax.tree.leaves, rows), strict=True)
    return Series(rows[0], [stack(*column) for column in columns])


def _by_vmap(function: Callable[..., Tree], arrays: Sequence[Numbers]) -> Series[Tree]:
    """Trace the function once, and map only the part that its arguments reach."""
    first_row = (array[0] for array in arrays)
    (program, constants), known = traced_part(function, *first_row)  # type: ignore[arg-type]
    varies = program.depends_on([False] * len(constants) + [True] * len(arrays))
    at_row = jax.vmap(lambda *row: partition(program(*constants, *row), varies), out_axes=(0, None))
    mapped, shared = in_numpy(in_pieces(lambda: at_row(*map(jnp.asarray, arrays))))
    first = known.with_traced(merged(varies, [leaf[0] for leaf in mapped], shared))
    changes = merged(varies, mapped, [None] * len(shared))
    return Series(first, merged(known.is_traced, changes, [None] * len(known.values)))


def series(function: Callable[..., Tree], *arrays: Numbers, is_light: bool = False) -> Series[Tree]:
    """Evaluate function(a[i], b[i], …) for each i: by `vmap` if anything is traced, else in a loop.

    The loop compiles nothing, and also serves a function that JAX cannot trace. One that `is_light`
    compiles sooner than the loop would run, and is always mapped if it can be.
    """
    if is_traced(arrays):
        return _by_vmap(function, arrays)
    if is_light or is_traced(with_known_values(function, *(array[0] for array in arrays))):
        with suppress(ValueError, TypeError):
            return _by_vmap(function, arrays)
    return _by_loop(function, arrays)


def _is_jit(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("jit", "pjit")


def hoisted(function: Callable[[Any], Tree], like: object) -> Callable[[Any], Tree]:
    """Do now all of a function's work that its argument does not enter, and return the rest.

    XLA does not move such work out of nested loops and branches.
    """
    leaves, structure = jax.tree.flatten(like)

    def of_leaves(*values: Value) -> Tree:
        return function(jax.tree.unflatten(structure, values))

    nested, shapes = jax.make_jaxpr(of_leaves, (), None, True)(*leaves)
    flat = jax.make_jaxpr(lambda *values: inlined(as_body(nested), values, _is_jit))(*leaves)
    program, constants = closure_of(as_body(flat))
    fixed_inputs, inputs = program.inputs[: len(constants)], program.inputs[len(constants) :]
    reached: set[Var] = set(inputs)
    is_late = []
    for equation in program.jaxpr.eqns:
        is_late.append(not reached.isdisjoint(equation.invars))
        reached.update(equation.outvars if is_late[-1] else ())
    late, early = partition(program.jaxpr.eqns, is_late)
    used = dict.fromkeys([*(var for equation in late for var in equation.invars), *program.outputs])
    between = [var for var in used if var not in reached]
    done = program.part(fixed_inputs, early, between)(*constants)
    rest = program.part([*between, *inputs], late, program.outputs)
    results = jax.tree.structure(shapes)
    return lambda argument: jax.tree.unflatten(results, rest(*done, *jax.tree.leaves(argument)))
