"""A `Solution` as a picture. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmet.results.styles import Style, draw_map, is_geometric
from jaxmet.results.windows import PIXELS, along_curve, on_line, spread
from jaxmet.special.arrays import Numbers, mesh, peek

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmet.results.solution import Solution

_MOST_LABELLED_CURVES = 8
_MODES_A_ROW = 4


class Shown(NamedTuple):
    """What is drawn over a solution's domain: itself, or a derivative of it."""

    at: Callable[..., Numbers]
    name: str


Draw = Callable[["Solution", "Axes", Style, Shown], None]


def _times(solution: Solution) -> np.ndarray | None:
    times = solution._labels.times
    return None if times is None else np.asarray(peek(times))


def _time_count(solution: Solution) -> int:
    times = solution._labels.times
    return 0 if times is None else times.size


def _coordinate(solution: Solution) -> str:
    return "r" if solution._evaluator.radial else "x"


def _with_path(ax: Axes, across: np.ndarray, up: np.ndarray) -> None:
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.plot(across, up, ".-", color="orangered", markersize=3, linewidth=1, label="most probable")
    ax.set(**limits)
    ax.legend()


def _history(solution: Solution, ax: Axes, style: Style, shown: Shown) -> None:
    """A density over t and x. The first spike would leave no colours for the rest."""
    x, times = along_curve(solution), np.asarray(_times(solution))
    times, order = np.unique(times, return_index=True)
    values = np.asarray(shown.at(x))[order]
    scale: Style = {"vmax": np.median(values.max(1)) * 1.5, "levels": 0}
    if is_geometric(times):
        ax.set_xscale("log")
    draw_map(ax, times, x, values, shown.name, style if "norm" in style else scale | style)
    _with_path(ax, times, np.asarray(solution.argmax())[order])
    ax.set(xlabel="t", ylabel=_coordinate(solution))


def _over_time(solution: Solution, ax: Axes, style: Style, shown: Shown) -> None:
    """A density in t, from a few starts."""
    times = np.asarray(_times(solution))
    starts, order = on_line(solution, np.array([0.25, 0.5, 0.65])), np.argsort(times)
    starts = starts.round(1 - int(np.floor(np.log10(np.ptp(starts))))) + 0.0
    style.pop("levels", None)
    for x, curve, dashes in zip(starts, np.asarray(shown.at(starts)).T, ("--", "-", ":")):
        defaults: Style = {"linestyle": dashes, "label": f"from {_coordinate(solution)} = {x:g}"}
        ax.plot(times[order], curve[order], **(defaults | style))
    ax.set(xlabel="t", ylabel=shown.name, xscale="log" if is_geometric(times[order]) else "linear")
    ax.legend()


def _curves(solution: Solution, ax: Axes, style: Style, shown: Shown) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    x = along_curve(solution)
    style.pop("levels", None)
    values, times = np.asarray(shown.at(x)), _times(solution)
    if times is None or times.ndim == 0:
        ax.plot(x, values, **style)
    else:
        colours = ScalarMappable(Normalize(times.min(), times.max()), style.pop("cmap", None))
        for time, curve in zip(times, values):
            defaults: Style = {"color": colours.to_rgba(time), "label": f"t = {time:g}"}
            ax.plot(x, curve, **(defaults | style))
        if len(times) <= _MOST_LABELLED_CURVES:
            ax.legend()
        else:
            ax.figure.colorbar(colours, ax=ax, label="t")
    ax.set(xlabel=_coordinate(solution), ylabel=shown.name)


def _map(solution: Solution, ax: Axes, style: Style, shown: Shown) -> None:
    from matplotlib.patches import Polygon

    domain, times = solution._domain, _times(solution)
    # The centres of the pixels, with one more beyond each wall.
    share = (np.arange(-1, PIXELS + 1) + 0.5) / PIXELS
    across, up = (spread(solution, axis, share) for axis in range(2))
    x, y = mesh([across[1:-1], up[1:-1]])
    middle = [np.asarray(side.middle) for side in domain.sides[2:]]
    values = np.asarray(shown.at(x, y, *middle))
    inside = np.asarray(domain.contains((x, y, *middle)))

    notes = []
    if times is not None:
        values = values[times.argmax()] if times.ndim else values
        notes.append(f"t = {times.max():g}")
    notes += [f"z = {z:g}" for z in middle]
    if notes:
        ax.set_title(", ".join(notes))

    if solution._evaluator.is_density and not {"norm", "vmax"} & set(style):
        style = {"vmax": np.nanmax(values), **style}  # its tails need no logarithmic scale
    draw_map(ax, across[1:-1], up[1:-1], np.where(inside, values, np.nan), shown.name, style)
    outline = domain.outline()
    if not domain.is_bounded:
        for side, rule in zip(domain.sides, (ax.axvline, ax.axhline)):
            for end, infinite in zip((side.a, side.b), side.infinite):
                if not infinite:
                    rule(float(end), color="black", linewidth=2, clip_on=False)
    elif outline is None:
        ax.contour(across, up, np.pad(inside, 1).T, [0.5], colors="black", linewidths=1)
    else:
        ax.add_patch(Polygon(outline, fill=False, clip_on=False))
    has_path = solution._evaluator.is_density and _time_count(solution) > 2
    if has_path and not solution._evaluator.radial:
        path = np.asarray(solution.argmax())[:, np.argsort(np.asarray(times))]
        _with_path(ax, path[0], path[1])
    ax.locator_params(nbins=5)
    shape = np.ptp(across) / np.ptp(up)
    ax.set(xlabel="x", ylabel="y", aspect="equal" if 1 / 3 <= shape <= 3 else "auto")


def _panels(ax: Axes, count: int) -> list[Axes]:
    """Side by side, in the place of `ax`, which is the first."""
    place = ax.get_subplotspec()
    if count == 1:
        return [ax]
    if place is None:
        raise ValueError("Several modes need an `ax` that is a subplot, or none.")
    grid = place.subgridspec(-(-count // _MODES_A_ROW), min(count, _MODES_A_ROW))
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[number]) for number in range(1, count))]


def size_for(solution: Solution) -> tuple[float, float]:
    """Of its picture, in inches."""
    count = solution._labels.modes
    rows, columns = -(-count // _MODES_A_ROW), min(count, _MODES_A_ROW)
    return (3.6 * columns, 3.0 * rows) if count > 1 else (5.2, 4)


def _modes(solution: Solution, ax: Axes, style: Style, shown: Shown, draw: Draw) -> None:
    for number, panel in enumerate(_panels(ax, solution._labels.modes)):
        rate = complex(solution.rates[number])

        def mode(*points: Numbers, number: int = number) -> Numbers:
            return shown.at(*points)[number].real

        colours: Style = {}
        if draw is _map and not {"norm", "vmin", "vmax"} & set(style):
            from matplotlib.colors import CenteredNorm

            colours = {"cmap": "RdBu_r", "norm": CenteredNorm(), "levels": 0}
        draw(solution, panel, colours | style, Shown(mode, "Re " * bool(rate.imag) + shown.name))
        panel.set_title(f"rate {rate.real:.5g}" + f" {rate.imag:+.5g}i" * bool(rate.imag))


def plot(solution: Solution, ax: Axes | None, style: Style, shown: Shown) -> Axes:
    labels, radial, dim = solution._labels, solution._evaluator.radial, solution._domain.dim
    draw: Draw = _curves if dim == 1 or (radial and dim > 2) else _map
    if (dim == 1 or radial) and _time_count(solution) > _MOST_LABELLED_CURVES:
        draw = _history if solution._evaluator.is_density else draw
        draw = _over_time if labels.is_over_time else draw
    if ax is None:
        import matplotlib.pyplot as plt

        # Curves share the current axes, as they do in pyplot; a second map would hide the first.
        if draw in (_curves, _over_time) and labels.modes < 2:
            ax = plt.gca()
        else:
            size = size_for(solution) if labels.modes > 1 else None
            ax = plt.subplots(layout="constrained", figsize=size)[1]
    if labels.modes:
        _modes(solution, ax, style, shown, draw)
    else:
        draw(solution, ax, style, shown)
    return ax
