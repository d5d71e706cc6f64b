"""Isotropic jumps that land far outside: on rectangular rings, each twice as large as the last.

From there the rate is smooth both in the start and in the landing point. So it is taken at a few
Chebyshev points of the domain's box and at Gauss points of each ring, whose weights hold φ.
"""

from dataclasses import dataclass
from math import ceil, log2
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from jaxmet.model.cells import Cells, Plane
from jaxmet.model.checks import Checks
from jaxmet.model.jumps import AxisJumps
from jaxmet.model.limits import Limits, range_of
from jaxmet.model.problem import Problem
from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module, is_known, peek, without_derivatives
from jaxmet.special.tails import density

_PANELS = np.array([-1.5, -0.5, 0.5, 1.5])  # their middles, in half-widths of the ring's hole
_INNER_RINGS = 8


class _Rule(NamedTuple):
    """It grows with n, so that the error estimate sees it, and sees an integral that diverges."""

    rings: range
    gauss: int  # points a panel and axis
    cells: int  # likewise, on which φ is sampled
    starts: int  # Chebyshev points an axis


def _rules(n: int) -> tuple[_Rule, _Rule]:
    order = int(np.clip(round(log2(n)), 4, 10))
    inner = _Rule(range(_INNER_RINGS), order, 2 * ceil(2.5 * n**0.5), 3 * order // 2)
    return inner, _Rule(range(_INNER_RINGS, 8 * order), order // 2, 2 * order, 2)


def _off_the_hole(per_panel: int) -> np.ndarray:
    outer = np.repeat(abs(_PANELS) > 1, per_panel)
    return outer[:, None] | outer


@pytree
@dataclass(frozen=True)
class Rings:
    """Lengths are from the middle of the domain's box, in its longer side."""

    x: Numbers  # over (ring, point), as the next two are
    y: Numbers
    weights: Numbers  # the area that a point stands for, times φ
    limits: Limits
    starts: int = static()
    is_last: bool = static()

    def rate(self, jumps: AxisJumps, shape: Numbers, cells: int) -> Array:
        """At the nodes of a box with the sides `shape`, for jumps in the same unit."""
        starts = chebyshev.chebpts1(self.starts)
        x, y = (starts[:, None, None] * side / 2 for side in shape)
        r = jnp.sqrt(((self.x - x) ** 2)[:, None] + (self.y - y) ** 2)
        rates = (density(jumps.alpha, jumps.lam[0], r) / r * self.weights).sum(-1)
        # Without tempering, each further ring would add 2^−α times what the last one did.
        beyond = rates[..., -1] / jnp.expm1(jumps.alpha * np.log(2)) if self.is_last else 0
        nodes = np.linspace(-1, 1, cells + 1)[1:-1]
        at_nodes, at_starts = (chebyshev.chebvander(z, self.starts - 1) for z in (nodes, starts))
        spread = at_nodes @ np.linalg.inv(at_starts)
        return jumps.rate[0] * spread @ (rates.sum(-1) + beyond) @ spread.T


class _Axis(NamedTuple):
    """Arrays lead with the ring."""

    cells: Cells  # where φ is sampled
    points: Numbers
    integrals: Numbers  # over (point, cell): of the point's Lagrange polynomial


def _axis(problem: Problem, axis: int, hole: Numbers, rule: _Rule) -> _Axis:
    """Within each panel, the cells cover only φ's support."""
    side, unit = problem.domain.sides[axis], problem.domain.frame.lengths.max()
    width = hole * 2.0 ** np.array(rule.rings)[:, None]
    middles = width * _PANELS
    support = without_derivatives(problem.exterior.support(axis))
    xp = array_module(side, unit, hole, support)
    ends = (xp.clip(end - side.middle, -1e30 * unit, 1e30 * unit) / unit for end in support)
    lower, upper = without_derivatives(tuple(ends))
    # An end of the support lies within a cell, where its derivative is two-sided.
    spare = 0.0123 * xp.minimum(width, upper - lower)
    panels = (middles - width / 2, middles + width / 2)
    cells = Cells(xp.clip(lower - spare, *panels), xp.clip(upper + spare, *panels)).split(
        rule.cells
    )

    gauss = legendre.leggauss(rule.gauss)[0]
    by_panel = (len(rule.rings), len(_PANELS), rule.cells)
    integrals = np.zeros(())
    for share in legendre.leggauss(2)[0]:
        place = (cells.middle + share * cells.width / 2).reshape(by_panel) - middles[..., None]
        powers = (2 * place / width[..., None])[..., None] ** np.arange(rule.gauss)
        values = powers @ np.linalg.inv(np.vander(gauss, increasing=True))
        integrals = integrals + values * cells.width.reshape(*by_panel, 1) / 2
    blocks = xp.einsum("rpcg,pq->rpgqc", integrals, np.eye(len(_PANELS)))
    points = (middles[..., None] + width[..., None] * gauss / 2).reshape(len(rule.rings), -1)
    physical = Cells(*(side.middle + unit * edges for edges in cells))
    return _Axis(physical, points, blocks.reshape(*points.shape, -1))


def _within_reach(problem: Problem, axis: int, cells: Cells) -> Cells:
    """φ may overflow where no jump arrives in floating point."""
    lam, side = problem.noise.traits[0].lam_right, problem.domain.sides[axis]
    if problem.sde.amplitude is not None or not is_known(lam) or not peek(lam) > 1e-100:
        return cells
    xp, reach = array_module(cells), 490 / peek(lam)  # 700/λ along a diagonal
    return Cells(*(xp.clip(edges, side.a - reach, side.b + reach) for edges in cells))


def sampled_rings(problem: Problem, n: int, hole: Numbers, checks: Checks) -> tuple[Rings, ...]:
    """Around a rectangle with the half-widths `hole`, for a grid of n cells an axis."""

    def sampled(rule: _Rule) -> Rings:
        x, y = (_axis(problem, axis, hole[axis], rule) for axis in range(2))
        cells = _within_reach(problem, 0, x.cells), _within_reach(problem, 1, y.cells)
        corner = tuple(side.b + side.length for side in problem.domain.sides)
        is_outside = _off_the_hole(rule.cells)
        means = problem.exterior.means(Plane(*cells, is_outside, corner), checks) * is_outside
        weights = x.integrals @ means @ y.integrals.swapaxes(-1, -2)
        i, j = np.nonzero(_off_the_hole(rule.gauss))
        is_last = rule.rings.stop > _INNER_RINGS
        parts = x.points[:, i], y.points[:, j], weights[:, i, j], range_of([means])
        return Rings(*parts, rule.starts, is_last)

    return tuple(map(sampled, _rules(n)))
