"""Discretise isotropic jumps on a 2D lattice: weights h₁h₂ν(kh), and the missing variance nearby.

Both sums over the infinite lattice are split by a smooth window χ. What lies under the window is
summed; the rest is so smooth that its sum equals its integral (Poisson). This holds for any α, λh
and shape of cell, and on a square cell at λ = 0 it gives the lattice ζ function's values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from jaxmet.noise.measure import JumpMeasure, OneSided
from jaxmet.tracing.values import Numbers, array_module, special_module

MOST_ASPECT = 16
# χ = erfc((r − centre)/width)/2, in long sides of a cell. Its aliasing is e^(−(π·width)²).
_CENTRE, _WIDTH = 7.5, 1.5
# The trapezoid rule in s, for t = exp(s − e^(−s)), integrates a power of 1 + t over t > 0.
_STEPS = np.arange(-3.5, 18, 0.25)
_BEYOND = np.exp(_STEPS - np.exp(-_STEPS))
_BEYOND_WEIGHTS = 0.25 * (1 + np.exp(-_STEPS)) * _BEYOND
_LEGENDRE = np.polynomial.legendre.leggauss(16)
_HERMITE = np.polynomial.hermite.hermgauss(12)


class LatticeRule(NamedTuple):
    weights: Numbers  # of the jumps |k₁|, |k₂| ≤ n−2, less the nearest neighbours
    neighbours: Numbers  # the rate to each neighbour along either axis
    total: Numbers  # of all other jumps


def _weights(radial: OneSided, h: Numbers, sizes: Sequence[int]) -> Numbers:
    """Return the rate of each jump 0 ≤ k < size. A cell has the sides h, the longer being 1."""
    xp, r = array_module(h), _lengths(h, sizes)
    # Along the short side of a flat cell, the point value overstates the cell's mass, at most
    # 1.5·r/h of it.
    cap = xp.minimum(1, 1.5 * r / h.max())
    i, j = xp.indices(sizes, sparse=True)
    return xp.where(i + j == 0, 0.0, h[0] * h[1] * cap / r) * radial.density(r)


def _lengths(h: Numbers, sizes: Sequence[int]) -> Numbers:
    """Return the length of each jump, and 1 for k = 0."""
    xp = array_module(h)
    i, j = xp.indices(sizes, sparse=True)
    return xp.sqrt(xp.where(i + j == 0, 1.0, (h[0] * i) ** 2 + (h[1] * j) ** 2))


def _sums(jumps: JumpMeasure, h: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """Return the neighbours' rates and the total rate of all other jumps, for each grid."""
    xp, k = array_module(jumps, h), np.arange(size)
    w = _weights(jumps.side(0, trailing=2), h, (size, size))
    copies = np.where(k == 0, 1, 2)
    window = special_module(h).erfc((_lengths(h, (size, size)) - _CENTRE) / _WIDTH) / 2
    near = w * copies[:, None] * copies * window
    # Integrating by parts turns χ into its Gaussian derivative.
    radii, fractions = _CENTRE + _WIDTH * _HERMITE[0], _HERMITE[1] / np.sqrt(np.pi)
    radial = jumps.side(0, trailing=1)
    total = near.sum((1, 2)) + 2 * np.pi * radial.tail(radii) @ fractions
    summed = xp.stack([near.sum(2) @ k**2, near.sum(1) @ k**2], -1) * h**2
    missing = np.pi * (radial.second_moment(radii) @ fractions)[:, None] - summed
    nearest = xp.stack([w[:, 1, 0], w[:, 0, 1]], -1)
    return nearest + missing / (2 * h**2), total - 2 * nearest.sum(-1)


def _long_jumps(jumps: JumpMeasure, h: Numbers, sizes: Sequence[int]) -> Numbers:
    """Return the weights for |k| < size on each axis, less the nearest neighbours."""
    xp = array_module(jumps, h)
    i, j = xp.indices(sizes, sparse=True)
    quarter = _weights(jumps.side(0), h, sizes) * (i + j > 1)
    return xp.pad(quarter, [(size - 1, 0) for size in sizes], mode="reflect")


def with_tails(rule: LatticeRule, jumps: JumpMeasure, h: Numbers) -> Numbers:
    """Return the rates of the jumps 0 ≤ k < n. The last on each axis stand for all longer ones."""
    xp, size = array_module(rule, jumps, h), (len(rule.weights) + 1) // 2
    radial, edges = jumps.side(0), (size - 0.5) * h
    y, across = edges[:, None, None] * (1 + _BEYOND), h[::-1, None, None] * np.arange(size)[:, None]
    r = xp.sqrt(y**2 + across**2)
    strips = (edges * h[::-1])[:, None] * (radial.density(r) / r @ _BEYOND_WEIGHTS)
    # In polar coordinates, with the square root of the angle from each axis as the variable.
    roots, widest = (_LEGENDRE[0] + 1) / 2, xp.arctan2(edges, edges[::-1])
    tails = radial.tail(edges[:, None] / xp.sin(widest[:, None] * roots**2))
    quadrant = widest @ tails @ (_LEGENDRE[1] * roots)
    within = xp.concatenate([rule.weights[size - 1 :, size - 1 :], strips[:1]])
    return xp.concatenate([within, xp.append(strips[1], quadrant)[:, None]], 1)


def jumps_from(values: Numbers, jumps: JumpMeasure, h: Numbers, n: int) -> Numbers:
    """Return Σ rate·value over the long jumps, at the (n − 1)² middle nodes of a larger lattice."""
    fft = array_module(values, jumps, h).fft
    reach = [(size + n) // 2 for size in values.shape]
    weights = _long_jumps(jumps, h, reach)
    periods = [next_fast_len(size, real=True) for size in weights.shape]
    spectrum = fft.rfft2(values, periods) * fft.rfft2(weights, periods)
    cyclic = fft.irfft2(spectrum, periods)
    return cyclic[tuple(slice(size - 1, size + n - 2) for size in values.shape)]


def lattice_rules(
    jumps: JumpMeasure, h: Numbers, sizes: Sequence[int], square: bool
) -> list[LatticeRule]:
    """Return the rule for each number of cells. `jumps` leads with an axis over those grids.

    Cells that are known to be `square` need fewer lattice points under the window.
    """
    window = int(2 * _CENTRE) * (1 if square else MOST_ASPECT) + 1
    neighbours, total = _sums(jumps, h, window)
    return [
        LatticeRule(
            weights=_long_jumps(jumps.row(level), h, (n - 1, n - 1)),
            neighbours=neighbours[level],
            total=total[level],
        )
        for level, n in enumerate(sizes)
    ]
