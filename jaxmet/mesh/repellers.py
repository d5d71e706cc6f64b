"""Find the drift's repelling zeros. Weak noise leaves a thin layer in the answer around each.

The coordinate z runs from −1 to 1 across a side, whether that is bounded or not. A `Line` is the
problem along one axis, and `at` holds its fields at some points of that. A focus is a place at
which nodes crowd, with the width within which they do. `may_trace()` tells whether the nodes may
depend on traced numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmet.mesh.foci import NO_FOCI, Foci, foci_at
from jaxmet.mesh.lines import Line, fractions_at, known_jumps, only
from jaxmet.tracing.arrays import largest, repeat
from jaxmet.tracing.values import Numbers, array_module, detached, is_traced, surely

Curve = Callable[[Numbers], Numbers]  # of z

_POINTS = 2**13  # two zeros that are closer together leave no layer that a grid could miss
_FAR_END = 0.95  # in z, towards an infinite end: 39 scales, and the scale covers the first zeros
_SECTIONS = np.linspace(0, 1, 33)
_ROUNDS = 7  # 32⁷ takes the spacing down to rounding
_WIDEST_LAYER = 0.15  # in z; the even cells of the middle resolve a wider one
_FIXED_WIDTH = 1e-4  # in z; a layer gets it if its width is traced and the nodes may not be


class _Bracket(NamedTuple):
    lower: Numbers
    width: Numbers


def _drift(line: Line) -> Curve:
    """Return the drift along a line as a function of z. A constant drift counts as 0."""
    problem = only(line.problem, {"drift"} & set(line.problem.function_names))
    drift_only = Line(problem, line.axis, line.fraction)
    return lambda z: drift_only.at(z).fields.drift[line.axis]


def _skewed_velocity(line: Line, drifts: Numbers) -> Curve:
    """Return the drift plus the velocity of skewed jumps, as a function of z."""
    jumps, length = known_jumps(line.problem), line.side.length
    steepness = 4 * (drifts.max() - drifts.min()) / length
    skew = jumps.on_axis(line.axis).layer_velocity(steepness, length)

    def velocity(z: Numbers) -> Numbers:
        at = line.at(z)
        return at.fields.drift[line.axis] + line.amplitude(at) * skew

    return velocity


def layer_at(line: Line, z: Numbers, slope: Numbers, resolution: float) -> Foci:
    """Return foci at the zeros z, as wide as the layer where noise beats a drift of this slope."""
    jumps = known_jumps(line.problem)
    at, measure = line.at(z), jumps.on_axis(line.axis)
    xp = array_module(at, jumps, slope, line.side)
    stretch = line.stretch(z)
    rate = slope / stretch
    diffusion = at.fields.diffusion[line.axis] + jumps.diffusion(line.axis, at.fields.amplitude)
    by_diffusion = xp.sqrt(diffusion / rate) / stretch
    by_jumps = line.amplitude(at) * measure.layer_width(rate) / stretch
    # With small α the layer has no one scale, and more digits need more of what lies below it.
    depth = xp.minimum(1.2 * measure.index**2 * resolution**0.25 / 1e-2, 1)
    layer = xp.maximum(by_jumps, by_diffusion)
    width = xp.maximum(depth * by_jumps, by_diffusion)
    position = line.side.position(fractions_at(z))
    return foci_at(position, xp.maximum(width, 2e-12) * stretch, layer < _WIDEST_LAYER)


def repellers(
    line: Line, sign: int, resolution: float, room: int, may_trace: Callable[[], bool]
) -> Foci:
    """Return foci at the `room` steepest zeros at which sign·drift repels.

    If nodes may not be traced, it finds only what can be known now.
    """
    lower, upper = (_FAR_END if infinite else 1 for infinite in line.side.infinite)
    z = -lower + (lower + upper) * (np.arange(_POINTS) + 0.5) / _POINTS
    drift, noise = _drift(line)(z), detached(line.problem.noise)
    if line.problem.sde.amplitude is None and surely(sign * drift[1:] <= sign * drift[:-1]):
        return NO_FOCI  # no constant velocity can make it repel
    skewed = not surely(noise.is_symmetric) and (not is_traced(noise) or may_trace())
    velocity = _skewed_velocity(line, drift[abs(z) < 0.9]) if skewed else _drift(line)
    values = sign * (velocity(z) if skewed else drift)
    if is_traced(values) and not may_trace():
        return NO_FOCI

    xp, spacing = array_module(values), z[1] - z[0]
    slopes = xp.where((values[:-1] <= 0) & (values[1:] > 0), xp.diff(values) / spacing, 0)
    cells = largest(slopes / slopes.max(initial=1e-300), room)
    if xp is np:
        cells = cells[slopes[cells] > 0]
    if len(cells) == 0:
        return NO_FOCI

    def narrow(now: _Bracket) -> _Bracket:
        """Cut each bracket into 32 sections, and keep the one in which the sign changes."""
        rightward = sign * velocity(now.lower[:, None] + now.width[:, None] * _SECTIONS) > 0
        section = xp.maximum(rightward.argmax(1) - 1, 0)
        return _Bracket(now.lower + now.width * section * _SECTIONS[1], now.width * _SECTIONS[1])

    start = _Bracket(xp.asarray(z)[cells], xp.full(len(cells), spacing))
    zeros, real = repeat(narrow, start, _ROUNDS).lower, slopes[cells] > 0
    layer = layer_at(line, zeros, xp.where(real, slopes[cells], 1.0), resolution)
    if is_traced(layer) and not may_trace():
        position = line.side.position(fractions_at(zeros))
        return foci_at(position, _FIXED_WIDTH * line.stretch(zeros), real)
    return layer._replace(is_active=layer.is_active & real)
