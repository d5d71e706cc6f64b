"""The drift's repelling zeros. Weak noise leaves a thin layer in the answer around each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmet.mesh.foci import NO_FOCI, Foci, foci_at
from jaxmet.mesh.lines import Line, frozen, known_jumps, only, shares_at
from jaxmet.model.jumps import AxisJumps
from jaxmet.special.arrays import Numbers, array_module, is_known, is_traced, largest, repeat

Curve = Callable[[Numbers], Numbers]  # of z

_POINTS = 2**13  # two zeros that are closer together leave no layer that a grid could miss
_FAR_END = 0.95  # in z, towards an infinite end: 39 scales, and the scale covers the first zeros
_SECTIONS = np.linspace(0, 1, 33)
_ROUNDS = 7  # 32⁷ takes the spacing down to rounding
_WIDEST_LAYER = 0.15  # in z; the even cells of the middle resolve a wider one
_FIXED_WIDTH = 1e-4  # in z, where the layer's is traced and the grid may not be


class _Bracket(NamedTuple):
    lower: Numbers
    width: Numbers


def _skew_velocity(jumps: AxisJumps, steepness: Numbers, length: Numbers) -> Numbers:
    """What skewed jumps add to the drift, taken on about the scale of a layer."""
    xp = array_module(jumps, steepness, length)
    scale = (jumps.rate.sum() / steepness) ** (1 / jumps.alpha)
    log_scale = xp.log(xp.fmin(xp.fmax(scale, 1e-12 * length), length))
    power = xp.where(jumps.alpha == 1, 1e-9, 1 - jumps.alpha)
    return jumps.drift + (jumps.rate[0] - jumps.rate[1]) * xp.expm1(power * log_scale) / power


def _drift(line: Line) -> Curve:
    shapes = Line(
        only(line.problem, {"drift"} & set(line.problem.function_names)), line.axis, line.share
    )
    return lambda z: shapes.at(z).fields.drift[line.axis]


def _skewed_velocity(line: Line, drifts: Numbers) -> Curve:
    jumps, length = known_jumps(line.problem), line.side.length
    steepness = 4 * (drifts.max() - drifts.min()) / length
    skew = _skew_velocity(jumps.on_axis(line.axis), steepness, length)

    def velocity(z: Numbers) -> Numbers:
        at = line.at(z)
        return at.fields.drift[line.axis] + line.amplitude(at) * skew

    return velocity


def _layer(line: Line, z: Numbers, slope: Numbers, resolution: float) -> Foci:
    """The width in z within which noise beats a velocity of this slope, and its focus."""
    jumps = known_jumps(line.problem)
    at, own = line.at(z), jumps.on_axis(line.axis)
    xp = array_module(at, jumps, slope, line.side)
    stretch = line.stretch(z)
    rate = slope / stretch
    diffusion = at.fields.diffusion[line.axis] + jumps.diffusion(line.axis, at.fields.amplitude)
    by_diffusion = xp.sqrt(diffusion / rate) / stretch
    untempered = (own.rate.sum() / (own.alpha * rate)) ** (1 / own.alpha)
    tempered = xp.sqrt((own.rate * own.lam ** (own.alpha - 2)).sum() / ((2 - own.alpha) * rate))
    by_jumps = line.amplitude(at) * xp.fmin(untempered, tempered) / stretch
    # With small α the layer has no one scale, and more digits need more of what lies below it.
    depth = xp.minimum(1.2 * own.alpha**2 * resolution**0.25 / 1e-2, 1)
    layer = xp.maximum(by_jumps, by_diffusion)
    width = xp.maximum(depth * by_jumps, by_diffusion)
    position = line.side.position(shares_at(z))
    return foci_at(position, xp.maximum(width, 2e-12) * stretch, layer < _WIDEST_LAYER)


def repellers(
    line: Line, sign: int, resolution: float, room: int, may_trace: Callable[[], bool]
) -> Foci:
    """Return foci at the `room` steepest zeros at which sign·drift repels.

    If nodes may not be traced, it finds only what can be known now.
    """
    lower, upper = (_FAR_END if infinite else 1 for infinite in line.side.infinite)
    z = -lower + (lower + upper) * (np.arange(_POINTS) + 0.5) / _POINTS
    drift, noise = _drift(line)(z), frozen(line.problem.noise)
    is_plain = not is_traced(drift) and line.problem.sde.amplitude is None
    if is_plain and (sign * np.diff(drift) <= 0).all():
        return NO_FOCI  # no constant velocity can make it repel
    symmetric = is_known(noise.is_symmetric) and noise.is_symmetric
    skewed = not symmetric and (not is_traced(noise) or may_trace())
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
        rightward = sign * velocity(now.lower[:, None] + now.width[:, None] * _SECTIONS) > 0
        section = xp.maximum(rightward.argmax(1) - 1, 0)
        return _Bracket(now.lower + now.width * section * _SECTIONS[1], now.width * _SECTIONS[1])

    start = _Bracket(xp.asarray(z)[cells], xp.full(len(cells), spacing))
    zeros, real = repeat(narrow, start, _ROUNDS).lower, slopes[cells] > 0
    layer = _layer(line, zeros, xp.where(real, slopes[cells], 1.0), resolution)
    if is_traced(layer) and not may_trace():
        position = line.side.position(shares_at(zeros))
        return foci_at(position, _FIXED_WIDTH * line.stretch(zeros), real)
    return layer._replace(is_real=layer.is_real & real)
