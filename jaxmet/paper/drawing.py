"""A plate as a figure, which can be read in grey and by those who confuse red with green."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from jaxmet.paper.plates import Graph, Map, Plate

_COLOURS = ("#0072b2", "#e69f00", "#000000", "#cc79a7")  # from Okabe and Ito's palette
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^v"


def _graph(ax: Axes, graph: Graph) -> None:
    for curve, colour, dashes, marker in zip(graph.curves, _COLOURS, _DASHES, _MARKERS):
        colour, dashes = ("grey", ":") if curve.is_guide else (colour, dashes)
        (line,) = ax.plot(curve.x, curve.values, dashes, color=colour, label=curve.label)
        if curve.has_markers:
            line.set(marker=marker, markersize=4)
    if graph.is_logarithmic:
        ax.set(xscale="log", yscale="log")
        ax.set_xticks(graph.curves[0].x, map(str, graph.curves[0].x))
        ax.set_xticks([], minor=True)
    else:
        ax.set_ylim(bottom=0)
        ax.locator_params(nbins=6)
    ax.set(xlabel=graph.x_name, ylabel=graph.name)
    ax.legend()


def _maps(figure: Figure, maps: dict[Axes, Map]) -> None:
    """On one colour scale, with the same contour lines."""
    highest = max(own.values.max() for own in maps.values())
    scale, levels = Normalize(0, highest), MaxNLocator(8).tick_values(0, highest)
    for ax, own in maps.items():
        wall = ax.add_patch(Polygon(own.outline, fill=False, clip_on=False, zorder=3))
        grid = own.x, own.x, own.values.T
        ax.pcolormesh(*grid, norm=scale, shading="gouraud", rasterized=True).set_clip_path(wall)
        ax.contour(*grid, levels[1:], colors="white", linewidths=0.6).set_clip_path(wall)
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        ax.locator_params(nbins=4)
    figure.colorbar(ScalarMappable(scale), ax=list(maps), label=next(iter(maps.values())).name)


def draw(plate: Plate, figure: Figure) -> None:
    rows, maps = len(plate.panels) // 2, {}
    figure.set_size_inches(9.2, 3.6 * rows)
    for ax, (letter, panel) in zip(np.ravel(figure.subplots(rows, 2)), plate.lettered.items()):
        ax.set_title(f"({letter}) {panel.title}", loc="left")
        if isinstance(panel, Map):
            maps[ax] = panel
        else:
            _graph(ax, panel)
    if maps:
        _maps(figure, maps)
