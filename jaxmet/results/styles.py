"""What all pictures share: symbols, and scales that suit the numbers."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style = dict[str, Any]  # a user's keywords for matplotlib

_SYMBOLS = {
    "alpha": "α",
    "lam": "λ",
    "kappa": "κ",
    "beta": "β",
    "lam_left": "λ (left)",
    "time": "t",
}
_DECADES = 2.0  # a wider span gets a logarithmic scale
_CONTOURS = 8


def symbol(name: str) -> str:
    """α for alpha, and du/dλ for du_dlam."""
    if derivative := re.fullmatch(r"d(2?)(.+?)_d(.+)", name):
        order, of, by = derivative.groups()
        return f"d{'²' * len(order)}{of}/" + " ".join(f"d{symbol(own)}" for own in by.split("_d"))
    return _SYMBOLS.get(name, name)


def is_geometric(axis: np.ndarray) -> bool:
    """Evenly spaced in the logarithm, and clearly not otherwise."""
    if len(axis) < 3 or axis.min() <= 0 or axis.max() < 3 * axis.min():
        return False
    steps = np.diff(np.log(axis))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def spans_decades(values: np.ndarray) -> bool:
    """Positive, and spread so widely that a linear scale would hide most of them."""
    finite = values[np.isfinite(values)]
    if finite.size == 0 or finite.min() <= 0:
        return False
    return bool(finite.max() > 10**_DECADES * np.quantile(finite, 0.2))


def draw_map(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, style: Style
) -> None:
    """Colours with contour lines, for values over (x, y). `levels` is their number or values."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator, MaxNLocator

    style = {"rasterized": True, **style}
    levels = style.pop("levels", _CONTOURS)
    if spans_decades(values) and not {"norm", "vmin", "vmax"} & set(style):
        style["norm"] = LogNorm()
    shown = np.ma.masked_invalid(values.T)
    image = ax.pcolormesh(_edges(x, ax.get_xscale()), _edges(y, ax.get_yscale()), shown, **style)
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    if levels is None or shown.count() == 0 or min(shown.shape) < 2:
        return
    if np.ndim(levels) == 0:
        if levels == 0:
            return
        logarithmic = isinstance(image.norm, LogNorm)
        locator = LogLocator(numticks=levels + 1) if logarithmic else MaxNLocator(levels + 1)
        levels = locator.tick_values(shown.min(), shown.max())
    crossed = [level for level in sorted(levels) if shown.min() < level < shown.max()]
    if crossed and np.ptp(shown) > 1e-9 * abs(shown).max():
        bar.add_lines(ax.contour(x, y, shown, crossed, colors="white", linewidths=0.6))


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    """Of the cells around them, halfway on the axis's scale."""
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
