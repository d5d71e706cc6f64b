"""A `Solution` as labelled data and as a picture. xarray and matplotlib are imported on first use."""

from typing import Any

import jax
import numpy as np

from jaxmet.model.checks import is_known, peek
from jaxmet.model.domains import Ball, Region, bounds
from jaxmet.model.fields import mesh
from jaxmet.model.masks import contains

_PIXELS = 200
_MOST_LABELLED_CURVES = 8


def _require_one(solution: Any) -> None:
    if not is_known(solution.u) or np.ndim(solution.converged):
        raise ValueError(
            "This needs one concrete solution. Call it outside jit; from a batch, take one with "
            "jax.tree.map(lambda a: a[i], solution)."
        )


def _times(solution: Any) -> np.ndarray | None:
    return None if solution._times is None else peek(solution._times)


def to_xarray(solution: Any) -> Any:
    import xarray

    _require_one(solution)
    axes = [peek(x) for x in jax.tree.leaves(solution.x)]
    coords = dict(zip("r" if solution._radial else "xyz", axes))
    dims, times = list(coords), _times(solution)
    if times is not None:
        coords["time"], dims = times, ["time"] * times.ndim + dims
    attrs = {name: float(getattr(solution, name)) for name in ("error", "residual")}
    name = solution._name.replace(" ", "_")
    return xarray.DataArray(np.array(solution.u), coords, dims, name, {"long_name": solution._name, **attrs})


def _curves(solution: Any, ax: Any, style: dict[str, Any]) -> None:
    import matplotlib as mpl

    a, b = map(float, bounds(solution._domain)[0])
    # Crowded at the walls, where u is steep.
    share = np.sin(np.linspace(0, np.pi / 2, 2 * _PIXELS + 1)[1:-1]) ** 2
    x = b * share if solution._radial else a + (b - a) * share
    values, times = np.asarray(solution(x)), _times(solution)
    if times is None or times.ndim == 0:
        ax.plot(x, values, **style)
    else:
        colours = mpl.cm.ScalarMappable(mpl.colors.Normalize(times.min(), times.max()), style.pop("cmap", None))
        for time, curve in zip(times, values):
            ax.plot(x, curve, **{"color": colours.to_rgba(time), "label": f"t = {time:g}", **style})
        if len(times) <= _MOST_LABELLED_CURVES:
            ax.legend()
        else:
            ax.figure.colorbar(colours, ax=ax, label="t")
    ax.set(xlabel="r" if solution._radial else "x", ylabel=solution._name)


def _map(solution: Any, ax: Any, style: dict[str, Any]) -> None:
    from matplotlib.patches import Circle, Rectangle

    domain, times, notes = solution._domain, _times(solution), []
    (a, b), (c, d), *rest = np.array(bounds(domain))
    share = (np.arange(_PIXELS) + 0.5) / _PIXELS
    x, y = mesh([a + (b - a) * share, c + (d - c) * share])
    middle = [side.mean() for side in rest]
    values = np.asarray(solution(x, y, *middle))
    inside = np.asarray(solution._mask((x, y)) if isinstance(domain, Region) else contains(domain, (x, y, *middle)))
    if times is not None:
        values = values[times.argmax()] if times.ndim else values
        notes.append(f"t = {times.max():g}")
    notes += [f"z = {z:g}" for z in middle]
    image = ax.pcolormesh(x, y, np.ma.masked_where(~inside, values), **{"rasterized": True, **style})
    ax.figure.colorbar(image, ax=ax, label=solution._name)
    if isinstance(domain, Region):
        edge = (np.arange(-1, _PIXELS + 1) + 0.5) / _PIXELS
        ax.contour(a + (b - a) * edge, c + (d - c) * edge, np.pad(inside, 1).T, [0.5], colors="black", linewidths=1)
    else:
        outline = Circle((0, 0), b) if isinstance(domain, Ball) else Rectangle((a, c), b - a, d - c)
        outline.set(fill=False, clip_on=False)
        ax.add_patch(outline)
    ax.set(xlabel="x", ylabel="y", aspect="equal" if 1 / 3 <= (b - a) / (d - c) <= 3 else "auto")
    if notes:
        ax.set_title(", ".join(notes))


def plot(solution: Any, ax: Any, style: dict[str, Any]) -> Any:
    _require_one(solution)
    if ax is None:
        import matplotlib.pyplot as plt

        # Curves share the current axes, as they do in pyplot; a second map would hide the first.
        ax = plt.gca() if _is_curve(solution) else plt.subplots(layout="constrained")[1]
    (_curves if _is_curve(solution) else _map)(solution, ax, style)
    return ax


def _is_curve(solution: Any) -> bool:
    dim = len(bounds(solution._domain))
    return dim == 1 or (solution._radial and dim > 2)
