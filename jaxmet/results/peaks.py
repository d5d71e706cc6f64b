"""Where an answer is largest: at its best node, and then between nodes by Newton's method."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.results.evaluation import Evaluator
from jaxmet.special.arrays import Numbers
from jaxmet.special.singular import nan_unless
from jaxmet.tracing.stages import stage

_STEPS = 6


def _solve_small(matrix: Array, b: Array) -> Array:
    """By Gauss and Jordan, for a definite matrix of a few rows."""
    rows = jnp.column_stack([matrix, b])
    for k in range(len(b)):
        pivot = rows[k] / rows[k, k]
        rows = (rows - jnp.outer(rows[:, k], pivot)).at[k].set(pivot)
    return rows[:, -1]


def _peak(evaluator: Evaluator, nodes: list[Numbers], row: Array) -> Array:
    """Of an interpolant with one time or mode. `row` holds its values at the `nodes`."""
    sides = evaluator.frame.sides
    best = jnp.unravel_index(row.argmax(), row.shape)
    before, at, after = (
        jnp.stack([x[jnp.clip(own + step, 0, len(x) - 1)] for x, own in zip(nodes, best)])
        for step in (-1, 0, 1)
    )
    span, size = after - before, lax.stop_gradient(abs(row).max()) + 1e-300
    is_first, is_last = before == at, after == at
    is_free = ~is_first & ~is_last
    own = evaluator.interpolant.with_values(lambda values: values / size)

    def height(offset: Array) -> Array:
        value = own([side.locate(x) for side, x in zip(sides, at + span * offset)])
        return (value**2).sum() if evaluator.is_complex else value

    def climb(_: Array, offset: Array) -> Array:
        slope = jnp.where(is_free, jax.grad(height)(offset), 0)
        bend = jnp.where(is_free[:, None] & is_free, jax.hessian(height)(offset), -jnp.eye(len(at)))
        # A plateau has no peak to find.
        is_peak = (jnp.diag(bend) < -1e-11).all()
        step = -_solve_small(jnp.where(is_peak, bend, -jnp.eye(len(at))), slope)
        is_uphill = is_peak & (step @ slope >= 0)
        moved = offset + jnp.where(is_uphill, step, 0)
        return jnp.clip(moved, (before - at) / span, (after - at) / span)

    place = at + span * lax.fori_loop(0, _STEPS, climb, jnp.zeros(len(at)))
    if evaluator.radial:
        return place
    lower, upper = (jnp.stack(ends[: len(at)]) for ends in zip(*((own.a, own.b) for own in sides)))
    return jnp.where(is_first, lower, jnp.where(is_last, upper, place))


def _row(evaluator: Evaluator, number: Array, values: Array) -> Array:
    table = evaluator.timetable
    if table is not None:
        return jnp.tensordot(table.weights[number], values[table.rows[number]], 1)
    return values[:, number] if evaluator.is_complex else values[number]


@stage
def argmax(evaluator: Evaluator, ok: Array, nodes: list[Numbers], u: Array) -> list[Array]:
    """One array for each axis, over u's leading axes. An outermost node stands for its end."""
    leading = u.shape[: u.ndim - len(nodes)]
    rows = (abs(u) if evaluator.is_complex else u).reshape(-1, *u.shape[len(leading) :])

    def one(own: tuple[Array, Array]) -> Array:
        row, number = own
        interpolant = evaluator.interpolant
        if leading:
            interpolant = interpolant.with_values(partial(_row, evaluator, number))
        return _peak(replace(evaluator, interpolant=interpolant), nodes, row)

    places = lax.map(one, (lax.stop_gradient(rows), np.arange(len(rows))))
    return [nan_unless(ok, own.reshape(leading), evaluator.causes) for own in places.T]
