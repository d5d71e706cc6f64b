"""Fitting an unbounded side to its problem: where things happen, and where float64 ends."""

from dataclasses import replace
from functools import reduce
from operator import and_
from typing import cast

import jax
import numpy as np

from jaxmet.model.geometry import Cuboid
from jaxmet.model.jumps import Jumps
from jaxmet.model.paces import noise_rate
from jaxmet.model.probes import Line, frozen, known_jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.sides import NO_HORIZON, Horizon, Unbounded
from jaxmet.special.arrays import Numbers, array_module, is_known, magnitude

_DISTANCES = 10.0 ** np.arange(-24, 112, 1 / 8)
_LARGEST_SCALE = 1e24
_OVERFLOW = 1e200  # leaves room for the factors of a rate; an amplitude gets its square root
_ZEROS_THAT_COUNT = 4  # from the origin; a periodic drift has no last one
_LEAST_HORIZON = 8.0  # scales; a coefficient that fails sooner is an error, not an overflow
_TINY = 1e-300


def _sign_changes(values: Numbers) -> Numbers:
    """For each step of a scan. A run of exact zeros, as after an underflow, is none."""
    xp = array_module(values)
    signs = xp.sign(xp.nan_to_num(values))
    next_but_one = xp.concatenate([signs[2:], signs[-1:]])
    following = xp.where(signs[1:] == 0, next_but_one, signs[1:])
    return signs[:-1] * following < 0


def _centre(line: Line) -> Numbers:
    """The middle one of the drift's zeros; else the start, or 0."""
    distances = _DISTANCES[_DISTANCES <= _LARGEST_SCALE]
    x: Numbers = np.concatenate([-distances[::-1], distances])
    changes = _sign_changes(line.samples(x).fields.drift[line.axis])
    xp, exists = array_module(changes), changes.any()
    for _ in range(4):
        cell = (2 * xp.cumsum(changes) >= changes.sum()).argmax()
        x = xp.asarray(x)
        x = x[cell] + (x[cell + 1] - x[cell]) * np.linspace(-0.1, 1.1, 256)
        changes = _sign_changes(line.samples(x).fields.drift[line.axis])
    start = 0.0 if line.problem.start is None else frozen(line.problem.start[line.axis])
    return array_module(changes, start).where(exists, x[len(x) // 2], start)


def _balance(line: Line, jumps: Jumps, at: Samples, clock: Numbers) -> Numbers:
    """The distance at which the noise is as fast as the drift, the killing and the clock together.

    Where they keep pace over many decades, or nothing rivals the noise, it is the distance that
    the noise covers in unit time.
    """
    xp = array_module(jumps, at, clock, line.side)
    noise = xp.log(noise_rate(line, jumps, at, _DISTANCES) + _TINY)
    rivals = magnitude(at.fields.drift[line.axis]) / _DISTANCES + at.fields.killing + clock
    size = xp.where(line.side.size > 0, line.side.size, 1.0)
    from_size = 0.01 * xp.abs(xp.log(_DISTANCES / size))  # settles ties

    def best(cost: Numbers) -> Numbers:
        usable = xp.isfinite(cost) & (_DISTANCES <= _LARGEST_SCALE)
        return xp.asarray(_DISTANCES)[xp.where(usable, cost + from_size, np.inf).argmin()]

    in_unit_time = best(xp.abs(noise))
    both_act = (rivals > 0).any() & (noise > np.log(2 * _TINY)).any()
    imbalance = xp.where(both_act, xp.abs(xp.log(rivals + _TINY) - noise), 0)
    return best(imbalance + xp.abs(xp.log(_DISTANCES / in_unit_time)) / 4)


def _last_zero(line: Line, at: Samples) -> Numbers:
    """The distance to the outermost of the drift's first few zeros; 0 if it has none."""
    xp = array_module(at, line.side)
    resolved = (1e-9 * line.side.size < _DISTANCES) & (_DISTANCES <= _LARGEST_SCALE)
    changes = _sign_changes(at.fields.drift[line.axis]) & resolved[1:]
    counted = changes & (xp.cumsum(changes) <= _ZEROS_THAT_COUNT)
    return xp.where(counted, _DISTANCES[1:], 0).max()


def _bulk(line: Line, jumps: Jumps, at: Samples, sign: int) -> Numbers:
    """How far along a ray a density's mass lies: at the start, and where the drift takes it."""
    problem, origin = line.problem, cast(Unbounded, line.side).origin
    if problem.times is None:
        return np.zeros(())
    xp = array_module(at, jumps, problem.times, problem.start)
    duration = frozen(problem.times).max()
    if problem.start is None:
        masses = xp.nan_to_num(at.source * _DISTANCES) * (_DISTANCES <= _LARGEST_SCALE)
        start = xp.asarray(_DISTANCES)[masses.argmax()]
    else:
        start = sign * (frozen(problem.start[line.axis]) - origin)
    carried = sign * at.fields.drift[line.axis] * duration > _DISTANCES
    # A drift that grows as fast as the distance has no such scale.
    travel = xp.where(carried & (_DISTANCES <= _LARGEST_SCALE), _DISTANCES, 0).max()
    return xp.maximum(start, xp.where(travel < _LARGEST_SCALE / 2, travel, 0))


def _horizon(at: Samples, axis: int, scale: Numbers) -> Horizon:
    """The last distance before a coefficient overflows."""
    xp = array_module(at, scale)
    tests = [magnitude(field) < _OVERFLOW for field in jax.tree.leaves(at)]
    for amplitude in at.fields.amplitude:
        tests.append(magnitude(xp.log(magnitude(amplitude))) < np.log(_OVERFLOW) / 2)
    fails = ~reduce(and_, tests) & (scale < _DISTANCES)
    last_good = xp.maximum(fails.argmax() - 1, 8)
    distance = xp.where(fails.any(), xp.asarray(_DISTANCES)[last_good], NO_HORIZON)
    # Held constant, a drift that grows would take ever longer to bring a long jump back.
    drift = xp.asarray(magnitude(at.fields.drift[axis]))
    over_a_decade = xp.nan_to_num(xp.log10(drift[last_good] / drift[last_good - 8]))
    return Horizon(xp.maximum(distance, _LEAST_HORIZON * scale), xp.clip(over_a_decade, 0, 1))


def _source_grows(rays: list[Samples]) -> bool:
    """Faster than √|x|, as far as is known."""
    sizes = [magnitude(at.source[np.searchsorted(_DISTANCES, [1e26, 1e30])]) for at in rays]
    return is_known(sizes) and any(farther > 100 * nearer for nearer, farther in sizes)


def _with_side(problem: Problem, axis: int, side: Unbounded) -> Problem:
    sides = list(problem.domain.sides)
    sides[axis] = side
    return replace(problem, domain=Cuboid(tuple(sides)))


def _fit_side(problem: Problem, axis: int, jumps: Jumps, clock: Numbers) -> Problem:
    side = cast(Unbounded, problem.domain.sides[axis])
    if all(side.infinite):
        side = replace(side, centre=_centre(Line(problem, axis)))
        problem = _with_side(problem, axis, side)
    line, origin = Line(problem, axis), frozen(side.origin)
    signs = [sign for sign, infinite in zip((-1, 1), side.infinite) if infinite]
    rays = [line.samples(line.side.sampled_at(origin + sign * _DISTANCES)) for sign in signs]
    lengths = [_balance(line, jumps, at, clock) for at in rays]
    lengths += [_last_zero(line, at) for at in rays]
    if problem.forward:
        lengths += [_bulk(line, jumps, at, sign) for at, sign in zip(rays, signs)]
    scale = reduce(array_module(lengths).maximum, lengths)
    horizons = _horizon(rays[0], axis, scale), _horizon(rays[-1], axis, scale)
    problem = _with_side(problem, axis, replace(side, scale=scale, horizons=horizons))
    return replace(problem, growth=max(problem.growth, 2)) if _source_grows(rays) else problem


def _rate_of_leaving(problem: Problem, axis: int, jumps: Jumps) -> Numbers:
    """Roughly, across a bounded side."""
    line = Line(problem, axis)
    at = line.samples(line.side.middle[None])
    return noise_rate(line, jumps, at, line.side.length[None] / 2)[0]


def with_scales(problem: Problem) -> Problem:
    """With each unbounded side fitted."""
    if problem.domain.is_bounded:
        return problem
    jumps, sides = known_jumps(problem), problem.domain.sides
    with np.errstate(all="ignore"):
        clock: Numbers = np.zeros(())
        if problem.times is not None:
            time = frozen(problem.times).max()
            clock = array_module(time).where(time > 0, 1 / time, 0)
        for axis, side in enumerate(sides):
            if not any(side.infinite) and any(side.exits):
                clock = clock + _rate_of_leaving(problem, axis, jumps)
        for axis, side in enumerate(sides):
            if any(side.infinite):
                problem = _fit_side(problem, axis, jumps, clock)
    return problem
