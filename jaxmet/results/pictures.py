"""A `Solution` as a picture. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmet.model.sides import Side
from jaxmet.results.styles import Style, draw_map
from jaxmet.special.arrays import Numbers, mesh, peek

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmet.results.solution import Solution

_PIXELS = 200
_HALF_LINE_LENGTHS, _LINE_LENGTHS = 1.5, 2.0  # beyond the middle; a length is two scales
_MOST_LABELLED_CURVES = 8


class Shown(NamedTuple):
    """What is drawn over a solution's domain: itself, or a derivative of it."""

    at: Callable[..., Numbers]
    name: str


def _times(solution: Solution) -> np.ndarray | None:
    times = solution._labels.times
    return None if times is None else np.asarray(peek(times))


def _window(side: Side) -> tuple[float, float]:
    """The part of a side that is drawn. Of an unbounded one, a few of its scales."""
    reach = _HALF_LINE_LENGTHS if not all(side.infinite) else _LINE_LENGTHS
    lower = side.middle - reach * side.length if side.infinite.left else side.a
    upper = side.middle + reach * side.length if side.infinite.right else side.b
    return float(lower), float(upper)


def _spread(side: Side, shares: np.ndarray) -> np.ndarray:
    lower, upper = _window(side)
    return lower + (upper - lower) * shares


def _curves(solution: Solution, ax: Axes, style: Style, shown: Shown) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    side, radial = solution._domain.sides[0], solution._evaluator.radial
    # Crowded at the walls, where u is steep.
    share = np.sin(np.linspace(0, np.pi / 2, 2 * _PIXELS + 1)[1:-1]) ** 2
    x = float(side.b) * share if radial else _spread(side, share)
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
    ax.set(xlabel="r" if radial else "x", ylabel=shown.name)


def _map(solution: Solution, ax: Axes, style: Style, shown: Shown) -> None:
    from matplotlib.patches import Polygon

    domain, times = solution._domain, _times(solution)
    # The centres of the pixels, with one more beyond each wall.
    share = (np.arange(-1, _PIXELS + 1) + 0.5) / _PIXELS
    across, up = (_spread(side, share) for side in domain.sides[:2])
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
    ax.locator_params(nbins=5)
    shape = np.ptp(across) / np.ptp(up)
    ax.set(xlabel="x", ylabel="y", aspect="equal" if 1 / 3 <= shape <= 3 else "auto")


def plot(solution: Solution, ax: Axes | None, style: Style, shown: Shown) -> Axes:
    dim = solution._domain.dim
    is_curve = dim == 1 or (solution._evaluator.radial and dim > 2)
    if ax is None:
        import matplotlib.pyplot as plt

        # Curves share the current axes, as they do in pyplot; a second map would hide the first.
        ax = plt.gca() if is_curve else plt.subplots(layout="constrained")[1]
    draw = _curves if is_curve else _map
    draw(solution, ax, style, shown)
    return ax
