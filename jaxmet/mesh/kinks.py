"""Kinks among equally spaced samples, and what the trapezoid rule misses at them."""

from typing import NamedTuple

import numpy as np

from jaxmet.special.arrays import Numbers, array_module, magnitude, without_derivatives

_REACH = 4  # samples on each side
_SHARPNESS = 10  # times the second differences next to it
_LEAST_TURN = 1e-3  # of the slope; the positions of a coarse grid's points have smaller kinks


class Kinks(NamedTuple):
    """Arrays with one entry for each sample."""

    is_near: Numbers
    correction: Numbers  # to the samples, which makes their sum third order


def _neighbours(values: Numbers, reach: int) -> dict[int, Numbers]:
    """Return values[i + k] for each k up to the reach, with the ends continued as constants."""
    padded = array_module(values).pad(values, reach, mode="edge")
    return {k: padded[reach + k : reach + k + len(values)] for k in range(-reach, reach + 1)}


def _parabola(f: dict[int, Numbers], sign: int) -> list[Numbers]:
    """Return the coefficients of 1, k and k² for the samples at k = 2, 3, 4 on one side."""
    near, middle, far = (f[sign * k] for k in (2, 3, 4))
    slope, bend = (far - near) / 2, (near - 2 * middle + far) / 2
    return [middle - 3 * slope + 9 * bend, sign * (slope - 6 * bend), bend]


def kinks(values: Numbers, floor: Numbers) -> Kinks:
    """Find where the slope of the samples turns within two of them, by more than `floor`.

    The correction integrates the two parabolas that meet at a kink. So it has the second
    derivative in the kink's position, which is a delta function that no sample holds.
    """
    xp, fixed = array_module(values, floor), _neighbours(without_derivatives(values), 1)
    second = _neighbours(fixed[-1] - 2 * fixed[0] + fixed[1], 3)
    sizes = {k: magnitude(own) for k, own in second.items()}
    within = second[-1] + second[0] + second[1]
    is_kink = magnitude(within) > _SHARPNESS * (sizes[-3] + sizes[-2] + sizes[2] + sizes[3])
    is_kink &= magnitude(within) > floor + _LEAST_TURN * magnitude(fixed[1] - fixed[-1])
    is_kink &= (sizes[0] > sizes[-1]) & (sizes[0] >= sizes[1])
    # A step has two second differences of opposite signs.
    is_kink &= magnitude(within) > 0.9 * (sizes[-1] + sizes[0] + sizes[1])
    if xp is np and not is_kink.any():
        return Kinks(is_kink, np.zeros(len(values)))

    f = _neighbours(values, _REACH)
    left, right = _parabola(f, -1), _parabola(f, 1)
    gap, turn, bend = (xp.where(is_kink, b - a, 1) for a, b in zip(left, right))
    place = -gap / turn * (1 + bend / turn * gap / turn)  # where they meet

    def area(k: Numbers | float) -> Numbers:
        return k * (gap + k * (turn / 2 + k * bend / 3))

    above_left = {k: f[k] - (left[0] + k * left[1] + k**2 * left[2]) for k in range(-1, 3)}
    by_samples = above_left[-1] + above_left[0] + above_left[1] + above_left[2] / 2
    missed = area(2.0) - area(place) - by_samples + (turn + 4 * bend) / 12
    # The second differences say how the kink lies between the samples.
    share = _neighbours(xp.where(is_kink, missed, 0) / xp.where(is_kink, within, 1), 1)
    is_near = xp.asarray(sum(_neighbours(1 * is_kink, _REACH).values()) > 0)
    return Kinks(is_near, second[0] * (share[-1] + share[0] + share[1]))
