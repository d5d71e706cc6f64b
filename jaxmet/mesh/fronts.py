"""Follow the spikes, steps and kinks at t = 0, which noise widens and drift moves as fronts.

A `Line` is the problem along one axis, and `at` holds its fields at some points of that. A focus is
a place at which nodes crowd, with the width within which they do. `may_trace()` tells whether the
nodes may depend on traced numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmet.inputs.functions import is_zero, varies
from jaxmet.mesh.foci import NO_FOCI, Foci, foci_at
from jaxmet.mesh.lines import Line, known_jumps, mean_velocity, smoothed_length, spread
from jaxmet.mesh.travel import carried, moves_features
from jaxmet.model.problem import Problem
from jaxmet.special.arrays import magnitude
from jaxmet.tracing.arrays import joined
from jaxmet.tracing.values import (
    Numbers,
    array_module,
    concrete,
    detached,
    is_known,
    is_traced,
    possibly,
)

SMOOTH_CORE = 1.5  # a Gaussian's flanks need even cells over a few widths
_FIXED_WIDTH = 0.01  # of the side; a spike gets it if its width is traced and the nodes may not be
_DECAYS = 12.0  # e-folds, after which a front's finer structure counts as gone
_SHARPEST = 0.1, 1e-3  # of a front that moves, and of one that does not
_BALL_SHARPENING = 0.25  # on a ball the start is spread over a few cells
_FARTHEST = 100  # times the distance from the origin plus a scale; an outward drift has no end
_FRACTIONS = np.r_[0, np.geomspace(1e-9, 1 - 1e-6, 4096)]  # of the way from a start to an end
_CORE_PER_WIDTH = 0.3  # for each width that a front travels; it gives 3 cells a width at n = 513
_MOST_WIDTHS = 1000  # the largest grid has two cells for each
_THIN_WIDTHS = 16  # a thinner front is smeared over that fraction of its path
_LEAST_WIDTHS = 2.0  # a front that travels less stays within the focus at its start


class FrontPaths(NamedTuple):
    """Fronts travel these stretches, up to the first time, a middle one and the last."""

    foci: Foci
    start: Numbers
    end: Numbers
    is_thin: Numbers  # whether the front travels more of its widths than any grid can follow


NO_FRONT_PATHS = FrontPaths(NO_FOCI, np.zeros(0), np.zeros(0), np.zeros(0, bool))


def may_have_atom(problem: Problem) -> bool:
    """Return whether paths from a point may stay together for a while, between rare jumps."""
    if problem.start is None or problem.noise.is_tempered_stable:
        return False
    diffusion = problem.sde.diffusion
    if not varies(diffusion) and is_known(diffusion) and np.any(concrete(diffusion)):
        return False
    return possibly(sum(jumps.total_rate for jumps in known_jumps(problem).axes) < np.inf)


def sharpening(line: Line, x: Numbers, time: Numbers) -> Numbers:
    """Return the fraction of its spread at which a front at x still has structure at a time.

    Jumps with a small α leave a sharp tip. One that moves needs nodes all along its path instead.
    """
    is_still = is_zero(line.problem.sde.drift)
    if line.problem.noise.is_tempered_stable:
        index = known_jumps(line.problem).on_axis(line.axis).index
        return array_module(index).minimum(index, 1) ** (8 if is_still else 2)
    # Structure on the scale y decays like exp(−t·noise_rate(y)). The factor gives a Gaussian 1.
    fraction = 1.5 * _DECAYS**0.5 * smoothed_length(line, x, time / _DECAYS) / spread(line, x, time)
    return array_module(fraction).clip(fraction, _SHARPEST[is_still], 1)


def _carried(line: Line, starts: Numbers, times: Numbers) -> Numbers:
    """Return where fronts are at these times, over (start, time), by the time of flight ∫ dx/f.

    A density moves with the drift, and the values of a backward equation move against it.
    """
    side, sign = line.side, 1 if line.problem.forward else -1
    by_jumps = mean_velocity(line, starts, times.max())

    def velocity(x: Numbers) -> Numbers:
        """Return the velocity of each front at the points x of its way."""
        at = line.samples(side.sampled_at(x))
        return sign * (at.fields.drift[line.axis] + line.amplitude(at) * by_jumps[:, None])

    first = velocity(starts[:, None])
    xp = array_module(first, starts, times, side)
    farthest = _FARTHEST * (magnitude(starts - side.middle) + side.length)[:, None]
    ends = xp.clip(starts[:, None] + xp.where(first > 0, farthest, -farthest), side.a, side.b)
    path = starts[:, None] + (ends - starts[:, None]) * _FRACTIONS
    delays = xp.diff(path) / velocity((path[:, 1:] + path[:, :-1]) / 2)
    flight = xp.minimum(xp.cumsum(xp.where(delays >= 0, delays, np.inf), 1), 1e300)
    before = xp.clip((flight[:, None] < times[:, None]).sum(-1), 1, flight.shape[1] - 1)
    earlier, later = (xp.take_along_axis(flight, before + k, 1) for k in (-1, 0))
    nearer, farther = (xp.take_along_axis(path, before + k, 1) for k in (0, 1))
    fraction = xp.clip(xp.nan_to_num((times - earlier) / (later - earlier)), 0, 1)
    return nearer + fraction * (farther - nearer)


def _spikes_at(line: Line, x: Numbers, times: Numbers) -> Foci:
    """Return a focus for a spike at each of the points x, as wide as it is at its time."""
    fraction = sharpening(line, x, times) * (
        _BALL_SHARPENING if line.problem.domain.is_radial else 1
    )
    xp = array_module(x, fraction, times, line.side)
    width = xp.maximum(fraction * spread(line, x, times), 1e-11 * line.side.unit(x))
    return foci_at(x, width, width < line.side.unit(x))


def spikes(line: Line, paths: FrontPaths, may_trace: Callable[[], bool]) -> Foci:
    """Follow a density from a point: its start, and on an interval where it is at a few times."""
    problem = line.problem
    if problem.start is None or problem.times is None:
        return NO_FOCI
    times = detached(problem.times)
    start = np.zeros(1) if problem.domain.is_radial else detached(problem.start[line.axis])[None]
    if is_traced(start) and not may_trace():
        return NO_FOCI
    first, last = times.min(), times.max()
    found = _spikes_at(line, start, first[None])
    if is_traced(found) and not may_trace():
        return foci_at(start, _FIXED_WIDTH * line.side.length, np.array(True))
    if problem.dim > 1 or is_zero(problem.sde.drift) or moves_features(problem):
        return found
    xp = array_module(times)
    early = xp.minimum(xp.sqrt(first * last), last / 4)
    moments = xp.stack([*[first] * (times.size > 1), early, last / 2, last])
    places = _carried(line, start, moments)[0]
    later, is_smooth = _spikes_at(line, places, moments), sharpening(line, places, moments) == 1
    has_path = paths.foci.is_active.any()
    # Even cells along its path serve a smooth spike better.
    later = later._replace(is_active=later.is_active & ~(has_path & is_smooth))
    return found if is_traced(later) and not may_trace() else joined([found, later])


def _paths_until(line: Line, starts: Numbers, widths: Numbers, time: Numbers) -> FrontPaths:
    """Return the paths of the fronts up to one time, each with a focus along it.

    Cells should be even in the time of flight, since a drift that speeds up stretches a front. So
    the focus lies where the front is at 0.75 of the time, and is as wide as it would travel in that
    time at the speed it has there.
    """
    places = _carried(line, starts, time * np.array([0.7, 0.8, 1]))
    xp = array_module(places)
    position = (places[:, 0] + places[:, 1]) / 2
    length = 10 * magnitude(places[:, 1] - places[:, 0])
    # A front that has left by a wall or come to rest is slow at that time, and needs no path.
    count = length / xp.maximum(spread(line, position, time), widths)
    is_active, is_thin = count > _LEAST_WIDTHS, count > _MOST_WIDTHS
    count = xp.where(is_thin, _THIN_WIDTHS, count)
    overlap = xp.exp(-((2 * (position[:, None] - position) / length[:, None]) ** 2))
    overlap = xp.where(is_active, overlap * xp.minimum(length[:, None] / length, 1), 0)
    core = xp.where(is_active, _CORE_PER_WIDTH * count / xp.maximum(overlap.sum(1), 1), 0)
    foci = foci_at(position, 0.7 * length, is_active, core)
    return FrontPaths(foci._replace(span=2 * length), starts, places[:, 2], is_thin)


def front_paths(line: Line, starts: Numbers, widths: Numbers) -> FrontPaths:
    """Find the paths of fronts that begin with these widths. One of infinite width is no front."""
    problem, noise = line.problem, detached(line.problem.noise)
    is_still = is_zero(problem.sde.drift) and not is_traced(noise) and noise.is_symmetric
    if problem.times is None or len(starts) == 0 or is_still:
        return NO_FRONT_PATHS
    if moves_features(problem):
        stretch = carried(line, starts, widths)
        xp = array_module(stretch)
        farther = xp.where(stretch.upper - starts > starts - stretch.lower, *stretch[1::-1])
        return FrontPaths(stretch.foci, starts, farther, np.zeros(len(starts), bool))
    times = detached(problem.times)
    first, last = times.min(), times.max()
    moments = [last] if times.size == 1 else [last, (first * last) ** 0.5, first]
    return joined([_paths_until(line, starts, widths, time) for time in moments])


def smeared_widths(found: FrontPaths, starts: Numbers) -> Numbers:
    """Return the width that the grid gives a front that is thin at every time; else 0."""
    if len(found.start) == 0:
        return np.zeros(())
    xp = array_module(found, starts)
    widths = xp.where(found.is_thin, magnitude(found.end - found.start) / _THIN_WIDTHS, 0)
    least = xp.where(found.start == starts[:, None], widths, np.inf).min(1)
    return xp.where(least < np.inf, least, 0)
