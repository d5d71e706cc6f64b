"""Estimate the error of treating jumps that are much shorter than a cell as a diffusion.

A diffusion stops on the wall, but jumps overshoot it. That acts like a wall which lies further out
by δ ≈ m₃/(3·(m₂ + d)), where m_p = ∫|y|^p·ν and d is the diffusion (Siegmund's corrected diffusion
approximation). Every grid misses δ alike, so their differences do not show it.
"""

import numpy as np

from jaxmet.model.problem import Equation
from jaxmet.special.arrays import magnitude
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, without_derivatives

_LENGTHS = 2.0 ** np.arange(-22, 2)  # of jumps, in cells; the last two are one cell and two
_MEAN_LENGTH = 0.75  # of the jumps between two of those lengths, over the longer one
# The growth of m₃ from one cell to two says whether a grid sees the jumps. It is 2^(3−α) at λ = 0.
_NONE_SEEN, _ALL_SEEN = 1.5, 1.9
_STEEPEST = 10.0  # the slope of a smooth answer near a wall, in its size over the side's length


@jit_if_traced
def overshoot_error(coarser: Equation) -> Numbers:
    """Return δ times the relative slope of u at a wall, if the second grid cannot see δ."""
    equation = without_derivatives(coarser)
    xp, fields, errors = array_module(equation), equation.fields, []
    for axis, length in enumerate(equation.domain.lengths):
        h = length / (equation.source.shape[axis] + 1)
        amplitude = fields.amplitude[axis].max() if fields.amplitude else 1.0
        jumps, lengths = equation.jumps.on_axis(axis), h / amplitude * _LENGTHS[:, None]
        second = amplitude**2 * jumps.sides().second_moment(lengths).sum(-1)
        third = xp.cumsum(xp.diff(second) * _MEAN_LENGTH * h * _LENGTHS[1:])
        growth = third[-1] / (third[-2] + 1e-300)
        is_short = xp.clip((_ALL_SEEN - growth) / (_ALL_SEEN - _NONE_SEEN), 0, 1)
        # Short jumps hardly matter where the drift or long jumps cross a cell sooner.
        speed = magnitude(fields.drift[axis]).max()
        others = speed * h + jumps.crossing_rate(length / amplitude) * h**2
        variance = second[-2] + fields.diffusion[axis].mean() + others + 1e-300
        shift = is_short * third[-2] / (3 * variance)
        slope = _STEEPEST / length + 2 * speed / variance  # a drift makes a layer at the wall
        errors.append(shift * slope)
    return xp.nan_to_num(xp.stack(errors).max())
