"""A density that starts from a point is a spike, which the drift carries along as it widens."""

import jax
import numpy as np

from jaxmet.graded.breaks import NOTHING, Found, Search
from jaxmet.model.functions import is_zero
from jaxmet.model.paces import spread
from jaxmet.model.probes import Line, frozen, known_jumps, shares_at
from jaxmet.model.problem import Problem
from jaxmet.special.arrays import Numbers, array_module, is_traced

_WIDEST = 0.5  # in z; a wider spike needs no focus
_FIXED_WIDTH = 0.02  # where the spike's is traced, and the grid may not be
_BALL_SHARPENING = 0.25  # there the start is spread over a few cells
_WAY = np.geomspace(1e-9, 1 - 1e-6, 8192)  # shares of the way from the start to an end


def _spike(line: Line, z: Numbers, time: Numbers) -> Found:
    """With small α it has a sharp tip. One that moves needs nodes all along its way instead."""
    shares, alpha = shares_at(z), known_jumps(line.problem).on_axis(line.axis).alpha
    power = 8 if is_zero(line.problem.sde.drift) else 2
    sharpening = array_module(alpha).minimum(alpha, 1) ** power
    sharpening *= _BALL_SHARPENING if line.problem.domain.is_ball else 1
    width = sharpening * spread(line, line.side.position(shares), time) / line.stretch(z)
    xp = array_module(width)
    width = 2 ** xp.floor(xp.log2(xp.maximum(width, 1e-11)))  # so that nearby problems share a grid
    return Found(z[None], width[None], (width < _WIDEST)[None])


def _carried(line: Line, z: Numbers, times: Numbers) -> Numbers:
    """Where the drift alone has taken a path from z, by the time of flight ∫ dx/f."""
    velocity = line.at(z[None]).fields.drift[line.axis][0]
    xp = array_module(velocity, z, times)
    way = z + (xp.where(velocity > 0, 1, -1) - z) * np.r_[0, _WAY]
    middles = (way[1:] + way[:-1]) / 2
    delays = xp.diff(way) * line.stretch(middles) / line.at(middles).fields.drift[line.axis]
    flight = xp.cumsum(xp.where(delays > 0, delays, np.inf))
    return xp.interp(times, xp.minimum(flight, 1e300), way[1:])


def find_spikes(problem: Problem, axis: int, search: Search) -> Found:
    """At the start; on an interval, also where it is at the first and last times, and between."""
    if problem.start is None or problem.times is None:
        return NOTHING
    line, times, z = Line(problem, axis), frozen(problem.times), np.zeros(())
    if not problem.domain.is_ball:
        shares = line.side.locate(frozen(problem.start[axis]))
        z = array_module(shares).clip(shares.left - shares.right, -1 + 1e-12, 1 - 1e-12)
    if is_traced(z) and not search.may_trace:
        return NOTHING
    first, last = times.min(), times.max()
    spikes = [_spike(line, z, first)]
    travels = problem.dim == 1 and not is_zero(problem.sde.drift)
    if travels and (search.may_trace or not is_traced(spikes)):
        xp = array_module(times)
        early = xp.minimum(xp.sqrt(first * last), last / 4)
        moments = xp.stack([*[first] * (times.size > 1), early, last / 2, last])
        places = _carried(line, z, moments)
        spikes += [_spike(line, place, moment) for place, moment in zip(places, moments)]
    found = jax.tree.map(lambda *parts: array_module(parts).concatenate(parts), *spikes)
    if is_traced(found) and not search.may_trace:
        return Found(z[None], np.full(1, _FIXED_WIDTH), np.ones(1, bool))
    return found
