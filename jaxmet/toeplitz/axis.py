"""The paper's corrected trapezoid rule along one axis, with lengths in cells.

A node m cells from a wall jumps to the node k cells on at rate w_k = e^(−μk) k^(−1−α), with μ = λh;
the wall has half that weight, and the exact tail lies beyond it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmet.model.jumps import SIDES, AxisJumps
from jaxmet.special.arrays import Numbers, array_module
from jaxmet.special.tails import density, power_integral, second_moment, tail, tempering_loss
from jaxmet.special.zeta import zeta_values

_HEAD = 64  # cells summed directly; beyond them two Euler–Maclaurin terms are good to 1e-13
_COARSE = 3.0  # from this μ on, the ζ expansion in μ is useless and the head holds the whole sum


@dataclass(frozen=True)
class TrapezoidRule:
    """Rates on the interior nodes of one axis."""

    weights: Numbers  # of the jumps k = 2−n … n−2, less the nearest neighbours
    neighbours: Numbers  # the rate to the right and to the left neighbour
    total: Numbers  # of all other jumps from each node, those that leave included
    velocity: Numbers  # the exact first moment less the rule's own, compensated on one cell


def _trapezoid_excess(p: Numbers, mu: Numbers, m: Numbers, g: Numbers) -> Numbers:
    """g′/12 − g‴/720 at m, for g = e^(−μm) m^(−p)."""
    q = 1 / m
    return g * (
        (mu**3 + p * q * (3 * mu**2 + (p + 1) * q * (3 * mu + (p + 2) * q))) / 720
        - (mu + p * q) / 12
    )


class _Head(NamedTuple):
    """At unit rate. Arrays lead with (grid, side)."""

    total: Numbers  # at m = 1 … 64
    defect: Numbers  # of the first moment
    extra: Numbers  # for the neighbours


def _head(alpha: Numbers, mu: Numbers, as_printed: bool) -> _Head:
    xp, m = array_module(alpha, mu), np.arange(1.0, _HEAD + 1)
    column = mu[..., None]
    w = density(alpha, column, m)
    trapezoid = (np.tri(_HEAD) - np.eye(_HEAD) / 2).T
    total = w @ trapezoid + tail(alpha, column, m)
    zeta = zeta_values(alpha)
    if as_printed:
        return _Head(total, 0 * total, xp.full(mu.shape, -zeta.minus_one / 2))
    loss = m ** (1 - alpha) * tempering_loss(alpha, column * m)
    moment = power_integral(alpha, np.log(m)) + loss
    by_zeta = mu * zeta.minus_two - zeta.minus_one
    missing = xp.where(mu < _COARSE, by_zeta, second_moment(alpha, mu, m[-1]) - w @ m**2)
    return _Head(total, moment - (w * m) @ trapezoid, missing / 2)


def _extend(head: Numbers, power: Numbers, mu: Numbers, g: Numbers) -> Numbers:
    """Continue ∑g − ∫g from the head to every m of g."""
    xp, size = array_module(head, g), g.shape[-1]
    if size <= _HEAD:
        return head[:, :size]
    excess = _trapezoid_excess(power, mu, xp.arange(_HEAD, size + 1.0), g[:, _HEAD - 1 :])
    return xp.concatenate([head, head[:, -1:] + excess[:, 1:] - excess[:, :1]], 1)


def axis_rules(jumps: AxisJumps, sizes: Sequence[int], as_printed: bool) -> list[TrapezoidRule]:
    """The rule on each number of cells. `jumps` leads with an axis over those grids."""
    xp, alpha = array_module(jumps), jumps.alpha
    head = _head(alpha, jumps.lam, as_printed)

    def rule(level: int, n: int) -> TrapezoidRule:
        m = xp.arange(1.0, n)
        rate, mu = jumps.rate[level, :, None], jumps.lam[level, :, None]
        w = density(alpha, mu, m)
        total = rate * (_extend(head.total[level], 1 + alpha, mu, w) - w[:, :1])
        surplus = rate * SIDES[:, None] * _extend(-head.defect[level], alpha, mu, w * m)
        far = (rate * w * (m > 1))[:, :-1]
        return TrapezoidRule(
            weights=xp.concatenate([far[1, ::-1], xp.zeros(1), far[0]]),
            neighbours=(rate * w)[:, 0] + rate[:, 0] @ head.extra[level],
            total=total[0, ::-1] + total[1],
            velocity=xp.zeros(n - 1) if as_printed else -surplus[0, ::-1] - surplus[1],
        )

    return [rule(level, n) for level, n in enumerate(sizes)]


def wall_rate(alpha: Numbers, mu: Numbers, m: Numbers) -> Numbers:
    """At unit rate, of the jumps that end on or beyond a wall m cells away."""
    return density(alpha, mu, m) / 2 + tail(alpha, mu, m)
