"""Isotropic jumps on a 2D lattice: weights h₁h₂ν(kh); the neighbours get the missing variance.

Both sums over the infinite lattice are split by a smooth window χ. What lies under the window is
summed; the rest is so smooth that its sum equals its integral (Poisson). This holds for any α, λh
and shape of cell, and on a square cell at λ = 0 it gives the lattice ζ function's values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from jaxmet.model.jumps import AxisJumps
from jaxmet.special.arrays import Numbers, array_module, special_module
from jaxmet.special.tails import density, second_moment, tail

MOST_ASPECT = 16
# χ = erfc((r − centre)/width)/2, in long sides of a cell. Its aliasing is e^(−(π·width)²).
_CENTRE, _WIDTH = 7.5, 1.5
_HERMITE = np.polynomial.hermite.hermgauss(12)


@dataclass(frozen=True)
class LatticeRule:
    weights: Numbers  # of the jumps |k₁|, |k₂| ≤ n−2, less the nearest neighbours
    neighbours: Numbers  # the rate to each neighbour along either axis
    total: Numbers  # of all other jumps


def _weights(alpha: Numbers, mu: Numbers, h: Numbers, sizes: Sequence[int]) -> Numbers:
    """For 0 ≤ k < size on each axis, at unit rate. A cell has the sides h, the longer being 1."""
    xp, r = array_module(alpha, mu, h), _lengths(h, sizes)
    # Along the short side of a flat cell, the point value overstates the cell's mass, at most
    # 1.5·r/h of it.
    cap = xp.minimum(1, 1.5 * r / h.max())
    i, j = xp.indices(sizes, sparse=True)
    return xp.where(i + j == 0, 0.0, h[0] * h[1] * cap * density(alpha, mu, r) / r)


def _lengths(h: Numbers, sizes: Sequence[int]) -> Numbers:
    """Of the jumps; 1 for k = 0."""
    xp = array_module(h)
    i, j = xp.indices(sizes, sparse=True)
    return xp.sqrt(xp.where(i + j == 0, 1.0, (h[0] * i) ** 2 + (h[1] * j) ** 2))


def _sums(alpha: Numbers, mu: Numbers, h: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """The neighbours' rates and the total of the rest, for each μ."""
    xp, k = array_module(alpha, mu, h), np.arange(size)
    w = _weights(alpha, mu[:, None, None], h, (size, size))
    copies = np.where(k == 0, 1, 2)
    window = special_module(h).erfc((_lengths(h, (size, size)) - _CENTRE) / _WIDTH) / 2
    near = w * copies[:, None] * copies * window
    # Integrating by parts turns χ into its Gaussian derivative.
    radii, shares = _CENTRE + _WIDTH * _HERMITE[0], _HERMITE[1] / np.sqrt(np.pi)
    total = near.sum((1, 2)) + 2 * np.pi * tail(alpha, mu[:, None], radii) @ shares
    summed = xp.stack([near.sum(2) @ k**2, near.sum(1) @ k**2], -1) * h**2
    missing = np.pi * (second_moment(alpha, mu[:, None], radii) @ shares)[:, None] - summed
    nearest = xp.stack([w[:, 1, 0], w[:, 0, 1]], -1)
    return nearest + missing / (2 * h**2), total - 2 * nearest.sum(-1)


def long_jumps(alpha: Numbers, mu: Numbers, h: Numbers, sizes: Sequence[int]) -> Numbers:
    """The weights for |k| < size on each axis, less the nearest neighbours."""
    xp = array_module(alpha, mu, h)
    i, j = xp.indices(sizes, sparse=True)
    quarter = _weights(alpha, mu, h, sizes) * (i + j > 1)
    return xp.pad(quarter, [(size - 1, 0) for size in sizes], mode="reflect")


def jumps_from(values: Array, jumps: AxisJumps, h: Numbers, n: int) -> Array:
    """Σ long jumps' rate·value, at the (n − 1)² nodes in the middle of a larger lattice."""
    reach = [(size + n) // 2 for size in values.shape]
    weights = jumps.rate[0] * long_jumps(jumps.alpha, jumps.lam[0], h, reach)
    periods = [next_fast_len(size, real=True) for size in weights.shape]
    cyclic = jnp.fft.irfft2(
        jnp.fft.rfft2(values, periods) * jnp.fft.rfft2(weights, periods), periods
    )
    return cyclic[tuple(slice(size - 1, size + n - 2) for size in values.shape)]


def lattice_rules(
    jumps: AxisJumps, h: Numbers, sizes: Sequence[int], square: bool
) -> list[LatticeRule]:
    """The rule on each number of cells an axis. `jumps` leads with an axis over those grids."""
    window = int(2 * _CENTRE) * (1 if square else MOST_ASPECT) + 1
    rate, mu = jumps.rate[:, 0], jumps.lam[:, 0]
    neighbours, total = _sums(jumps.alpha, mu, h, window)
    return [
        LatticeRule(
            weights=rate[level] * long_jumps(jumps.alpha, mu[level], h, (n - 1, n - 1)),
            neighbours=rate[level] * neighbours[level],
            total=rate[level] * total[level],
        )
        for level, n in enumerate(sizes)
    ]
