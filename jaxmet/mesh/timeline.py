"""Scan a problem's functions in time: where they switch, how fast they change, and when they end.

No point of a scan over a finite time depends on the noise, so on a bounded domain a sweep over α
and λ shares it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxmet.domains.shapes import broken_wall, end_at
from jaxmet.domains.sides import Fractions
from jaxmet.inputs.checks import Checks, real_array
from jaxmet.linalg.radau import BEFORE_SWITCH
from jaxmet.mesh.zoom import Candidates, Located, located
from jaxmet.model.forcing import Forcing, Timed
from jaxmet.model.problem import Problem
from jaxmet.special.arrays import magnitude
from jaxmet.special.roughness import EPSILON, LEAST_ROUGHNESS, ORDER, rough_blocks
from jaxmet.tracing.arrays import joined, largest, repeat, running_minimum
from jaxmet.tracing.inspection import following_steps
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import (
    Numbers,
    array_module,
    concrete,
    detached,
    is_traced,
    possibly,
    with_known_values,
    without_derivatives,
)

# Fractions of a finite time: 1/6000 apart, and ever closer towards 0.
_FINITE = np.logaddexp(0, np.linspace(-16, 48, 2**13)) / 48
_OPEN = np.exp(np.linspace(-40, 0, 2**15))  # each 1/800 later than the last
LONGEST_WAIT = np.exp(24)  # times the system's own time scale
_PROBES = 8  # places at which the fields are watched
_STRIDES = 1, 4, 16, 64  # a sixth difference is above rounding for some 40 strides of a slow wave
_MOST_SWITCHES, _MOST_TRACED_SWITCHES = 512, 32
_SHARP = 1e-7  # a feature that is narrower than this fraction of its time is a switch
_CLOSED = 1e-9  # walls have met once the gap is this fraction of the first one
_PARTED = 1e3  # and have parted for good once it is this many times the first one
OVERFLOW = 1e60
_WINDOWS = np.outer([-1, 1], [1, 10])[..., None]  # over (before or after, narrow or wide)
_LEAST_JUMP = 1e-3  # of the side; one slab takes a wall's smaller jump as a ramp
_SECTIONS, _ROUNDS = np.linspace(0, 1, 33), 8
# The powers of length and of time in a field's unit, where that sets its natural size.
_UNITS = {"drift": (1, -1), "diffusion": (2, -1), "killing": (0, -1)}


class TimeScan(NamedTuple):
    """This is what a scan from t = 0 has shown."""

    times: Numbers
    scales: Numbers  # at each, roughly the time in which the functions change by their own size
    switches: Numbers  # the times of steps and kinks, with their derivatives; ∞ for padding
    end: Numbers  # of the scan, or where the walls meet or a function stops being usable
    clock: Numbers  # the time scale that stands for the whole
    is_closed: Numbers  # whether the walls meet at the end
    is_settled: Numbers  # whether nothing changes after the end
    first_break: Numbers  # the time at which a wall jumps or ceases to be finite, or ∞


class _Curves(NamedTuple):
    """These are values over (curve, time), and the size that each counts for at least."""

    values: Numbers
    floors: Numbers
    is_usable: Numbers  # for each time


def _probes(problem: Problem, t: Numbers) -> tuple[Numbers, ...]:
    """Return points over (probe, time) that are spread over the domain, and move with its walls."""
    forcing, sides = cast(Forcing, problem.forcing), list(detached(problem.domain.sides))
    if forcing.moves_walls:
        sides[0] = sides[0].with_ends(*detached(forcing.walls_at(t, problem.domain)))
    numbers = np.arange(_PROBES)[:, None]
    fractions = [(numbers * (1 + 2 * axis) + 0.382) / _PROBES % 1 for axis in range(len(sides))]
    if not problem.domain.has_flat_walls:  # the corners of the box lie outside
        fractions = [0.5 + (part - 0.5) / np.sqrt(len(sides)) for part in fractions]
    return tuple(side.position(Fractions(p, 1 - p)) + 0 * t for side, p in zip(sides, fractions))


def at_probes(problem: Problem, field: Timed, t: Numbers) -> Numbers:
    """Return a field's components at the probes, over (curve, time)."""
    points = _probes(problem, t)
    xp = array_module(points, t)
    values = field.at(xp.broadcast_to(t, points[0].shape), points)
    parts = [real_array(field.name, part) for part in jax.tree.leaves(values)]
    return joined([(part + np.zeros(points[0].shape)).reshape(-1, len(t)) for part in parts])


def _gap(problem: Problem, t: Numbers) -> Numbers:
    """Return the distance between the walls, over that at t = 0."""
    a, b = cast(Forcing, problem.forcing).walls_at(t, problem.domain)
    return (b - a) / problem.domain.sides[0].length


def have_parted(problem: Problem, times: Numbers) -> Numbers:
    """Return whether two walls have moved so far apart that paths may never reach them."""
    if not (cast(Forcing, problem.forcing).moves_walls and problem.domain.is_bounded):
        return np.array(False)
    gaps = detached(with_known_values(partial(_gap, problem), times))
    return array_module(gaps).all(gaps > _PARTED)


def _of_walls(problem: Problem, t: Numbers) -> list[Numbers]:
    """Return the moving ends and targets in lengths of the side, and the logarithm of the gap."""
    forcing, side = cast(Forcing, problem.forcing), problem.domain.sides[0]
    walls = forcing.walls_at(t, problem.domain)
    curves = [(walls[k] - (side.a, side.b)[k]) / side.length for k in (0, 1) if forcing.ends[k]]
    if forcing.moves_walls and problem.domain.is_bounded:
        curves.append(array_module(curves).log(_gap(problem, t)))
    for end in forcing.target_ends:  # what a jump pays has a kink when a wall passes such an end
        for sign, wall, exits in zip((-1, 1), walls, side.exits):
            beyond = sign * (end_at(end, t) - wall) / side.length
            xp = array_module(beyond)
            curves += [xp.where((beyond > 0) & (beyond < np.inf), beyond, 0)] * exits
    return curves


def curves_of(problem: Problem, clock: Numbers, t: Numbers) -> _Curves:
    """Sample everything that changes, at times along one axis."""
    length, parts = detached(problem.domain.sides[0].length), []
    for field in cast(Forcing, problem.forcing).fields.values():
        values = at_probes(problem, field, t)
        xp = array_module(values, length, clock)
        is_usable = magnitude(values) < OVERFLOW
        if field.name in ("amplitude", "killing") or (field.name, problem.dim) == ("diffusion", 1):
            is_usable &= values >= 0
        floor: Numbers = np.zeros(())
        if field.name in _UNITS:
            floor = length ** _UNITS[field.name][0] * clock ** _UNITS[field.name][1]
        elif field.name == "source":
            floor = without_derivatives(xp.where(is_usable, magnitude(values), 0).max())
        # A probe may lie outside a region, where the function need not be defined.
        over_probes = xp.all if problem.domain.has_flat_walls else xp.any
        parts.append(
            _Curves(values, floor + np.zeros(len(values)), over_probes(is_usable, 0)[None])
        )
    for curve in _of_walls(problem, t):
        parts.append(_Curves(curve[None], np.ones(1), (magnitude(curve) < OVERFLOW)[None]))
    values, floors, is_usable = joined(parts)
    xp = array_module(values)
    return _Curves(xp.where(magnitude(values) < OVERFLOW, values, 0), floors, xp.all(is_usable, 0))


def _meeting(problem: Problem, times: Numbers) -> tuple[Numbers, Numbers]:
    """Return when the walls meet, or else the last of the times; and whether they do."""
    if not (cast(Forcing, problem.forcing).moves_walls and problem.domain.is_bounded):
        return times[-1], np.array(False)

    def gap(t: Numbers) -> Numbers:
        return detached(with_known_values(partial(_gap, problem), t))

    def narrowed(bracket: Numbers) -> Numbers:
        """Return the two times between which the walls first meet, on a finer bracket."""
        t = bracket if len(bracket) > 2 else bracket[0] + (bracket[1] - bracket[0]) * _SECTIONS
        is_shut = ~(gap(t) > _CLOSED)
        xp = array_module(t, is_shut)
        return xp.asarray(t)[xp.maximum(is_shut.argmax(), 1) - np.array([1, 0])]

    are_shut = ~(gap(detached(times)) > _CLOSED)
    is_shut = array_module(are_shut).any(are_shut)
    if not possibly(is_shut):
        return times[-1], is_shut
    meeting = repeat(narrowed, narrowed(detached(times)), _ROUNDS)[0]
    earlier, last = _gap(problem, meeting * np.array([1 - 1e-7, 1]))
    xp, is_shut = array_module(times, last), is_shut & (detached(last) < 1e-4)
    # One Newton step of length 0 gives the meeting its derivative.
    slope = xp.where(is_shut, detached(last - earlier) / (1e-7 * meeting), 1)
    return xp.where(is_shut, meeting - (last - detached(last)) / slope, times[-1]), is_shut


def _features(mixed: Callable[[Numbers], Numbers], times: Numbers, values: Numbers) -> Located:
    """Locate the steps, kinks and pulses of one curve of the size 1, which has these values."""
    blocks = joined(rough_blocks(times[None], values[None, None]), axis=-1)
    xp = array_module(blocks)
    heights = xp.where(blocks.is_peak, blocks.roughness / (1 + blocks.size), 0).ravel()
    heights = xp.where(heights > LEAST_ROUGHNESS, heights, 0)
    if not possibly(heights):
        return Located(*np.zeros((4, 0)))
    count = min(2 * int((heights > 0).sum()), _MOST_SWITCHES) if xp is np else _MOST_TRACED_SWITCHES
    kept = largest(heights, count)
    position, spacing = (part.ravel()[kept] for part in (blocks.position, blocks.spacing))
    candidates = Candidates(position, spacing, heights[kept], heights[kept] > 0)

    def curves(t: Numbers) -> Numbers:
        within = array_module(t).clip(t, times[0], times[-1]).ravel()
        return detached(with_known_values(mixed, within)).reshape(1, *t.shape)

    found = located(curves, candidates, np.ones((1, count)), np.zeros(()))
    # Held constant beyond the scan, the curve has a kink at each of its ends.
    is_inside = (found.position > 2 * times[0]) & (found.position + 2 * found.width < times[-1])
    return found._replace(strength=found.strength * is_inside)


def _derivative(t: Numbers, values: Numbers) -> Numbers:
    """Return the sixth derivative along the last axis, by divided differences."""
    for order in range(1, ORDER + 1):
        values = order * (values[:, 1:] - values[:, :-1]) / (t[order:] - t[:-order])
    return values


@jit_if_traced
def _scales(times: Numbers, curves: _Curves, found: Located, clock: Numbers) -> Numbers:
    """Return the time scale at each point, from sixth differences that keep clear of the switches.

    A wave of frequency ω has the scale 2/ω. From a short scale they grow as half the distance.
    """
    xp, numbers = array_module(times, curves, found, clock), np.arange(len(times))
    places = xp.searchsorted(times, found.position)
    spacings = xp.gradient(times)[xp.minimum(places, len(times) - 1)]
    is_narrow = (found.strength > 0) & (found.width < 3 * spacings)
    clearance = xp.where(is_narrow, magnitude(numbers[:, None] - places), np.inf)
    clearance = clearance.min(1, initial=np.inf)
    floors = curves.floors[:, None] * xp.minimum(clock / times, 1) + 1e-300
    scales = xp.full(len(times), np.inf)
    for stride in _STRIDES:
        values, t, half = curves.values[:, ::stride], times[::stride], ORDER // 2
        sizes = magnitude(values) + floors[:, ::stride]
        sizes = xp.maximum(xp.maximum(sizes[:, :-ORDER], sizes[:, ORDER:]), sizes[:, half:-half])
        step = (t[half + 1 : 1 - half] - t[half - 1 : -half - 1]) / 2
        differences = _derivative(t / t[-1], values) * (step / t[-1]) ** ORDER
        relative = (magnitude(differences) / sizes).max(0) - 2**ORDER * 1e3 * EPSILON
        counts = (relative > 0) & (clearance[::stride][half:-half] > (half + 4) * stride)
        counts &= curves.is_usable[::stride][ORDER:]
        scale = xp.where(counts, 2 * step / xp.where(counts, relative, 1) ** (1 / ORDER), np.inf)
        scale = xp.repeat(xp.pad(scale, half, mode="edge"), stride)
        scales = xp.minimum(scales, scale)
    is_pulse = is_narrow & (found.width > _SHARP * found.position)
    at_pulses = found.width + magnitude(times[:, None] - found.position) / 2
    scales = xp.minimum(scales, xp.where(is_pulse, at_pulses, np.inf).min(1, initial=np.inf))
    from_earlier = running_minimum(scales - times / 2, 0) + times / 2
    from_later = xp.flip(running_minimum(xp.flip(scales + times / 2), 0)) - times / 2
    return xp.minimum(xp.minimum(from_earlier, from_later), 1e30 * times[-1])


def _last_change(times: Numbers, curves: _Curves) -> tuple[Numbers, Numbers]:
    """Return the time after which the curves are constant or unusable, and whether constant."""
    xp, last = array_module(times, curves), curves.values[:, -1:]
    allowed = 1e-15 * magnitude(last)  # a noise that still fades is not settled, however weak
    differs = xp.any(magnitude(curves.values - last) > allowed, 0)
    is_settled = xp.all(curves.is_usable) & ~differs[-len(times) // 40 :].any()
    last_usable = xp.where(xp.cumsum(~curves.is_usable) == 0, times, times[0]).max()
    return xp.where(is_settled, 1.1 * xp.where(differs, times, 0).max(), last_usable), is_settled


def _first_break(problem: Problem, times: Numbers, switches: Numbers) -> Numbers:
    """Return the first time at which a wall jumps or ceases to be finite; ∞ if there is none.

    Across a window ten times as wide, a continuous wall moves farther, and one that jumps does not.
    """
    forcing, side = cast(Forcing, problem.forcing), detached(problem.domain.sides[0])
    if not forcing.moves_walls:
        return np.array(np.inf)

    def walls(t: Numbers) -> Numbers:
        return detached(with_known_values(lambda s: forcing.walls_at(s, problem.domain), t))

    sizes, starts_infinite = magnitude(walls(times)), np.array(side.infinite)[:, None]
    xp, is_finite = array_module(sizes, switches, side), sizes < np.inf
    has_overflowed = xp.cumsum(is_finite & (sizes > OVERFLOW), 1) > 0  # after growing steadily
    breaks = (is_finite == starts_infinite) & ~has_overflowed
    first = xp.where(breaks, times * ~starts_infinite, np.inf).min()
    if len(switches) == 0:
        return first
    around = walls(xp.minimum(switches * (1 + _SHARP * _WINDOWS), times[-1]))
    narrow, wide = xp.moveaxis(magnitude(around[:, 1] - around[:, 0]), 1, 0)
    length = around[1, 0, 0] - around[0, 0, 0] if problem.domain.is_bounded else side.length
    jumps = xp.any((narrow > wide / 2) & (narrow > _LEAST_JUMP * length), 0)
    return xp.minimum(first, xp.where(jumps, switches, np.inf).min())


def require_continuous_walls(scan: TimeScan, until: Numbers, checks: Checks) -> None:
    """Refuse a wall that jumps, or is not finite, by this time."""
    time = concrete(scan.first_break)
    if possibly(time < np.inf):
        checks.require(time > concrete(until), lambda: broken_wall(time))


def first_scanned(clock: Numbers, is_open: bool) -> Numbers:
    """Return the earliest time that a scan looks at."""
    return clock * (LONGEST_WAIT * _OPEN[0] if is_open else _FINITE[0])


@np.errstate(all="ignore")
def scan_time(problem: Problem, clock: Numbers, is_open: bool, checks: Checks) -> TimeScan:
    """Scan up to the time `clock`; or if `is_open`, far beyond that time scale."""
    fractions, span = (_OPEN, LONGEST_WAIT) if is_open else (_FINITE, 1.0)
    end, is_closed = _meeting(problem, clock * span * fractions)
    xp = array_module(end, clock)
    times, clock = detached((end * fractions, xp.minimum(clock, end)))
    sample = partial(curves_of, problem, clock)
    curves = detached(with_known_values(sample, times * (1 - BEFORE_SWITCH)))
    xp = array_module(times, curves)
    sizes = curves.floors + xp.where(times <= clock, magnitude(curves.values), 0).max(1) + 1e-300
    weights = 1 + np.sqrt(np.arange(len(sizes)) + np.pi) % 1

    def mix(values: Numbers) -> Numbers:
        """Add all curves into one of about the size 1, with weights that cannot cancel."""
        return weights @ array_module(values, sizes).arcsinh(values / sizes[:, None])

    def mixed(t: Numbers) -> Numbers:
        return mix(sample(t).values)

    found = _features(mixed, times, mix(curves.values))
    is_switch = (found.strength > 0) & (found.width < _SHARP * found.position)
    switches = found.position[is_switch] if xp is np else xp.where(is_switch, found.position, end)
    first_break = _first_break(problem, times, detached(switches))
    if len(switches) and is_traced(with_known_values(mixed, times[-1:])):
        switches = following_steps(mixed, detached(switches), BEFORE_SWITCH)
    if xp is not np:
        switches = xp.where(is_switch, switches, np.inf)
    is_settled: Numbers = np.array(False)
    if is_open:
        is_usable = curves.is_usable & (times < first_break)
        last, is_settled = _last_change(times, curves._replace(is_usable=is_usable))
        is_closed = is_closed & (last == times[-1])
        last = xp.where(is_settled, xp.maximum(last, clock), last)
        end = array_module(end, last).where(is_closed, end, last)
    scales = _scales(times, curves, found, clock)
    scan = TimeScan(times, scales, switches, end, clock, is_closed, is_settled, first_break)
    # An open scan ends before a break, which does no harm if all paths have left by then.
    require_continuous_walls(scan, times[0] if is_open else times[-1], checks)
    return scan
