"""Choose symbols and colour scales for all pictures."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.contour import ContourSet

Style = dict[str, Any]  # a user's keywords for matplotlib

_SYMBOLS = {"alpha": "α", "lam": "λ", "kappa": "κ", "beta": "β"}
_SYMBOLS |= {"lam_left": "λ (left)", "time": "t"}
_DECADES = 2.0  # a wider span gets a logarithmic scale
_CROWDED = 8.0  # so do values whose largest is this many times their median
_CONTOURS = 8
_ROUND_NUMBERS = (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)  # in each decade


def symbol(name: str) -> str:
    """Return the label for a name: α for alpha, and du/dλ for du_dlam."""
    if derivative := re.fullmatch(r"d(2?)(.+?)_d(.+)", name):
        order, of, by = derivative.groups()
        denominator = " ".join(f"d{symbol(argument)}" for argument in by.split("_d"))
        return f"d{'²' * len(order)}{of}/{denominator}"
    return _SYMBOLS.get(name, name)


def is_geometric(axis: np.ndarray) -> bool:
    """Return whether an axis is evenly spaced in the logarithm, and clearly not otherwise."""
    if len(axis) < 3 or axis.min() <= 0 or axis.max() < 3 * axis.min():
        return False
    steps = np.diff(np.log(axis))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def _small_size(values: np.ndarray) -> float | None:
    """Return a size that a fifth of the values are below, if a linear scale would hide it."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    if sizes.size == 0:
        return None
    small, median = np.quantile(sizes, [0.2, 0.5])
    is_hidden = sizes.max() > min(10**_DECADES * small, _CROWDED * median)
    return max(small, 1e-12 * sizes.max()) if is_hidden else None


def spans_decades(values: np.ndarray) -> bool:
    """Return whether values are positive, and so spread out that they need a log scale."""
    return _small_size(values) is not None and np.nanmin(values) > 0


def _colour_scale(values: np.ndarray) -> Style:
    """Return a log scale for values that span decades, with a linear middle if some are ≤ 0."""
    from matplotlib.colors import LogNorm, SymLogNorm

    small = _small_size(values)
    if small is None:
        return {}
    linear_below = 10 ** np.floor(np.log10(small))
    return {"norm": LogNorm() if spans_decades(values) else SymLogNorm(linear_below)}


def _logarithmic_levels(lowest: float, highest: float, most: int) -> np.ndarray:
    """Return at most so many round numbers in a positive range, about even in the logarithm."""
    decades = 10 ** np.arange(np.floor(np.log10(lowest)), np.log10(highest))
    for multiples in _ROUND_NUMBERS:
        levels = np.outer(decades, multiples).ravel()
        levels = levels[(lowest < levels) & (levels < highest)]
        if len(levels) <= most:
            return levels
    return levels[:: -(-len(levels) // most)]


def draw_contours(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, levels: Sequence[float]
) -> ContourSet:
    """Draw contour lines of values over (y, x), with labels that can be read on any colour."""
    from matplotlib.patheffects import withStroke

    lines = ax.contour(x, y, values, levels, colors="white", linewidths=0.6)
    for text in ax.clabel(lines, fmt="%g", fontsize="small", inline=False):
        text.set_path_effects([withStroke(linewidth=1.8, foreground="0.2")])
    return lines


def _round_levels(
    bar: Colorbar, lowest: float, highest: float, count: int, has_norm: bool
) -> list[float]:
    """Return about so many round levels on a colour bar's scale, and mark a logarithmic one."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    if not count:
        return []
    if isinstance(bar.norm, LogNorm) and lowest > 0:
        levels = list(_logarithmic_levels(lowest, highest, count))
        if len(levels) > 1:
            bar.set_ticks(levels, labels=[f"{level:g}" for level in levels])
            bar.minorticks_off()
        return levels
    if has_norm:
        ticks = list(bar.get_ticks())
        return ticks[:: -(-len(ticks) // (count + 2))]
    return list(MaxNLocator(count + 1, steps=[1, 2, 2.5, 5, 10]).tick_values(lowest, highest))


def draw_map(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, style: Style
) -> None:
    """Draw values over (x, y) in colours, with labelled contour lines at the style's `levels`."""
    scale = {} if {"norm", "vmin", "vmax"} & set(style) else _colour_scale(values)
    style = {"rasterized": True, **scale, **style}
    levels = style.pop("levels", _CONTOURS)
    shown = np.ma.masked_invalid(values.T)
    image = ax.pcolormesh(_edges(x, ax.get_xscale()), _edges(y, ax.get_yscale()), shown, **style)
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    lowest, highest = shown.min(), shown.max()
    if shown.count() == 0 or min(shown.shape) < 2 or np.isclose(lowest, highest, 1e-9, 0):
        return
    if np.ndim(levels) == 0:
        levels = _round_levels(bar, lowest, highest, levels, has_norm="norm" in style)
    if crossed := [level for level in sorted(levels) if lowest < level < highest]:
        bar.add_lines(draw_contours(ax, x, y, shown, crossed))


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    """Return the edges of the cells around these centres, halfway on the axis's scale."""
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
