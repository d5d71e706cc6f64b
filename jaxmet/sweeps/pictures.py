"""Draw a sweep's results as curves or maps, on scales that suit them."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmet.results.styles import Style, draw_map, is_geometric, spans_decades, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

_MOST_CURVES = 8
_MOST_MARKED = 30  # points on a curve, up to which each one has a marker
_LINE_STYLES = ("-", "--", "-.", ":")


def _alone(values: np.ndarray) -> np.ndarray:
    """Return which finite points have no finite neighbour, so that no line reaches them."""
    finite = np.pad(np.isfinite(values), 1)
    return finite[1:-1] & ~finite[:-2] & ~finite[2:]


def _curves(ax: Axes, data: DataArray, style: Style) -> None:
    """Draw along the first dimension, with one curve for each value of a second."""
    x, rows = data[data.dims[0]].values, data.values.reshape(len(data), -1).T
    for number, values in enumerate(rows):
        marked = _alone(values) | (len(x) <= _MOST_MARKED)
        defaults: Style = {"marker": "o", "markersize": 4, "markevery": marked.tolist()}
        if data.ndim == 2:
            other = data[data.dims[1]]
            defaults["label"] = f"{symbol(str(other.name))} = {other.values[number]:g}"
            defaults["linestyle"] = _LINE_STYLES[number % len(_LINE_STYLES)]
        ax.plot(x, values, **(defaults | style))
    if spans_decades(data.values):
        ax.set_yscale("log")
    if data.ndim == 2:
        ax.legend()


def draw(data: DataArray, ax: Axes, style: Style, logarithmic: Collection[str] = ()) -> None:
    """Draw curves or a map. A dimension that is geometric or in `logarithmic` gets a log axis."""
    for dim in data.indexes:
        data = data.drop_duplicates(dim).sortby(dim)
    long = [dim for dim in data.dims if data.sizes[dim] > 1] or list(data.dims[:1])
    if not 1 <= len(long) <= 2:
        raise ValueError(f"A picture shows one or two dimensions; got {long}. Choose with .sel().")
    data = data.squeeze([dim for dim in data.dims if dim not in long])
    as_curves = data.ndim == 1 or (min(data.shape) <= _MOST_CURVES and "levels" not in style)
    if as_curves:
        data = data.transpose(*sorted(long, key=lambda dim: -data.sizes[dim]))
    label = data.attrs.get("long_name", symbol(str(data.name or "")))
    for dim, axis in zip(data.dims, "x" if as_curves else "xy"):
        scale = "log" if dim in logarithmic or is_geometric(data[dim].values) else "linear"
        ax.set(**{f"{axis}label": symbol(str(dim)), f"{axis}scale": scale})
    if as_curves:
        _curves(ax, data, {key: value for key, value in style.items() if key != "levels"})
        ax.set_ylabel(label)
    else:
        x, y = (data[dim].values for dim in data.dims)
        draw_map(ax, x, y, data.values, label, style)


class Accessor:
    """This is `data.jaxmet` on a DataArray."""

    def __init__(self, data: DataArray) -> None:
        self._data = data

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw curves, or a map with contour lines at `levels`. Other `style` is matplotlib's."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        draw(self._data, ax, style)
        return ax


@cache
def register_accessor() -> None:
    import xarray

    xarray.register_dataarray_accessor("jaxmet")(Accessor)
