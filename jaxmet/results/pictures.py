"""Draw a `Solution`. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmet.domains.geometry import Geometry
from jaxmet.domains.sides import DEFAULT_COVERAGE, Fractions, Side, Unbounded
from jaxmet.results.labels import Labels
from jaxmet.results.styles import Style, draw_map, is_geometric
from jaxmet.special.arrays import outer_grid
from jaxmet.tracing.values import Numbers, concrete

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PIXELS = 200
_HALF_LINE_LENGTHS, _LINE_LENGTHS = 1.5, 2.0  # beyond the middle; a length is two scales
_BEYOND_FEATURES = 1.3  # times their distance
_BULK_MARGIN = 1.5  # beyond the quartiles, in their distance
_NEAREST = np.logspace(-8, -6, 3)  # fractions of a side, so that a curve runs down to the wall
_MOST_LABELLED_CURVES = 8
_MODES_A_ROW = 4


class Subject(NamedTuple):
    """A picture shows this function over a domain: an answer, or a derivative of one."""

    at: Callable[..., Numbers]  # gives its values at any points
    name: str
    domain: Geometry
    labels: Labels
    nodes: list[Numbers]  # on each axis
    is_radial: bool  # whether the one axis is a ball's radius
    density: Numbers | None  # the answer at the nodes, if it is a density
    rates: Numbers | None  # the decay rates, if it holds modes
    argmax: Callable[[], Any]  # gives where the answer is largest
    moved: Side | None = None  # the domain at each time, for a density between moving walls

    @property
    def is_density(self) -> bool:
        return self.density is not None


Draw = Callable[[Subject, "Axes", Style], None]


def _window(side: Side) -> tuple[float, float]:
    """Return the range of a side to draw: if it is unbounded, a few scales and the features."""
    reach = _HALF_LINE_LENGTHS if not all(side.infinite) else _LINE_LENGTHS
    lower = side.middle - reach * side.length if side.infinite.left else side.a
    upper = side.middle + reach * side.length if side.infinite.right else side.b
    if isinstance(side, Unbounded):
        left, right = np.asarray(side.coverage.bulk)
        usual = DEFAULT_COVERAGE.bulk[0] / _BEYOND_FEATURES
        if side.infinite.left and left < usual:
            lower = side.position(Fractions(left / _BEYOND_FEATURES, 1 - left))
        if side.infinite.right and right < usual:
            upper = side.position(Fractions(1 - right, right / _BEYOND_FEATURES))
    return float(lower), float(upper)


def _bulk(subject: Subject, axis: int) -> tuple[float, float]:
    """Return the range of an axis in which a density is not negligible, at any of its times."""
    nodes = subject.nodes
    rows = np.asarray(subject.density).reshape(-1, *map(len, nodes))
    rows = np.moveaxis(rows, 1 + axis, 1).reshape(len(rows), len(nodes[axis]), -1)
    masses = np.cumsum(rows.max(2) * np.gradient(nodes[axis]), 1)
    quartiles = [nodes[axis][(masses < q * masses[:, -1:]).sum(1)] for q in (0.25, 0.75)]
    margin = _BULK_MARGIN * (quartiles[1] - quartiles[0])
    return float((quartiles[0] - margin).min()), float((quartiles[1] + margin).max())


def spread(subject: Subject, axis: int, fractions: np.ndarray) -> np.ndarray:
    """Return the points at these fractions of the drawn range of an axis."""
    side = subject.domain.sides[axis]
    lower, upper = _window(side)
    if subject.is_density and any(side.infinite):
        ends = zip(side.infinite, _bulk(subject, axis), (lower, upper))
        lower, upper = (bulk_end if infinite else wall for infinite, bulk_end, wall in ends)
    return lower + (upper - lower) * fractions


def on_line(subject: Subject, fractions: np.ndarray) -> np.ndarray:
    """Return the points at these fractions of an interval, or of a ball's radius."""
    if subject.is_radial:
        return float(subject.domain.sides[0].b) * fractions
    return spread(subject, 0, fractions)


def along_curve(subject: Subject) -> np.ndarray:
    """Return points that crowd at the walls. For a density, which may blow up, they stop sooner."""
    fractions = np.sin(np.linspace(0, np.pi / 2, 2 * PIXELS + 1)[1:-1]) ** 2
    if not (subject.is_density or subject.labels.is_over_time):
        fractions = np.r_[_NEAREST, fractions, 1 - _NEAREST[::-1]]
    return on_line(subject, fractions)


def _times(subject: Subject) -> np.ndarray | None:
    times = subject.labels.times
    return None if times is None else np.asarray(concrete(times))


def _time_count(subject: Subject) -> int:
    times = subject.labels.times
    return 0 if times is None else times.size


def _coordinate(subject: Subject) -> str:
    return "r" if subject.is_radial else "x"


def _with_path(ax: Axes, across: np.ndarray, up: np.ndarray) -> None:
    """Draw the most probable path over a map."""
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.plot(across, up, ".-", color="orangered", markersize=3, linewidth=1, label="most probable")
    ax.set(**limits)
    ax.legend()


def _moving_walls(subject: Subject) -> list[np.ndarray]:
    """Return each finite end at the subject's times, if the walls move."""
    if subject.moved is None:
        return []
    ends = zip((subject.moved.a, subject.moved.b), subject.moved.infinite)
    return [np.asarray(end) for end, infinite in ends if not infinite]


def _history(subject: Subject, ax: Axes, style: Style) -> None:
    """Draw a density over t and x, with colours that the first spike does not use up."""
    x, times = along_curve(subject), np.asarray(_times(subject))
    times, order = np.unique(times, return_index=True)
    values = np.asarray(subject.at(x))[order]
    scale: Style = {"vmax": np.median(values.max(1)) * 1.5, "levels": 0}
    if is_geometric(times):
        ax.set_xscale("log")
    for wall in _moving_walls(subject):
        ax.plot(times, wall[order], color="black", linewidth=1.5)
    if subject.moved is not None:
        is_inside = np.asarray(subject.moved.contains(x[:, None])).T[order]
        values = np.where(is_inside, values, np.nan)
    draw_map(ax, times, x, values, subject.name, style if "norm" in style else scale | style)
    _with_path(ax, times, np.asarray(subject.argmax())[order])
    ax.set(xlabel="t", ylabel=_coordinate(subject))


def _over_time(subject: Subject, ax: Axes, style: Style) -> None:
    """Draw a density in t, from a few starts."""
    times = np.asarray(_times(subject))
    starts, order = on_line(subject, np.array([0.25, 0.5, 0.65])), np.argsort(times)
    starts = starts.round(1 - int(np.floor(np.log10(np.ptp(starts))))) + 0.0
    style.pop("levels", None)
    for x, curve, dashes in zip(starts, np.asarray(subject.at(starts)).T, ("--", "-", ":")):
        defaults: Style = {"linestyle": dashes, "label": f"from {_coordinate(subject)} = {x:g}"}
        ax.plot(times[order], curve[order], **(defaults | style))
    scale = "log" if is_geometric(times[order]) else "linear"
    ax.set(xlabel="t", ylabel=subject.name, xscale=scale)
    ax.legend()


def _curves(subject: Subject, ax: Axes, style: Style) -> None:
    """Draw one curve, or one for each time."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    x = along_curve(subject)
    style.pop("levels", None)
    values, times = np.asarray(subject.at(x)), _times(subject)
    if times is None or times.ndim == 0:
        (line,) = ax.plot(x, values, **style)
        for wall in _moving_walls(subject):
            ax.axvline(float(wall), color=line.get_color(), linestyle=":", linewidth=1)
    else:
        colours = ScalarMappable(Normalize(times.min(), times.max()), style.pop("cmap", None))
        for time, curve in zip(times, values):
            defaults: Style = {"color": colours.to_rgba(time), "label": f"t = {time:g}"}
            ax.plot(x, curve, **(defaults | style))
        for wall in _moving_walls(subject):
            shades = list(colours.to_rgba(times))
            ax.vlines(wall, 0, values.max(1), shades, linestyles=":", linewidth=1)
        if len(times) <= _MOST_LABELLED_CURVES:
            ax.legend()
        else:
            ax.figure.colorbar(colours, ax=ax, label="t")
    ax.set(xlabel=_coordinate(subject), ylabel=subject.name)


def _map(subject: Subject, ax: Axes, style: Style) -> None:
    """Draw a map of the plane: at the last time, and through the middle of a third axis."""
    from matplotlib.patches import Polygon

    domain, times = subject.domain, _times(subject)
    # The centres of the pixels, with one more beyond each wall.
    fraction = (np.arange(-1, PIXELS + 1) + 0.5) / PIXELS
    across, up = (spread(subject, axis, fraction) for axis in range(2))
    x, y = outer_grid([across[1:-1], up[1:-1]])
    middle = [np.asarray(side.middle) for side in domain.sides[2:]]
    values = np.asarray(subject.at(x, y, *middle))
    inside = np.asarray(domain.contains((x, y, *middle)))

    notes = []
    if times is not None:
        values = values[times.argmax()] if times.ndim else values
        notes.append(f"t = {times.max():g}")
    notes += [f"z = {z:g}" for z in middle]
    if notes:
        ax.set_title(", ".join(notes))

    if subject.is_density and not {"norm", "vmax"} & set(style):
        style = {"vmax": np.nanmax(values), **style}  # its tails need no logarithmic scale
    draw_map(ax, across[1:-1], up[1:-1], np.where(inside, values, np.nan), subject.name, style)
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
    has_path = subject.is_density and _time_count(subject) > 2
    if has_path and not subject.is_radial:
        path = np.asarray(subject.argmax())[:, np.argsort(np.asarray(times))]
        _with_path(ax, path[0], path[1])
    ax.locator_params(nbins=5)
    shape = np.ptp(across) / np.ptp(up)
    ax.set(xlabel="x", ylabel="y", aspect="equal" if 1 / 3 <= shape <= 3 else "auto")


def _panels(ax: Axes, count: int) -> list[Axes]:
    """Split `ax` into panels side by side, of which it becomes the first."""
    place = ax.get_subplotspec()
    if count == 1:
        return [ax]
    if place is None:
        raise ValueError("Several modes need an `ax` that is a subplot, or none.")
    grid = place.subgridspec(-(-count // _MODES_A_ROW), min(count, _MODES_A_ROW))
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[number]) for number in range(1, count))]


def size_for(subject: Subject) -> tuple[float, float]:
    """Return the width and the height of the picture, in inches."""
    count = subject.labels.modes
    rows, columns = -(-count // _MODES_A_ROW), min(count, _MODES_A_ROW)
    return (3.6 * columns, 3.0 * rows) if count > 1 else (5.2, 4)


def _modes(subject: Subject, ax: Axes, style: Style, draw: Draw) -> None:
    """Draw the real part of each mode in a panel of its own."""
    for number, panel in enumerate(_panels(ax, subject.labels.modes)):
        rate = complex(np.asarray(subject.rates)[number])

        def mode(*points: Numbers, number: int = number) -> Numbers:
            return subject.at(*points)[number].real

        colours: Style = {}
        if draw is _map and not {"norm", "vmin", "vmax"} & set(style):
            from matplotlib.colors import CenteredNorm

            colours = {"cmap": "RdBu_r", "norm": CenteredNorm(), "levels": 0}
        name = "Re " * bool(rate.imag) + subject.name
        draw(subject._replace(at=mode, name=name), panel, colours | style)
        panel.set_title(f"rate {rate.real:.5g}" + f" {rate.imag:+.5g}i" * bool(rate.imag))


def plot(subject: Subject, ax: Axes | None, style: Style) -> Axes:
    """Draw in the form that suits the answer, on new axes unless some are given."""
    labels, radial, dim = subject.labels, subject.is_radial, subject.domain.dim
    draw: Draw = _curves if dim == 1 or (radial and dim > 2) else _map
    if (dim == 1 or radial) and _time_count(subject) > _MOST_LABELLED_CURVES:
        draw = _history if subject.is_density else draw
        draw = _over_time if labels.is_over_time else draw
    if ax is None:
        import matplotlib.pyplot as plt

        # Curves share the current axes, as they do in pyplot; a second map would hide the first.
        if draw in (_curves, _over_time) and labels.modes < 2:
            ax = plt.gca()
        else:
            size = size_for(subject) if labels.modes > 1 else None
            ax = plt.subplots(layout="constrained", figsize=size)[1]
    if labels.modes:
        _modes(subject, ax, style, draw)
    else:
        draw(subject, ax, style)
    return ax
