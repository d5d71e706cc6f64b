"""Zoom in on the places that a scan has found rough, to locate a step, a kink or a narrow bump."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmet.special.arrays import magnitude
from jaxmet.special.roughness import LEAST_ROUGHNESS, ORDER
from jaxmet.tracing.arrays import joined, largest, repeat_while
from jaxmet.tracing.values import Numbers, array_module

Curves = Callable[[Numbers], Numbers]  # x ↦ values over (curve, *x.shape)
WINDOW = np.linspace(-8, 8, 128)  # in spacings; it holds a block with its stencils
SHRINKING = WINDOW[1] - WINDOW[0]
_WIDE_WINDOW = SHRINKING * np.arange(-224, 225)  # 28 spacings, within which two peaks may merge
_SCAN_WINDOW = np.arange(-10.0, 11)
_TILT = 1e-4  # from point to point; above the relative rounding of the least roughness that counts
_MOST_ZOOMS = 14  # 8¹⁴ takes the coarsest spacing down to rounding
FINEST = 2e-13  # of the distance from 0, where the rounding of x starts to show
_SMOOTH_FALL = SHRINKING**4.5  # a zoom lowers a smooth function's roughness by the sixth power


class Candidates(NamedTuple):
    """These places may hold a feature."""

    position: Numbers
    spacing: Numbers  # of the points that gave the height
    height: Numbers  # their largest sixth difference, over the function's size
    is_open: Numbers  # whether a closer look may tell more


def _roughness(
    curves: Curves, candidates: Candidates, window: np.ndarray, sizes: Numbers
) -> Numbers:
    """Return the relative sixth differences around each spot, summed over the curves."""
    values = curves(candidates.position[:, None] + candidates.spacing[:, None] * window)
    xp = array_module(values, sizes)
    return xp.nan_to_num(magnitude(xp.diff(values, ORDER)) / sizes[..., None], posinf=0).sum(0)


def _roughest_point(roughness: Numbers) -> Numbers:
    """Return where each row is largest. A symmetric feature ties, and rounding must not decide."""
    return (roughness * (1 - _TILT * np.arange(roughness.shape[1]))).argmax(1)


def _stays_rough(height: Numbers, before: Numbers) -> Numbers:
    """Return whether a zoom has lowered the roughness by less than a smooth function's."""
    return (height > _SMOOTH_FALL * before) & (height > LEAST_ROUGHNESS / 100)


def _with_second_edges(
    curves: Curves, candidates: Candidates, sizes: Numbers
) -> tuple[Candidates, Numbers]:
    """Add the second edge of each band that is too narrow to show as two peaks in the scan."""
    roughness = _roughness(curves, candidates, _WIDE_WINDOW, sizes)
    xp, offsets = array_module(roughness), _WIDE_WINDOW[ORDER // 2 : -ORDER // 2]
    nearby = xp.where(abs(offsets) < WINDOW[-1], roughness, 0)
    # At this spacing a smooth bump's differences are mostly rounding, so the scan's places it.
    at_scan = _roughest_point(_roughness(curves, candidates, _SCAN_WINDOW, sizes))
    peak = xp.where(
        _stays_rough(nearby.max(1), candidates.height),
        xp.asarray(offsets)[_roughest_point(nearby)],
        xp.asarray(_SCAN_WINDOW)[ORDER // 2 + at_scan],
    )
    elsewhere = xp.where(magnitude(offsets - peak[:, None]) > ORDER * SHRINKING, roughness, 0)
    other = xp.asarray(offsets)[_roughest_point(elsewhere)]
    first = candidates._replace(position=candidates.position + candidates.spacing * peak)
    second = candidates._replace(position=candidates.position + candidates.spacing * other)
    # A smooth bump's roughness has no gaps.
    is_band = elsewhere.max(1) > 1e3 * xp.median(roughness, axis=1) + 1e-3 * roughness.max(1)
    is_band &= (roughness > 1e-3 * roughness.max(1, keepdims=True)).sum(1) <= 3 * ORDER
    is_band &= candidates.is_open
    # Each edge is closed in on from a window that no longer holds the other.
    spacing = xp.where(is_band, xp.minimum(magnitude(other - peak) / 16, 1), 1) * candidates.spacing
    height = xp.where(is_band, roughness.max(1), candidates.height)
    first = first._replace(spacing=spacing, height=height)
    apart = magnitude(second.position[:, None] - first.position) / candidates.spacing[:, None]
    is_listed = ((apart < ORDER * SHRINKING) & candidates.is_open).any(1)
    is_second_edge = is_band & ~is_listed
    height = xp.where(is_second_edge, elsewhere.max(1), 0)
    both = joined([first, Candidates(second.position, spacing, height, is_second_edge)])
    kept = largest(both.height, len(candidates.height))
    return jax.tree.map(lambda part: part[kept], both), joined([sizes, sizes], 1)[:, kept]


def _closed_in(
    curves: Curves, candidates: Candidates, sizes: Numbers, finest: Numbers
) -> Candidates:
    """Zoom in on each spot, until its function looks smooth or rounding takes over."""
    xp = array_module(candidates, sizes, finest)

    def zoom(now: Candidates) -> Candidates:
        """Centre each window on its roughest point and shrink it, while it stays rough."""
        roughness = _roughness(curves, now, WINDOW, sizes)
        offset = xp.asarray(WINDOW)[ORDER // 2 + _roughest_point(roughness)]
        position, spacing = now.position + now.spacing * offset, now.spacing * SHRINKING
        height = roughness.max(1)
        is_above_rounding = spacing > xp.maximum(FINEST * magnitude(position), finest)
        goes_on = now.is_open & _stays_rough(height, now.height)
        closer = Candidates(position, spacing, height, is_above_rounding)
        kept = now._replace(is_open=xp.zeros_like(now.is_open))
        return jax.tree.map(lambda *pair: xp.where(goes_on, *pair), closer, kept)

    return repeat_while(lambda now: now.is_open.any(), zoom, candidates, _MOST_ZOOMS)


class Located(NamedTuple):
    """These arrays have one entry for each candidate. `Features` says what they mean."""

    position: Numbers
    width: Numbers
    slope_length: Numbers
    strength: Numbers


def located(curves: Curves, candidates: Candidates, sizes: Numbers, finest: Numbers) -> Located:
    """Locate the candidates, down to the `finest` spacing. Each curve has at least its `sizes`."""
    around = curves(candidates.position[:, None] + candidates.spacing[:, None] * WINDOW)
    xp = array_module(candidates, around, sizes, finest)
    sizes = xp.maximum(magnitude(xp.nan_to_num(around, posinf=0, neginf=0)).max(-1), sizes) + 1e-300
    candidates, sizes = _with_second_edges(curves, candidates, sizes)
    last = _closed_in(curves, candidates, sizes, finest)
    # A smooth bump of width w has sixth differences of about 50·(spacing/w)⁶.
    height = xp.maximum(last.height, 1e-12)
    spacings = xp.maximum((50 / height) ** (1 / ORDER) / 4, 2)
    return Located(last.position, spacings * last.spacing, last.spacing / height, candidates.height)
