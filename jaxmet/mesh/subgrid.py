"""Sample between the nodes of one axis, find the rough cells, and integrate across their steps.

Arrays are over (cell, point). A cell's first and last points are its two nodes, and the points are
equally spaced in the nodes' index. A cell is rough if no polynomial fits its samples.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmet.special.arrays import magnitude
from jaxmet.special.limits import Limits, range_of
from jaxmet.special.stencils import BIASED, HALF_WIDTH, lagrange_weights
from jaxmet.tracing.arrays import repeat_while
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import (
    Numbers,
    array_module,
    detached,
    possibly,
    surely,
    without_derivatives,
)

_STEPS_IN_CELL = 2  # both edges of a band
_SECTIONS = np.linspace(-0.01, 1.01, 9)  # with a margin, or rounding may lose a step at an end
_ROUNDS = 8  # 8⁸ makes a step's fraction of the error smaller than the rule's own
_REACH = 4  # samples on each side of a kink
_SHARPNESS = 10  # times the second differences next to it
_LEAST_TURN = 1e-3  # of the slope; the positions of a coarse grid's points have smaller kinks
_DEGREE = 7  # it fits a bump as wide as a cell to 1e-7
_ROUGH = 1e-6  # of a function's size
_NARROWEST = 1e-9  # of |x|; in a narrower cell the rounding of x would look rough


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
    """Cut one row into cells. This inverts `in_one_row`."""
    return array_module(row).concatenate([row[:-1].reshape(-1, parts), row[parts::parts, None]], 1)


def trapezoid(parts: int) -> np.ndarray:
    """Return the trapezoid rule's weights on (0, 1), in so many parts."""
    return np.r_[0.5, np.ones(parts - 1), 0.5] / parts


class _Brackets(NamedTuple):
    """These intervals close in on the steps. Arrays are over (cell, step)."""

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
    if not possibly(is_step):
        return np.broadcast_to(trapezoid(parts), x.shape)
    xp = array_module(x, values)
    lower, upper = (xp.take_along_axis(xp.asarray(x), intervals + k, 1) for k in (0, 1))

    def narrowed(now: _Brackets) -> _Brackets:
        """Shrink each bracket to the section of the largest change."""
        tried = now.lower[..., None] + now.width[..., None] * _SECTIONS
        changes = magnitude(xp_fixed.diff(curves(tried))).sum(0)
        width = now.width * (_SECTIONS[1] - _SECTIONS[0])
        lower = now.lower + now.width * _SECTIONS[0] + width * changes.argmax(-1)
        is_kept = now.is_step & (changes.max(-1) > heights / 2)
        return _Brackets(lower, width, is_kept)

    first = _Brackets(*detached((lower, upper - lower)), is_step)
    xp_fixed = array_module(first)
    last = repeat_while(lambda now: now.is_step.any(), narrowed, first, _ROUNDS)
    is_step = last.is_step & (first.width > 0)
    before = xp.where(is_step, last.lower + last.width / 2 - lower, 0.5)
    fraction = before / xp.where(is_step, upper - lower, 1)
    # The fraction is wanted in the points' index, in which x bends.
    bends = xp.gradient(xp.log(xp.maximum(xp.diff(detached(x)), 1e-300)), axis=1)
    bend = xp.where(is_step, xp.take_along_axis(bends, intervals, 1), 0)
    fraction = (fraction + xp.clip(bend, -1, 1) / 2 * fraction * (1 - fraction))[..., None]
    offsets = np.arange(parts + 1) - intervals[..., None]
    moved = (fraction - 0.5) * ((offsets == 0) * 1.0 - (offsets == 1))
    # Euler and Maclaurin's end terms, with each side's slope from its two nearest points.
    is_alone = (magnitude(xp.diff(intervals)) > 2) | ~is_step.all(1, keepdims=True)
    has_slopes = is_step & is_alone & (intervals > 0) & (intervals < parts - 1)
    on_left = (fraction**2 / 2 - 1 / 12) * ((offsets == 0) * 1.0 - (offsets == -1))
    on_right = ((1 - fraction) ** 2 / 2 - 1 / 12) * ((offsets == 1) * 1.0 - (offsets == 2))
    moved = moved + has_slopes[..., None] * (on_left + on_right)
    return trapezoid(parts) + moved.sum(1) / parts


class Kinks(NamedTuple):
    """These arrays have one entry for each sample."""

    is_near: Numbers
    correction: Numbers  # to the samples, which makes their sum third order


def _neighbours(values: Numbers, reach: int) -> dict[int, Numbers]:
    """Return values[i + k] for each k up to the reach, with the ends continued as constants."""
    padded = array_module(values).pad(values, reach, mode="edge")
    return {k: padded[reach + k : reach + k + len(values)] for k in range(-reach, reach + 1)}


def _parabola(f: dict[int, Numbers], sign: int) -> list[Numbers]:
    """Return the coefficients of 1, k and k² for the samples at k = 2, 3, 4 on one side."""
    near, middle, far = (f[sign * k] for k in (2, 3, 4))
    slope, bend = (far - near) / 2, (near - 2 * middle + far) / 2
    return [middle - 3 * slope + 9 * bend, sign * (slope - 6 * bend), bend]


def kinks(values: Numbers, floor: Numbers) -> Kinks:
    """Find where the slope of the samples turns within two of them, by more than `floor`.

    The correction integrates the two parabolas that meet at a kink. So it has the second
    derivative in the kink's position, which is a delta function that no sample holds.
    """
    xp, fixed = array_module(values, floor), _neighbours(without_derivatives(values), 1)
    second = _neighbours(fixed[-1] - 2 * fixed[0] + fixed[1], 3)
    sizes = {k: magnitude(difference) for k, difference in second.items()}
    within = second[-1] + second[0] + second[1]
    is_kink = magnitude(within) > _SHARPNESS * (sizes[-3] + sizes[-2] + sizes[2] + sizes[3])
    is_kink &= magnitude(within) > floor + _LEAST_TURN * magnitude(fixed[1] - fixed[-1])
    is_kink &= (sizes[0] > sizes[-1]) & (sizes[0] >= sizes[1])
    # A step has two second differences of opposite signs.
    is_kink &= magnitude(within) > 0.9 * (sizes[-1] + sizes[0] + sizes[1])
    if not possibly(is_kink):
        return Kinks(is_kink, np.zeros(len(values)))

    f = _neighbours(values, _REACH)
    left, right = _parabola(f, -1), _parabola(f, 1)
    gap, turn, bend = (xp.where(is_kink, b - a, 1) for a, b in zip(left, right))
    place = -gap / turn * (1 + bend / turn * gap / turn)  # where they meet

    def area(k: Numbers | float) -> Numbers:
        """Return the integral from 0 to k of the right parabola less the left one."""
        return k * (gap + k * (turn / 2 + k * bend / 3))

    above_left = {k: f[k] - (left[0] + k * left[1] + k**2 * left[2]) for k in range(-1, 3)}
    by_samples = above_left[-1] + above_left[0] + above_left[1] + above_left[2] / 2
    missed = area(2.0) - area(place) - by_samples + (turn + 4 * bend) / 12
    # The second differences say how the kink lies between the samples.
    fraction = _neighbours(xp.where(is_kink, missed, 0) / xp.where(is_kink, within, 1), 1)
    is_near = xp.asarray(sum(_neighbours(1 * is_kink, _REACH).values()) > 0)
    return Kinks(is_near, second[0] * (fraction[-1] + fraction[0] + fraction[1]))


@cache
def _polynomials(parts: int, degree: int) -> np.ndarray:
    """Return orthonormal polynomials at a cell's points, as columns."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, parts + 1), degree))[0]


def off_polynomial(values: Numbers, degree: int) -> Numbers:
    """Return what the best polynomial in each cell leaves over."""
    basis = _polynomials(values.shape[-1] - 1, degree)
    return values - values @ basis @ basis.T


class Examined(NamedTuple):
    """This is one component of a field, with its rough cells marked."""

    values: Numbers  # over (cell, point), corrected at its kinks
    size: Numbers  # for each cell
    is_rough: Numbers
    limits: Limits  # of its own values


@jit_if_traced
def examined(values: Numbers, x: Numbers, is_inner: Numbers) -> Examined:
    """Examine values at the points x. The function's size is its largest in the inner cells."""
    xp, parts = array_module(values, x, is_inner), values.shape[1] - 1
    is_finite = xp.isfinite(values).all(1)
    values = xp.where(xp.isfinite(values), values, 0)
    fixed, x = without_derivatives((values, x))
    in_cell = magnitude(fixed).max(1)
    size = xp.maximum(in_cell, xp.where(is_inner, in_cell, 0).max()) + 1e-300
    fits = magnitude(off_polynomial(fixed, _DEGREE)).max(1) <= _ROUGH * size
    if not surely(fits):  # e^x is steep far out, but hides nothing from the nodes
        logarithms = xp.log(magnitude(fixed) + 1e-300)
        signs = _neighbours(xp.sign(xp.diff(fixed)).sum(1), 1)  # a peak may lie on a node
        is_monotone = magnitude(signs[-1] + signs[0] + signs[1]) == 3 * parts
        fits |= is_monotone & (magnitude(off_polynomial(logarithms, _DEGREE)).max(1) <= _ROUGH)

    # Next to an end the points are spaced linearly, which makes a kink at each node.
    is_smoothly_spaced = has_whole_stencil(len(x) + 1, range(-HALF_WIDTH, HALF_WIDTH + 2))
    floor = xp.where(is_smoothly_spaced, 1e-13 * size, np.inf)[:, None] + np.zeros(parts + 1)
    found = kinks(in_one_row(values), in_one_row(floor))
    is_rough = ~fits | in_cells(found.is_near, parts).any(1)
    is_rough &= is_finite & (x[:, -1] - x[:, 0] > _NARROWEST * magnitude(x[:, 0]))
    return Examined(values + in_cells(found.correction, parts), size, is_rough, range_of([fixed]))


def on_nodes(to_left: Numbers, to_right: Numbers) -> Numbers:
    """Add up what each cell gives to its left node and to its right one."""
    xp = array_module(to_left, to_right)
    return xp.pad(to_left, (0, 1)) + xp.pad(to_right, (1, 0))
