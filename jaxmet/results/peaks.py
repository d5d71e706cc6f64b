"""Find where an answer is largest: at its best node, and then between nodes by Newton's method."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.results.evaluation import Evaluator
from jaxmet.tracing.derivatives import nan_unless
from jaxmet.tracing.stages import stage
from jaxmet.tracing.values import Numbers

_STEPS = 6


def _solve_small(matrix: Array, b: Array) -> Array:
    """Solve with a definite matrix of a few rows, by Gauss–Jordan elimination."""
    rows = jnp.column_stack([matrix, b])
    for k in range(len(b)):
        pivot = rows[k] / rows[k, k]
        rows = (rows - jnp.outer(rows[:, k], pivot)).at[k].set(pivot)
    return rows[:, -1]


def _peak(evaluator: Evaluator, nodes: list[Numbers], row: Array) -> Array:
    """Return the peak of an interpolant of one time or mode, with the values `row` at the nodes."""
    sides = evaluator.frame.sides
    best = jnp.unravel_index(row.argmax(), row.shape)

    def neighbour(step: int) -> Array:
        return jnp.stack([x[jnp.clip(j + step, 0, len(x) - 1)] for x, j in zip(nodes, best)])

    before, at, after = map(neighbour, (-1, 0, 1))
    span, size = after - before, lax.stop_gradient(abs(row).max()) + 1e-300
    is_first, is_last = before == at, after == at
    is_free = ~is_first & ~is_last
    scaled = evaluator.interpolant.with_values(lambda values: values / size)

    def height(offset: Array) -> Array:
        """Return the scaled u, or |u|² if it is complex, at an offset from the best node."""
        value = scaled([side.locate(x) for side, x in zip(sides, at + span * offset)])
        return (value**2).sum() if evaluator.is_complex else value

    def climb(_: Array, offset: Array) -> Array:
        """Take one Newton step uphill, no farther than the neighbouring nodes."""
        slope = jnp.where(is_free, jax.grad(height)(offset), 0)
        bend = jnp.where(is_free[:, None] & is_free, jax.hessian(height)(offset), -jnp.eye(len(at)))
        # A flat top has no peak to find.
        is_peak = (jnp.diag(bend) < -1e-11).all()
        step = -_solve_small(jnp.where(is_peak, bend, -jnp.eye(len(at))), slope)
        is_uphill = is_peak & (step @ slope >= 0)
        moved = offset + jnp.where(is_uphill, step, 0)
        return jnp.clip(moved, (before - at) / span, (after - at) / span)

    place = at + span * lax.fori_loop(0, _STEPS, climb, jnp.zeros(len(at)))
    if evaluator.radial:
        return place
    lower = jnp.stack([side.a for side in sides[: len(at)]])
    upper = jnp.stack([side.b for side in sides[: len(at)]])
    return jnp.where(is_first, lower, jnp.where(is_last, upper, place))


def _row(evaluator: Evaluator, number: Array, values: Array) -> Array:
    """Return the values of one requested time or one mode."""
    table = evaluator.timetable
    if table is not None:
        return jnp.tensordot(table.weights[number], values[table.rows[number]], 1)
    return values[:, number] if evaluator.is_complex else values[number]


@stage
def argmax(evaluator: Evaluator, ok: Array, nodes: list[Numbers], u: Array) -> list[Array]:
    """Return each coordinate of the peaks, over u's leading axes.

    A peak at an outermost node is put at that end of the side.
    """
    leading = u.shape[: u.ndim - len(nodes)]
    rows = (abs(u) if evaluator.is_complex else u).reshape(-1, *u.shape[len(leading) :])

    def one(item: tuple[Array, Array]) -> Array:
        row, number = item
        interpolant = evaluator.interpolant
        if leading:
            interpolant = interpolant.with_values(partial(_row, evaluator, number))
        return _peak(replace(evaluator, interpolant=interpolant), nodes, row)

    places = lax.map(one, (lax.stop_gradient(rows), np.arange(len(rows))))
    return [nan_unless(ok, x.reshape(leading), evaluator.dependence) for x in places.T]
