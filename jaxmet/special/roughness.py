"""Find where a function's values at many points are rough: at its steps, kinks and narrow bumps."""

from typing import NamedTuple

import numpy as np

from jaxmet.special.arrays import magnitude
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, possibly

ORDER = 6  # of the differences that measure roughness; a smooth function's are rounding
LEAST_ROUGHNESS = 1e-9  # relative; a weaker kink changes an answer by less than 1e-10
EPSILON = np.finfo(float).eps
_BLOCK = 8  # points that count as one place; the differences spread a step over six
_STRIDE = 8  # a bump is isolated if it is 1 to 10 points wide, so each level thins by this much
_BACKGROUND_BLOCKS = 12
_ISOLATION = 1e3  # a wave's roughness peaks at 64 times its geometric mean


class Blocks(NamedTuple):
    """These are runs of neighbouring points. Arrays are over (curve, row of the scan, block)."""

    roughness: Numbers  # the largest sixth difference; 0 where it is only rounding
    size: Numbers  # the largest |value| in the block and its two neighbours
    position: Numbers  # of that difference
    spacing: Numbers  # of the points
    is_peak: Numbers  # whether it is far rougher than the blocks on both sides


def _shifted(values: Numbers, by: int, fill: float | bool) -> Numbers:
    """Return values[..., i + by] at each i, and `fill` beyond the ends."""
    xp, count = array_module(values), values.shape[-1]
    padded = xp.pad(values, [(0, 0), (0, 0), (abs(by), abs(by))], constant_values=fill)
    return padded[..., abs(by) + by : abs(by) + by + count]


def _isolated_peaks(roughness: Numbers, rounding: Numbers) -> Numbers:
    """Return which blocks are far rougher than those on both sides.

    A peak at an end of the scan belongs to the wall, and one next to an overflow is none.
    """
    xp = array_module(roughness)
    is_highest = roughness > _shifted(roughness, -1, np.inf)
    is_highest &= roughness >= _shifted(roughness, 1, np.inf)
    logarithms = xp.log(xp.clip(roughness + rounding, 1e-300, 1e300))
    sums = xp.cumsum(xp.pad(logarithms, [(0, 0), (0, 0), (_BACKGROUND_BLOCKS + 1,) * 2],
                            constant_values=np.log(1e-300)), -1)  # fmt: skip
    means = (sums[..., _BACKGROUND_BLOCKS:] - sums[..., :-_BACKGROUND_BLOCKS]) / _BACKGROUND_BLOCKS
    before = means[..., : roughness.shape[-1]]
    after = means[..., _BACKGROUND_BLOCKS + 1 : -1]
    return is_highest & (logarithms > xp.maximum(before, after) + np.log(_ISOLATION))


def _largest_in_blocks(values: Numbers, count: int) -> Numbers:
    """Return each block's maximum, pairwise, which is faster than a reduction over a short axis."""
    xp, values = array_module(values), values[..., : count * _BLOCK]
    while values.shape[-1] > count:
        values = xp.maximum(values[..., ::2], values[..., 1::2])
    return values


def _blocks(x: Numbers, values: Numbers) -> Blocks:
    """Measure the roughness of each block at one spacing."""
    xp, count = array_module(x, values), (x.shape[-1] - ORDER) // _BLOCK
    roughness = _largest_in_blocks(magnitude(xp.diff(values, ORDER)), count)
    roughness = xp.where(roughness < np.inf, roughness, np.inf)
    size = _largest_in_blocks(magnitude(values[..., ORDER // 2 :]), count)
    size = xp.maximum(size, xp.maximum(_shifted(size, -1, 0), _shifted(size, 1, 0)))

    edges = slice(ORDER // 2, ORDER // 2 + count * _BLOCK + 1, _BLOCK)
    spacing = magnitude(xp.diff(x[:, edges])) / _BLOCK
    position = (x[:, edges][:, 1:] + x[:, edges][:, :-1]) / 2
    slope = magnitude(xp.diff(values[..., edges])) / (_BLOCK * spacing)
    rounding = 2**ORDER * EPSILON * (size + magnitude(position) * slope)
    rounding = xp.where(rounding < np.inf, rounding, np.inf)
    is_rough = roughness > LEAST_ROUGHNESS * size + 8 * rounding
    is_peak = is_rough
    if possibly(is_rough):
        is_peak = is_rough & _isolated_peaks(roughness, rounding)
    position, spacing = (xp.broadcast_to(part, size.shape) for part in (position, spacing))
    return Blocks(xp.where(is_rough, roughness, 0), size, position, spacing, is_peak)


def is_surely_smooth(values: np.ndarray) -> bool:
    """Return whether `rough_blocks` is certain to find nothing, by a quicker and stricter test."""
    for stride in (1, _STRIDE, _STRIDE**2):
        thinned = values[..., ::stride]
        sizes = abs(thinned[..., ORDER // 2 : -ORDER // 2])
        if not (abs(np.diff(thinned, ORDER)) <= LEAST_ROUGHNESS * sizes).all():
            return False
    return True


@jit_if_traced
def rough_blocks(x: Numbers, values: Numbers) -> list[Blocks]:
    """Measure the roughness of values over (curve, row, point) at three spacings, finest first.

    The coarser levels find smooth bumps. They leave out what a finer level has found.
    """
    levels = [_blocks(x, values)]
    found = levels[0].is_peak
    for stride in (_STRIDE, _STRIDE**2):
        level = _blocks(x[:, ::stride], values[..., ::stride])
        count = level.size.shape[-1]
        in_blocks = found[..., : count * _STRIDE].reshape(*found.shape[:2], count, _STRIDE)
        found = array_module(found).any(in_blocks, -1)
        is_new = ~(found | _shifted(found, -1, False) | _shifted(found, 1, False))
        levels.append(level._replace(is_peak=level.is_peak & is_new))
        found = found | level.is_peak
    return levels
