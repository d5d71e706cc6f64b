"""Isotropic jumps on a 2D lattice: weights h₁h₂ν(kh); the neighbours get the missing variance.

Both sums over the infinite lattice are split by a smooth window χ. What lies under the window is
summed; the rest is so smooth that its sum equals its integral (Poisson). This holds for any α, λh
and shape of cell, and on a square cell at λ = 0 it gives the lattice ζ function's values.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxmet.model.jumps import AxisJumps
from jaxmet.special.tails import density, second_moment, tail

MOST_ASPECT = 16
# χ = erfc((r − centre)/width)/2, in long sides of a cell. Its aliasing is e^(−(π·width)²).
_CENTRE, _WIDTH = 7.5, 1.5
_HERMITE = np.polynomial.hermite.hermgauss(12)


@dataclass(frozen=True)
class LatticeRule:
    weights: Array  # of the jumps |k₁|, |k₂| ≤ n−2, less the nearest neighbours
    neighbours: Array  # the rate to each neighbour along either axis
    total: Array  # of all other jumps


def _weights(alpha: Array, mu: Array, h: Array, size: int) -> tuple[Array, Array, Array]:
    """For 0 ≤ k₁, k₂ < size at unit rate: the weights and the jumps' two components."""
    y1, y2 = h[0] * jnp.arange(size)[:, None], h[1] * jnp.arange(size)
    origin = (y1 == 0) & (y2 == 0)
    r = jnp.sqrt(jnp.where(origin, 1.0, y1**2 + y2**2))
    # Along the short side of a flat cell, the point value overstates the cell's mass, at most
    # 1.5·r/h of it.
    cap = jnp.minimum(1, 1.5 * r / h.max())
    return jnp.where(origin, 0.0, h[0] * h[1] * cap * density(alpha, mu, r) / r), y1, y2


def _sums(alpha: Array, mu: Array, h: Array, size: int) -> tuple[Array, Array]:
    w, y1, y2 = _weights(alpha, mu, h, size)
    copies = np.where(np.arange(size) == 0, 1, 2)
    r = jnp.sqrt(jnp.where(w == 0, 1.0, y1**2 + y2**2))
    near = w * copies[:, None] * copies * erfc((r - _CENTRE) / _WIDTH) / 2
    # Integrating by parts turns χ into its Gaussian derivative.
    radii, shares = _CENTRE + _WIDTH * _HERMITE[0], _HERMITE[1] / np.sqrt(np.pi)
    total = near.sum() + 2 * np.pi * shares @ tail(alpha, mu, radii)
    summed = jnp.stack([(near * y**2).sum() for y in (y1, y2)])
    missing = np.pi * shares @ second_moment(alpha, mu, radii) - summed
    nearest = jnp.stack([w[1, 0], w[0, 1]])
    return nearest + missing / (2 * h**2), total - 2 * nearest.sum()


def lattice_rule(jumps: AxisJumps, h: Array, n: int, level: int, square: bool) -> LatticeRule:
    """The rule on n cells an axis, whose sides are h, the longer being 1.

    `jumps` is as in `axis_rule`.
    """
    window = int(2 * _CENTRE) * (1 if square else MOST_ASPECT) + 1
    neighbours, total = jax.vmap(lambda mu: _sums(jumps.alpha, mu, h, window))(jumps.lam[:, 0])
    rate, k = jumps.rate[level, 0], jnp.arange(n - 1)
    weights, _, _ = _weights(jumps.alpha, jumps.lam[level, 0], h, n - 1)
    quarter = rate * weights * (k[:, None] + k > 1)
    whole = jnp.pad(quarter, (n - 2, 0), mode="reflect")
    return LatticeRule(whole, rate * neighbours[level], rate * total[level])
