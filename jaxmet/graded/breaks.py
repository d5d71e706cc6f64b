"""Kinks, steps and steep stretches of a curve, found at fixed shapes.

Everything is in z, the share of the side to the left less that to the right. A function here runs
in NumPy where its values are known, and then returns just what it finds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmet.special.arrays import Numbers, array_module, magnitude, repeat

Curves = Callable[[Numbers], Numbers]  # z ↦ values, over (curve, *z.shape)

MOST_OF_A_KIND = 12
_ORDER = 6  # of the differences that show roughness
_BLOCK = 8  # samples that count as one place
_ZOOM = np.linspace(-4, 4, 128)  # in spacings
_ZOOMS = 7
_FINEST = 2e-12


class Search(NamedTuple):
    """What a grid of some size is worth looking for."""

    resolution: float  # the width that a step is closed in to
    room: int  # for traced features, whose number must be fixed
    may_trace: bool  # whether the nodes may depend on traced numbers


class Found(NamedTuple):
    """Candidates for foci."""

    position: Numbers
    width: Numbers
    real: Numbers  # false for a place that only fills the fixed shape


NOTHING = Found(np.zeros(0), np.zeros(0), np.zeros(0, bool))


def strongest(strengths: Numbers, room: int) -> Numbers:
    """The indices of the largest ones above 0; if they are traced, of the `room` largest."""
    xp = array_module(strengths)
    if xp is np:
        return np.argsort(-strengths, kind="stable")[: min((strengths > 0).sum(), MOST_OF_A_KIND)]
    chosen = []
    for _ in range(room):  # a few passes cost less than a sort
        chosen.append(strengths.argmax())
        strengths = xp.where(np.arange(len(strengths)) == chosen[-1], -1.0, strengths)
    return xp.stack(chosen)


def _roughness(values: Numbers, sizes: Numbers) -> Numbers:
    """Σ over the curves of |sixth difference| / size, on the last axis, which loses six points."""
    xp, count = array_module(values, sizes), values.shape[-1] - _ORDER
    differences = xp.diff(values, _ORDER)
    own = magnitude(values[..., _ORDER // 2 : _ORDER // 2 + count])
    sizes = sizes.reshape(-1, *[1] * (values.ndim - 1))
    return xp.nan_to_num(magnitude(differences) / xp.maximum(own, sizes)).sum(0)


class _Spot(NamedTuple):
    centre: Numbers
    spacing: Numbers
    height: Numbers


def _rough_spots(z: Numbers, rough: Numbers, room: int) -> _Spot:
    """Isolated peaks. One at an end of the scan belongs to the wall."""
    xp = array_module(rough)
    blocks = rough[: len(rough) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    heights = blocks.max(1)
    floor = xp.maximum(1e-9, 30 * xp.median(rough[::128]))
    peaks = (heights > xp.roll(heights, 1)) & (heights >= xp.roll(heights, -1)) & (heights > floor)
    inner = (np.arange(len(heights)) > 0) & (np.arange(len(heights)) < len(heights) - 1)
    strengths = xp.where(peaks & inner, heights, 0)
    chosen = strongest(strengths, room)
    centre = xp.asarray(z)[_ORDER // 2 + _BLOCK * chosen + blocks[chosen].argmax(1)]
    return _Spot(centre, xp.full(len(chosen), z[1] - z[0]), strengths[chosen])


def find_breaks(curves: Curves, z: np.ndarray, values: Numbers, search: Search) -> Found:
    """From the values at the scan z, close in on each rough spot until little is unresolved."""
    resolution = search.resolution
    xp = array_module(values)
    sizes = magnitude(xp.nan_to_num(values[:, abs(z) < 0.9])).max(1) + 1e-300
    spots = _rough_spots(z, _roughness(values, sizes), search.room)
    if len(spots.centre) == 0:
        return NOTHING

    def zoom(now: _Spot) -> _Spot:
        window = now.centre[:, None] + now.spacing[:, None] * _ZOOM
        rough = _roughness(curves(window), sizes)
        offset = xp.asarray(_ZOOM)[_ORDER // 2 + rough.argmax(1)]
        spacing = now.spacing * (_ZOOM[1] - _ZOOM[0])
        closer = _Spot(now.centre + now.spacing * offset, spacing, rough.max(1))
        unresolved = (now.height * now.spacing > 2e-2 * resolution) & (now.spacing > _FINEST)
        return jax.tree.map(lambda new, old: xp.where(unresolved, new, old), closer, now)

    last = repeat(zoom, spots, _ZOOMS)
    # A smooth stretch of width w has sixth differences of about 50·(spacing/w)⁶.
    spacings = xp.maximum((50 / xp.maximum(last.height, 1e-12)) ** (1 / _ORDER) / 4, 2)
    return Found(last.centre, xp.maximum(spacings * last.spacing, resolution), spots.height > 0)
