"""Rough speeds of a system, from which grids and shifts take their scale."""

import numpy as np

from jaxmet.model.jumps import Jumps
from jaxmet.model.probes import Line, known_jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.special.arrays import Numbers, array_module, magnitude

_SHARES = 2.0 ** np.arange(-46, 1, 0.25)  # of a side's length
_MIDDLE = np.linspace(-0.55, 0.6, 9)  # in z


def noise_rate(line: Line, jumps: Jumps, at: Samples, distance: Numbers) -> Numbers:
    """Roughly how often the noise carries a path this far."""
    own, amplitude = jumps.on_axis(line.axis), line.amplitude(at)
    xp = array_module(jumps, at, distance)
    diffusion = at.fields.diffusion[line.axis] + jumps.diffusion(line.axis, at.fields.amplitude)
    length = (distance / amplitude)[:, None]
    tempering = xp.maximum(own.lam * length, 1) ** (own.alpha - 2)
    return diffusion / distance**2 + (own.rate * length**-own.alpha * tempering).sum(-1)


def spread(line: Line, x: Numbers, time: Numbers) -> Numbers:
    """How far the noise at x spreads the paths in this time."""
    distances = line.side.length * _SHARES
    rates = noise_rate(line, known_jumps(line.problem), line.samples(x[None]), distances)
    return array_module(rates, time).where(rates * time >= 1, distances, distances[0]).max()


def typical_rate(problem: Problem) -> Numbers:
    """At which noise and drift carry a path across the middle of the domain."""
    jumps, total = known_jumps(problem), np.zeros(())
    with np.errstate(all="ignore"):
        for line in (Line(problem, axis, 0.382) for axis in range(min(problem.dim, 3))):
            at, half = line.at(_MIDDLE), line.side.length[None] / 2
            rates = noise_rate(line, jumps, at, half) + magnitude(at.fields.drift[line.axis]) / half
            xp = array_module(rates)
            total = total + xp.median(xp.where(xp.isfinite(rates), rates, 0))
    return array_module(total).where(total > 0, total, 1.0)
