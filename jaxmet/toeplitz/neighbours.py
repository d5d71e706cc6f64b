"""Give the rates to the two neighbours along an axis, which carry the drift and the diffusion.

Central differences need extra diffusion wherever a rate would be negative. That lowers every
barrier, so where the noise is Brownian the rates are fitted exponentially instead, as by
Scharfetter and Gummel. The two rates across a link then have the ratio exp ∫ 2f/d dx.
"""

from typing import NamedTuple

import numpy as np

from jaxmet.domains.cuts import Cut
from jaxmet.linalg.transfer import on_coarser, resample
from jaxmet.model.problem import Equation
from jaxmet.special.arrays import magnitude
from jaxmet.special.tails import exprel
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, without_derivatives

# Fitting sets in between each pair: the diffusion's share of the noise across a cell, and the
# share of the nodes with a cell Péclet number below `_RESOLVED`.
_BROWNIAN_SHARE, _RESOLVED_SHARE = (0.9, 0.99), (0.02, 0.07)
_RESOLVED = 0.7


class Neighbours(NamedTuple):
    up: Numbers
    down: Numbers

    @property
    def shortfall(self) -> Numbers:
        """Return the least extra rate that keeps both non-negative."""
        xp = array_module(self)
        return xp.maximum(0, -xp.minimum(self.up, self.down))

    def plus(self, extra: Numbers) -> "Neighbours":
        return Neighbours(self.up + extra, self.down + extra)

    def blended(self, other: "Neighbours", weight: Numbers) -> "Neighbours":
        return Neighbours(*((1 - weight) * ours + weight * its for ours, its in zip(self, other)))


def in_proportion(fine: Numbers, coarse: Numbers) -> tuple[Numbers, Numbers]:
    """Return extra rates for two grids that stand for one diffusion proportional to h.

    Extrapolation then removes just that. With the least rate on each grid, it would remove some of
    the true diffusion too.
    """
    xp, ratio = array_module(fine, coarse), (len(fine) + 1) / (len(coarse) + 1)
    for_fine = ratio * resample(coarse, fine.shape, [(True, True)] * fine.ndim)
    for_coarse = on_coarser(fine, coarse.shape) / ratio
    return xp.maximum(fine, for_fine), xp.maximum(coarse, for_coarse)


def _bernoulli(x: Numbers) -> Numbers:
    """Return x/(eˣ − 1), without overflow."""
    xp = array_module(x)
    size = xp.where(x > 0, x, -x)
    return xp.exp(xp.where(x > 0, -x, 0)) / exprel(-size)


def fitted(central: Neighbours, axis: int, inside: Numbers | None, cut: Cut | None) -> Neighbours:
    """Return the exponentially fitted rates with the same drift and diffusion."""
    xp = array_module(central, inside, cut)
    velocity, spread = central.up - central.down, (central.up + central.down) / 2
    spread = xp.maximum(spread, 1e-8 * magnitude(velocity) + 1e-100)
    counts = xp.ones(velocity.shape) if inside is None else 1.0 * inside

    def on_link(values: Numbers, sign: int) -> Numbers:
        """Add the value at the link's other end, if that lies inside."""
        widths = [(1, 1) if other == axis else (0, 0) for other in range(values.ndim)]
        others = xp.roll(xp.pad(counts * values, widths), -sign, axis)
        return values + others[(slice(None),) * axis + (slice(1, -1),)]

    lengths = (1.0, 1.0) if cut is None else cut
    up, down = (
        spread * _bernoulli(-sign * length * on_link(velocity, sign) / on_link(spread, sign))
        for sign, length in zip((1, -1), lengths)
    )
    return Neighbours(up, down)


def _ramp(x: Numbers, ends: tuple[float, float]) -> Numbers:
    return array_module(x).clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1)


@jit_if_traced
def fitting_weight(on_any_grid: Equation, cells: Numbers) -> Numbers:
    """Return the weight of the fitted rates on all grids, if the finest has so many cells.

    It is 0 where jumps matter or the drift outweighs the noise nearly everywhere. The error is then
    of first order, and extrapolation removes it from the other rates.
    """
    equation = without_derivatives(on_any_grid)
    xp, fields, shape = array_module(equation), equation.fields, equation.source.shape
    inside = np.ones(shape) if equation.inside is None else equation.inside
    brownian, peclet = np.ones(shape), np.zeros(shape)
    for axis, diffusion in enumerate(fields.diffusion):
        h = equation.domain.lengths[axis] / cells
        amplitude = fields.amplitude[axis] if fields.amplitude else 1.0
        jumping = equation.jumps.on_axis(axis).crossing_rate(h / amplitude) * h**2
        brownian = xp.minimum(brownian, diffusion / (diffusion + jumping + 1e-300))
        peclet = xp.maximum(peclet, 2 * h * magnitude(fields.drift[axis]) / (diffusion + 1e-200))
    is_resolved = 1 / (1 + xp.minimum(peclet / _RESOLVED, 1e3) ** 4)
    brownian, resolved = (
        (inside * x).sum() / (inside.sum() + 1e-9) for x in (brownian, is_resolved)
    )
    return _ramp(brownian, _BROWNIAN_SHARE) * _ramp(resolved, _RESOLVED_SHARE)
