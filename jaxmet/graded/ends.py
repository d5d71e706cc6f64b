"""The closures of one axis's two ends, from the generator along each of its lines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmet.graded.axis import Axis
from jaxmet.graded.closure import Closure, EndRows, at_fading_wall, at_infinity, outskirts
from jaxmet.model.sides import Side
from jaxmet.model.walls import Outskirts
from jaxmet.special.arrays import magnitude


class Lines(NamedTuple):
    """Arrays over (line, node, …)."""

    matrix: Array  # with a column for each wall
    jumping: Array  # the rates of jumping out, to the right and to the left
    source: Array
    killing: Array


class Closed(NamedTuple):
    """For the left end and the right one. Arrays are over (end, line, node)."""

    passing: Array  # the wall's column, which the next three replace
    to_wall: Array
    to_last: Array
    lost: Array
    outskirts: Outskirts


def needs_closing(axis: Axis, fading: bool) -> bool:
    return any(axis.spacing.infinite) or (fading and not all(axis.spacing.reflects))


def _one_end(axis: Axis, side: Side, lines: Lines, right: bool, fading: bool) -> Closed:
    order = slice(None, None, -1 if right else 1)
    matrix = lines.matrix[:, order, order]
    half = (matrix.shape[1] + 1) // 2
    jumping = lines.jumping[:, order, 0 if right else 1]
    fields = lines.source[:, order], lines.killing[:, order]
    rows = EndRows(matrix[:, :half, 1:-1], matrix[..., 0], jumping, *fields)
    if side.infinite[right]:
        closure = at_infinity(rows)
    elif fading and side.exits[right] and half > 4:
        offset = magnitude(side.b if right else side.a) / side.length
        closure = at_fading_wall(rows, axis.edges[order, 0 if right else 1] / 2, offset)
    else:
        nothing = jnp.zeros_like(rows.passing)
        closure = Closure(rows.passing, nothing, nothing, jnp.zeros(len(matrix), bool))
    s = (-axis.s if right else axis.s)[order]
    outer = outskirts(rows, closure, s, abs(axis.spacing.ends[right]))
    closed = Closed(rows.passing, closure.to_wall, closure.to_last, closure.lost, outer)
    return jax.tree.map(lambda part: part[..., order], closed)


def close_ends(axis: Axis, side: Side, lines: Lines, fading: bool) -> Closed:
    left, right = (_one_end(axis, side, lines, end, fading) for end in (False, True))
    return Closed(
        passing=jnp.stack([left.passing, right.passing]),
        to_wall=jnp.stack([left.to_wall, right.to_wall]),
        to_last=jnp.stack([left.to_last, right.to_last]),
        lost=jnp.stack([left.lost, right.lost]),
        outskirts=jax.tree.map(jnp.add, left.outskirts, right.outskirts),
    )


def closed_matrix(matrix: Array, closed: Closed) -> Array:
    """The matrix of a single line, with its ends closed. Its diagonal is left out of date."""
    to_wall, to_last = closed.to_wall[:, 0], closed.to_last[:, 0]
    between = matrix[:, 1:-1].at[:, 0].add(to_last[0]).at[:, -1].add(to_last[1])
    return jnp.concatenate([to_wall[0, :, None], between, to_wall[1, :, None]], 1)
