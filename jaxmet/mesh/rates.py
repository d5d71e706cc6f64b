"""Rough speeds of a system, from which grids and shifts take their scale."""

import jax
import numpy as np

from jaxmet.mesh.lines import OFF_CENTRE, Line, frozen, known_jumps
from jaxmet.model.jumps import Jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.special.arrays import Numbers, array_module, is_traced, magnitude

_SHARES = 2.0 ** np.arange(-46, 1, 0.25)  # of a length, down to its rounding
_MIDDLE = np.linspace(-0.55, 0.6, 9)  # in z


def noise_rate(line: Line, jumps: Jumps, at: Samples, distance: Numbers) -> Numbers:
    """Roughly how often the noise carries a path this far."""
    own, amplitude = jumps.on_axis(line.axis), line.amplitude(at)
    xp = array_module(jumps, at, distance)
    diffusion = at.fields.diffusion[line.axis] + jumps.diffusion(line.axis, at.fields.amplitude)
    length = (distance / amplitude)[..., None]
    tempering = xp.maximum(own.lam * length, 1) ** (own.alpha - 2)
    return diffusion / distance**2 + (own.rate * length**-own.alpha * tempering).sum(-1)


def _distances(line: Line, x: Numbers) -> Numbers:
    """Return trial distances for each point, up to the side's length or its own from the origin."""
    xp = array_module(x, line.side)
    doublings = xp.ceil(xp.log2(xp.maximum(line.side.unit(x) / line.side.length, 1)))
    return (line.side.length * 2**doublings)[:, None] * _SHARES


def _longest(distances: Numbers, holds: Numbers) -> Numbers:
    return array_module(distances, holds).where(holds, distances, distances[:, :1]).max(1)


def spread(line: Line, x: Numbers, time: Numbers) -> Numbers:
    """Return how far the noise at each of the points x spreads paths in its time."""
    distances, at = _distances(line, x), line.samples(line.side.sampled_at(x)[:, None])
    rates = noise_rate(line, known_jumps(line.problem), at, distances)
    return _longest(distances, rates * time[..., None] >= 1)


def crossed_quickly(line: Line, x: Numbers, share: float) -> Numbers:
    """Return the distance that the noise at x crosses in this share of the problem's own time.

    That is the time to cross the side's unit, to be killed, or the first one asked for.
    """
    unit = line.side.unit(x)
    # A coefficient may step at x, so the slower side counts.
    around = line.side.sampled_at(x[:, None] + unit[:, None] * np.array([-1e-9, 1e-9]))
    at, jumps = line.samples(around), known_jumps(line.problem)
    pace = noise_rate(line, jumps, at, unit[:, None]) + at.fields.killing
    pace = (pace + magnitude(at.fields.drift[line.axis]) / unit[:, None]).max(1)
    if line.problem.times is not None:
        pace = pace + 1 / frozen(line.problem.times).min()
    distances = _distances(line, x)
    rates = noise_rate(
        line, jumps, jax.tree.map(lambda own: own[..., None], at), distances[:, None]
    )
    xp = array_module(rates, pace)
    return _longest(distances, xp.min(rates, 1) * share >= pace[:, None])


def mean_velocity(line: Line, x: Numbers, time: Numbers) -> Numbers:
    """Return the velocity of the jumps that are common within this time, for a unit amplitude."""
    noise = frozen(line.problem.noise)
    if not is_traced(noise) and noise.is_symmetric:
        return np.zeros(x.shape)
    amplitude = line.amplitude(line.samples(line.side.sampled_at(x)))
    cut = spread(line, x, time) / amplitude
    return known_jumps(line.problem).on_axis(line.axis).velocity(cut)


def typical_rate(problem: Problem) -> Numbers:
    """At which noise and drift carry a path across the middle of the domain."""
    jumps, total = known_jumps(problem), np.zeros(())
    with np.errstate(all="ignore"):
        for line in (Line(problem, axis, OFF_CENTRE) for axis in range(min(problem.dim, 3))):
            at, half = line.at(_MIDDLE), line.side.length[None] / 2
            rates = noise_rate(line, jumps, at, half) + magnitude(at.fields.drift[line.axis]) / half
            xp = array_module(rates)
            total = total + xp.median(xp.where(xp.isfinite(rates), rates, 0))
    return array_module(total).where(total > 0, total, 1.0)
