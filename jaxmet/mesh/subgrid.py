"""Points between the nodes of one axis, and a quadrature on them that is third order at a step.

Arrays are over (cell, point). A cell's first and last points are its two nodes, and the points are
equally spaced in the nodes' index.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmet.mesh.lines import frozen
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    is_traced,
    jit_if_traced,
    magnitude,
    repeat_while,
)
from jaxmet.special.stencils import BIASED, lagrange_weights

_STEPS_IN_CELL = 2  # both edges of a band
_SECTIONS = np.linspace(-0.01, 1.01, 9)  # with a margin, or rounding may lose a step at an end
_ROUNDS = 8  # 8⁸ makes a step's share of the error smaller than the rule's own


@cache
def cardinal_functions(parts: int, stencil: range = BIASED) -> np.ndarray:
    """Return the interpolation weights in one cell, over (point, node of the stencil)."""
    return np.asarray(lagrange_weights(np.arange(parts + 1) / parts, stencil))


def stencil_nodes(n: int, stencil: range = BIASED) -> np.ndarray:
    """Return each cell's nodes. Next to an end, where the stencil is not whole, some repeat."""
    return np.clip(np.arange(n - 1)[:, None] + np.array(stencil), 0, n - 1)


def has_whole_stencil(n: int, stencil: range = BIASED) -> np.ndarray:
    cells = np.arange(n - 1)
    return (cells + stencil[0] >= 0) & (cells + stencil[-1] < n)


def interpolated(values: Numbers, parts: int, stencil: range = BIASED) -> Numbers:
    """Interpolate along the last axis, which becomes (cell, point); next to an end, linearly."""
    xp, n = array_module(values), values.shape[-1]
    lower, upper = values[..., :-1, None], values[..., 1:, None]
    linear = np.arange(parts + 1) / parts * (np.array(stencil) == 1)[:, None]
    high_order = cardinal_functions(parts, stencil).T
    rises = values[..., stencil_nodes(n, stencil)] - lower
    is_whole = has_whole_stencil(n, stencil)[:, None]
    both = xp.concatenate([xp.where(is_whole, rises, 0), xp.where(is_whole, 0, rises)], -1)
    inner = lower + both @ np.concatenate([high_order, linear])[:, :-1]
    return xp.concatenate([inner, upper], -1)


@np.errstate(all="ignore")
def points_between(nodes: Numbers, parts: int, stencil: range = BIASED) -> Numbers:
    """Return the points, each within its cell, however coarse the grid."""
    xp, x = array_module(nodes), interpolated(nodes, parts, stencil)
    lower, upper = nodes[:-1, None], nodes[1:, None]
    return xp.where(x < lower, lower, xp.where(x > upper, upper, x))


def in_one_row(values: Numbers) -> Numbers:
    """Join the cells, with each node once."""
    return array_module(values).append(values[:, :-1].ravel(), values[-1, -1])


def in_cells(row: Numbers, parts: int) -> Numbers:
    return array_module(row).concatenate([row[:-1].reshape(-1, parts), row[parts::parts, None]], 1)


def trapezoid(parts: int) -> np.ndarray:
    return np.r_[0.5, np.ones(parts - 1), 0.5] / parts


class _Brackets(NamedTuple):
    """Arrays over (cell, step)."""

    lower: Numbers
    width: Numbers
    is_step: Numbers  # whether the change is still about as large as at first


@jit_if_traced
def _largest_changes(values: Numbers) -> tuple[Numbers, Numbers]:
    """Return the intervals of each cell in which the values change most, and by how much."""
    xp = array_module(values)
    changes = magnitude(xp.diff(values)).sum(0)
    average, intervals, heights = changes.mean(-1, keepdims=True), [], []
    for _ in range(_STEPS_IN_CELL):
        intervals.append(changes.argmax(-1))
        heights.append(changes.max(-1))
        changes = xp.where(np.arange(changes.shape[-1]) == intervals[-1][:, None], 0, changes)
    height = xp.stack(heights, -1)
    return xp.stack(intervals, -1), xp.where(height > 1.5 * average, height, 0)


def weights_at_steps(
    curves: Callable[[Numbers], Numbers], x: Numbers, values: Numbers, is_rough: Numbers
) -> Numbers:
    """Return the trapezoid weights, with an interval that holds a step divided at the step.

    Args:
        curves: gives the values over (curve, *x.shape), without derivatives, each scaled so that
            a step in it matters as much as one of the same height in another.
        x: the points. If they move, the steps stay where they are.
        values: the curves at x.
        is_rough: for each cell, whether to look for steps in it.
    """
    parts = x.shape[1] - 1
    intervals, heights = _largest_changes(values)
    is_step = is_rough[:, None] & (heights > 0)
    if not is_traced(is_step) and not is_step.any():
        return np.broadcast_to(trapezoid(parts), x.shape)
    xp = array_module(x, values)
    lower, upper = (xp.take_along_axis(xp.asarray(x), intervals + k, 1) for k in (0, 1))

    def narrowed(now: _Brackets) -> _Brackets:
        tried = now.lower[..., None] + now.width[..., None] * _SECTIONS
        changes = magnitude(xp_fixed.diff(curves(tried))).sum(0)
        width = now.width * (_SECTIONS[1] - _SECTIONS[0])
        lower = now.lower + now.width * _SECTIONS[0] + width * changes.argmax(-1)
        is_kept = now.is_step & (changes.max(-1) > heights / 2)
        return _Brackets(lower, width, is_kept)

    first = _Brackets(*frozen((lower, upper - lower)), is_step)
    xp_fixed = array_module(first)
    last = repeat_while(lambda now: now.is_step.any(), narrowed, first, _ROUNDS)
    is_step = last.is_step & (first.width > 0)
    before = xp.where(is_step, last.lower + last.width / 2 - lower, 0.5)
    share = before / xp.where(is_step, upper - lower, 1)
    # The share is wanted in the points' index, in which x bends.
    bends = xp.gradient(xp.log(xp.maximum(xp.diff(frozen(x)), 1e-300)), axis=1)
    bend = xp.where(is_step, xp.take_along_axis(bends, intervals, 1), 0)
    share = (share + xp.clip(bend, -1, 1) / 2 * share * (1 - share))[..., None]
    offsets = np.arange(parts + 1) - intervals[..., None]
    moved = (share - 0.5) * ((offsets == 0) * 1.0 - (offsets == 1))
    # Euler and Maclaurin's end terms, with each side's slope from its two nearest points.
    is_alone = (magnitude(xp.diff(intervals)) > 2) | ~is_step.all(1, keepdims=True)
    has_slopes = is_step & is_alone & (intervals > 0) & (intervals < parts - 1)
    on_left = (share**2 / 2 - 1 / 12) * ((offsets == 0) * 1.0 - (offsets == -1))
    on_right = ((1 - share) ** 2 / 2 - 1 / 12) * ((offsets == 1) * 1.0 - (offsets == 2))
    moved = moved + has_slopes[..., None] * (on_left + on_right)
    return trapezoid(parts) + moved.sum(1) / parts
