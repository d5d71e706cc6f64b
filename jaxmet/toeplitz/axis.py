"""The paper's corrected trapezoid rule along one axis, with lengths in cells.

A node m cells from a wall jumps to the node k cells on at rate w_k = e^(−μk) k^(−1−α), with μ = λh;
the wall has half that weight, and the exact tail lies beyond it.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.jumps import SIDES, AxisJumps
from jaxmet.special.tails import density, power_integral, second_moment, tail, tempering_loss
from jaxmet.special.zeta import zeta_values

_HEAD = 64  # cells summed directly; beyond them two Euler–Maclaurin terms are good to 1e-13
_COARSE = 3.0  # from this μ on, the ζ expansion in μ is useless and the head holds the whole sum


@dataclass(frozen=True)
class AxisRule:
    """Rates on the interior nodes of one axis."""

    weights: Array  # of the jumps k = 2−n … n−2, less the nearest neighbours
    neighbours: Array  # the rate to the right and to the left neighbour
    total: Array  # of all other jumps from each node, those that leave included
    velocity: Array  # the exact first moment less the rule's own, compensated on one cell


def _trapezoid_excess(p: Array, mu: Array, m: Array, g: Array) -> Array:
    """g′/12 − g‴/720 at m, for g = e^(−μm) m^(−p)."""
    q = 1 / m
    return g * (
        (mu**3 + p * q * (3 * mu**2 + (p + 1) * q * (3 * mu + (p + 2) * q))) / 720
        - (mu + p * q) / 12
    )


def _head(alpha: Array, mu: Array, as_printed: bool) -> tuple[Array, Array, Array]:
    """One side at unit rate: total rate and moment defect at m = 1 … 64; the neighbours' extra."""
    m = np.arange(1.0, _HEAD + 1)
    w = density(alpha, mu, m)
    trapezoid = np.tri(_HEAD) - np.eye(_HEAD) / 2
    total = trapezoid @ w + tail(alpha, mu, m)
    moment = power_integral(alpha, np.log(m)) + m ** (1 - alpha) * tempering_loss(alpha, mu * m)
    zeta = zeta_values(alpha)
    if as_printed:
        return total, jnp.zeros(_HEAD), -zeta.minus_one / 2
    by_zeta = mu * zeta.minus_two - zeta.minus_one
    missing = jnp.where(mu < _COARSE, by_zeta, second_moment(alpha, mu, m[-1]) - w @ m**2)
    return total, moment - trapezoid @ (w * m), missing / 2


def _extend(head: Array, power: Array, mu: Array, g: Array) -> Array:
    """Continue ∑g − ∫g from the head to every m of g."""
    size = g.shape[-1]
    if size <= _HEAD:
        return head[:, :size]
    excess = _trapezoid_excess(power, mu, jnp.arange(_HEAD, size + 1.0), g[:, _HEAD - 1 :])
    return jnp.concatenate([head, head[:, -1:] + excess[:, 1:] - excess[:, :1]], 1)


@partial(jax.jit, static_argnames="as_printed")
def _heads(alpha: Array, mu: Array, as_printed: bool) -> tuple[Array, Array, Array]:
    return jax.vmap(jax.vmap(lambda value: _head(alpha, value, as_printed)))(mu)


def axis_rule(jumps: AxisJumps, n: int, level: int, as_printed: bool) -> AxisRule:
    """The rule on n cells.

    `jumps` leads with an axis over grids, of which this is number `level`.
    """
    total, defect, extra = (part[level] for part in _heads(jumps.alpha, jumps.lam, as_printed))
    alpha, m = jumps.alpha, jnp.arange(1.0, n)
    rate, mu = jumps.rate[level, :, None], jumps.lam[level, :, None]
    w = density(alpha, mu, m)
    total = rate * (_extend(total, 1 + alpha, mu, w) - w[:, :1])
    surplus = rate * SIDES[:, None] * _extend(-defect, alpha, mu, w * m)
    far = (rate * w * (m > 1))[:, :-1]
    return AxisRule(
        weights=jnp.concatenate([far[1, ::-1], jnp.zeros(1), far[0]]),
        neighbours=(rate * w)[:, 0] + rate[:, 0] @ extra,
        total=total[0, ::-1] + total[1],
        velocity=jnp.zeros(n - 1) if as_printed else -surplus[0, ::-1] - surplus[1],
    )


def wall_rate(alpha: Array, mu: Array, m: Array) -> Array:
    """At unit rate, of the jumps that end on or beyond a wall m cells away."""
    return density(alpha, mu, m) / 2 + tail(alpha, mu, m)
