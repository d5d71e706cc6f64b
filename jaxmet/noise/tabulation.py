"""Tabulate a jump density: split its panels until polynomials fit them.

A panel is split at its step or kink if it has one, and else in the middle. Throughout, t = log y
and g(t) = y·ν(±y), with the two sides on the first axis.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmet.noise.measure import SIDES
from jaxmet.noise.table import (
    GAUSS_NODES,
    GAUSS_WEIGHTS,
    MARGIN,
    POINTS,
    TOLERANCE,
    Fit,
    Panels,
    Power,
    fit,
    logarithm,
    panel_points,
    panels_of,
)
from jaxmet.special.arrays import magnitude
from jaxmet.special.roughness import rough_blocks
from jaxmet.tracing.arrays import joined, largest, repeat_while, summed_by
from jaxmet.tracing.eager import in_pieces
from jaxmet.tracing.inspection import following_steps, tracers_in
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, detached, is_traced, with_known_values

Density = Callable[[Numbers], Numbers]  # ν, of signed jumps
END = 64.0  # the table covers lengths from 1e-28 to 1e28
# Gauss rules on these panels integrate a power of y, and one that is tempered at any usual rate.
_FIRST_EDGES = np.r_[-END:-24:4, -24:24:2, 24 : END + 1 : 4]
SMOOTH_PANELS, ROUGH_PANELS = 96, 192
_SPLITS, _MOST_ROUNDS = 16, 48  # panels that are split in one round, and rounds
_WINDOW, _MOST_ZOOMS = np.linspace(0, 1, 33), 15  # 8¹⁵ takes a panel's width below the margin
_SMOOTH_FALL = 8**-3.3  # a zoom lowers a smooth function's fourth differences by 8⁴
_SCAN = np.polyval([END - 24, *[0] * 7, 24, 0], np.linspace(-1, 1, 2**14))  # 1/340 apart at y = 1
_SCANNED_PEAKS = 10
_AROUND_PEAK = np.array([-7, 0, 7])  # in spacings; so a panel's points lie as close as the scan's
_SLOPE_SPAN = 4.0  # in t, over which the outer powers are measured
_OUTER_POINTS = np.resize(np.outer([-1, 1], END - _SLOPE_SPAN * np.arange(3)), POINTS)
_UNDERFLOW = 1e-300
_NEGLIGIBLE = 1e-150  # a panel with so little importance is dropped unless log g fits it
_FAR_INSIDE = 40.0  # in t, from the table's ends to the lengths that a problem is taken to have


class Tabulation(NamedTuple):
    """This is a density's table, with what is known of its accuracy."""

    panels: Panels
    defects: Numbers  # over (side, panel): how much mass may be misplaced
    power_error: Numbers  # the relative error from continuing g by powers


def _sampled(density: Density, t: Numbers) -> Numbers:
    """Return g at the same t on both sides, without derivatives."""
    xp = array_module(t)
    y = xp.stack([xp.exp(t), -xp.exp(t)])
    return detached(with_known_values(density, y)) * magnitude(y)


def _cleaned(g: Numbers) -> Numbers:
    """Replace by 0 what has underflowed or overflowed. The scan reports other bad values."""
    return array_module(g).where((g > _UNDERFLOW) & (g < np.inf), g, 0)


def _crossing_rates(masses: Numbers, t: Numbers) -> Numbers:
    """Return Σ_j mass_j·min(1, (y_j/y)²) at each of the increasing t, for both sides together."""
    xp, total = array_module(masses, t), masses.sum(0)
    longer = xp.flip(xp.cumsum(xp.flip(total)))
    shorter = xp.cumsum(total * xp.exp(2 * t)) * xp.exp(-2 * t)
    return xp.maximum(longer + shorter - total, total) + _UNDERFLOW


class _Errors(NamedTuple):
    """These arrays are over (side, panel)."""

    of_fit: Numbers  # relative to the panel's own mass
    of_rule: Numbers  # likewise, that of one Gauss rule across it
    mass: Numbers  # a bound
    importance: Numbers  # that mass, over the rate of all jumps of about that length or more

    @property
    def effect(self) -> Numbers:
        return (self.of_fit + self.of_rule) * self.importance


def _errors(edges: Numbers, samples: Numbers, found: Fit) -> _Errors:
    """Return the errors of each panel's polynomial and Gauss rule, and how much it matters."""
    xp, widths = array_module(edges, samples), edges[1:] - edges[:-1]
    whole = found.at(2 * GAUSS_NODES - 1) @ GAUSS_WEIGHTS
    halves = found.at(np.r_[GAUSS_NODES - 1, GAUSS_NODES]) @ np.tile(GAUSS_WEIGHTS / 2, 2)
    of_rule = xp.minimum(magnitude(whole - halves) / (magnitude(halves) + _UNDERFLOW), 1)
    mass = samples.max(-1) * widths
    importance = mass / _crossing_rates(magnitude(halves) * widths, edges[1:])
    return _Errors(found.error, of_rule, mass, xp.minimum(importance, 1))


@jit_if_traced
def _priorities(edges: Numbers, samples: Numbers) -> Numbers:
    """Return how much each panel needs splitting; 0 if it does not.

    Once the common jumps are resolved, the rare ones follow: they decide long exit times, and the
    means of growing payoffs.
    """
    xp, errors = array_module(edges, samples), _errors(edges, samples, fit(samples))
    is_wide = xp.diff(edges) > 16 * MARGIN
    common = is_wide * errors.effect.max(0)
    rare = errors.of_fit * errors.importance ** (1 / 16) + errors.of_rule * errors.importance**0.25
    effect = xp.where((common > TOLERANCE).any(), common, is_wide * rare.max(0))
    # Rounding in a formula such as 1 − cos y must not take all panels at the shortest lengths.
    return xp.where(effect > TOLERANCE, effect * xp.exp(xp.clip(2 * edges[1:], -40, 0)), 0)


class _Windows(NamedTuple):
    """These intervals of t close in on the roughest point of some panels."""

    lower: Numbers
    width: Numbers
    height: Numbers  # the largest fourth difference in the window before
    zooms: Numbers
    is_open: Numbers


def _cuts(density: Density, lower: Numbers, upper: Numbers, sizes: Numbers) -> Numbers:
    """Return each panel's step or kink, or else its middle. One of size 0 is not examined."""
    xp = array_module(lower, sizes)

    def zoom(now: _Windows) -> _Windows:
        """Narrow each window to its largest fourth difference, unless that falls as if smooth."""
        g = _cleaned(_sampled(density, now.lower[:, None] + now.width[:, None] * _WINDOW))
        differences = magnitude(xp.diff(g, 4)).sum(0) / (sizes[:, None] + _UNDERFLOW)
        height, offset = differences.max(1), now.width * _WINDOW[1] * differences.argmax(1)
        goes_on = now.is_open & (height > _SMOOTH_FALL * now.height) & (height > 1e-14)
        return _Windows(
            lower=xp.where(goes_on, now.lower + offset, now.lower),
            width=xp.where(goes_on, now.width * _WINDOW[4], now.width),
            height=height,
            zooms=now.zooms + goes_on,
            is_open=goes_on,
        )

    first = _Windows(lower + MARGIN, upper - lower - 2 * MARGIN, 0 * sizes, 0 * sizes, sizes > 0)
    last = repeat_while(lambda now: now.is_open.any(), zoom, first, _MOST_ZOOMS)
    roughest = last.lower + last.width / 2
    is_inside = xp.minimum(roughest - lower, upper - roughest) > last.width + 4 * MARGIN
    return xp.where((last.zooms > 2) & is_inside, roughest, (lower + upper) / 2)


def _merged(edges: Numbers, more: Numbers) -> Numbers:
    """Insert edges in place of the padding, which repeats the last edge."""
    xp = array_module(edges, more)
    both = xp.sort(xp.concatenate([edges, xp.clip(more, -END, END)]))
    is_new = xp.diff(both, prepend=-np.inf) > 0
    return xp.sort(xp.where(is_new, both, END))[: len(edges)]


def _refined_edges(density: Density, edges: Numbers, may_step: bool) -> Numbers:
    """Split the panels that need it most, until none does or no padding is left."""

    def examined(edges: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Return the edges, each panel's priority for a split, and its largest g."""
        samples = _cleaned(_sampled(density, panel_points(edges)))
        return edges, _priorities(edges, samples), samples.max((0, 2))

    def spare(edges: Numbers) -> Numbers:
        return (edges == END).sum() - 1

    def split(now: tuple[Numbers, ...]) -> tuple[Numbers, Numbers, Numbers]:
        """Split the panels of the highest priority, and examine the result."""
        xp, (edges, priorities, sizes) = array_module(now), now
        worst = largest(priorities / priorities.max(), _SPLITS)
        is_chosen = (priorities[worst] > 0) & (np.arange(_SPLITS) < spare(edges))
        lower, upper = edges[worst], edges[worst + 1]
        cuts = (lower + upper) / 2
        if may_step:
            cuts = _cuts(density, lower, upper, is_chosen * sizes[worst])
        return examined(_merged(edges, xp.where(is_chosen, cuts, END)))

    def goes_on(now: tuple[Numbers, ...]) -> Numbers:
        return (now[1] > 0).any() & (spare(now[0]) > 0)

    return repeat_while(goes_on, split, examined(edges), _MOST_ROUNDS)[0]


@np.errstate(all="ignore")
def scan(density: Density) -> tuple[np.ndarray, Numbers]:
    """Return many lengths, and g at them as it is, over (side, length)."""
    return np.exp(_SCAN), _sampled(density, _SCAN)


@jit_if_traced
def _around_peaks(scanned: Numbers) -> Numbers:
    """Return edges around the scan's steps and peaks, which a panel's points may all miss."""
    xp, g = array_module(scanned), _cleaned(scanned)
    importance = g / _crossing_rates(g * np.gradient(_SCAN), _SCAN)
    blocks = joined(rough_blocks(_SCAN[None], importance[:, None]), axis=-1)
    heights = xp.where(blocks.is_peak, blocks.roughness, 0).max(0).ravel()
    highest = largest(xp.minimum(heights, 1e30), _SCANNED_PEAKS)[:, None]
    places = blocks.position, blocks.spacing
    position, spacing = (xp.ravel(part)[highest] for part in places)
    return xp.where(heights[highest] > TOLERANCE, position + spacing * _AROUND_PEAK, END).ravel()


def _power(samples: Numbers, direction: int) -> tuple[Power, Numbers]:
    """Return the power through the first two of three samples, and how its slope changes."""
    xp = array_module(samples)
    is_present = xp.all(samples > 0, 1)
    logs = logarithm(xp.where(is_present[:, None], samples, 1))
    outer, inner = -direction * xp.diff(logs).T / _SLOPE_SPAN
    return Power(xp.where(is_present, samples[:, 0], 0), outer), magnitude(outer - inner)


@jit_if_traced
def _tabulation(edges: Numbers, samples: Numbers, scanned: Numbers | None) -> Tabulation:
    """Fit the samples, whose last row is at `_OUTER_POINTS`, and compare with the scan."""
    xp, inner, outer = array_module(edges, samples), samples[:, :-1], samples[:, -1]
    found = fit(inner)
    errors = _errors(*detached((edges[0], inner, found)))
    is_kept = xp.logical_or(found.is_log, errors.importance > _NEGLIGIBLE)
    found = found._replace(coefficients=xp.where(is_kept[..., None], found.coefficients, 0))
    (below, bend_below), (above, bend_above) = _power(outer[:, :3], -1), _power(outer[:, 3:6], 1)
    panels = panels_of(edges, found, below, above)

    defects = xp.where(errors.effect > TOLERANCE, (errors.of_fit + errors.of_rule) * errors.mass, 0)
    defects = xp.pad(defects, ((0, 0), (1, 1)))
    if scanned is not None:
        fixed, g = detached(panels), _cleaned(scanned)
        panel = fixed.panel_of(_SCAN)
        gaps = magnitude(fixed.at(np.array([[0], [fixed.count]]) + panel, _SCAN) - g)
        missed = xp.where(gaps > 100 * TOLERANCE * g, gaps * np.gradient(_SCAN), 0)
        defects += summed_by(panel, missed.T, fixed.count).T
    # A wrong slope changes the second moment below the table, or the mass above it.
    rates = xp.maximum(detached(xp.stack([2 + below.slope, -above.slope])), 1e-9)
    bends = detached(xp.stack([bend_below, bend_above]))
    return Tabulation(panels, defects, (bends / rates * xp.exp(-_FAR_INSIDE * rates)).max())


def _following_steps(density: Density, edges: Numbers) -> Numbers:
    """Give each edge at a step the derivative of that step's position."""
    xp = array_module(edges)
    y = SIDES[:, None] * xp.exp(edges)
    moved = following_steps(density, y, MARGIN)
    return edges + array_module(moved).log1p((moved - y) / y)


def _jumps_at(edges: Numbers) -> Numbers:
    """Return the signed jumps at each panel's points, and in a last row at `_OUTER_POINTS`."""
    xp, outer = array_module(edges), np.broadcast_to(_OUTER_POINTS, (2, 1, POINTS))
    return SIDES[:, None, None] * xp.exp(xp.concatenate([panel_points(edges), outer], 1))


def _with_derivatives(
    density: Density, edges: Numbers, g: Numbers, may_step: bool
) -> tuple[Numbers, Numbers]:
    """Return the edges and the samples g again, with their derivatives.

    Where a formula gives 0, a branch that it discards may overflow and make its gradient NaN. So
    it is not asked there again.
    """
    stand_in = array_module(edges, g).ravel(_jumps_at(edges))[g.clip(0, 1).argmax()]
    if may_step:
        edges = _following_steps(density, edges)
    y = array_module(edges, g).where(g > 0, _jumps_at(edges), stand_in)
    values = density(y) * magnitude(y)
    return edges, array_module(values).where(g > 0, values, 0)


@np.errstate(all="ignore")
def tabulate(density: Density, breaks: Numbers, scanned: Numbers | None = None) -> Tabulation:
    """Tabulate a density, with edges at the `breaks`. One that may step needs its `scan`."""
    may_step = scanned is not None
    size = ROUGH_PANELS if may_step else SMOOTH_PANELS
    edges: Numbers = np.pad(_FIRST_EDGES, (0, size + 1 - len(_FIRST_EDGES)), mode="edge")
    seeds = array_module(detached(breaks)).log(magnitude(detached(breaks)))
    if scanned is not None:
        seeds = joined([seeds, _around_peaks(scanned)])
    edges = _refined_edges(density, _merged(edges, seeds), may_step)
    edges = array_module(edges).stack([edges, edges])
    y = _jumps_at(edges)
    values = with_known_values(density, y)
    g = _cleaned(detached(values) * magnitude(y))
    if is_traced(values) or (may_step and tracers_in(density, SIDES)):
        edges, g = in_pieces(partial(_with_derivatives, density, edges, g, may_step))
    return _tabulation(edges, g, scanned)
