"""Any function over the outer grid of its arguments."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmet.model.checks import real_array, require_x64, whole_number
from jaxmet.special.arrays import is_known
from jaxmet.sweeps.batches import MOST_POINTS, chosen_devices, without_mesh
from jaxmet.sweeps.calling import Result, named_results
from jaxmet.sweeps.labels import Axes, labelled, refuse_clashes
from jaxmet.sweeps.progress import Progress
from jaxmet.sweeps.report import report
from jaxmet.sweeps.tries import empty_table, fill, trace
from jaxmet.tracing.garbage import rare_collections

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def _checked_axes(axes: dict[str, Any]) -> Axes:
    if not is_known(axes):
        raise ValueError(
            "sweep needs concrete axes and returns NumPy data. Inside jit or vmap, use jax.vmap."
        )
    values = {name: np.asarray(real_array(name, axis)) for name, axis in axes.items()}
    varied = [axis for axis in values.values() if axis.ndim]
    if not varied or any(axis.ndim > 1 or axis.size == 0 for axis in varied):
        shapes = {name: value.shape for name, value in values.items()}
        raise ValueError(
            "sweep needs non-empty 1D axes, as in sweep(fn, alpha=[0.5, 1.5]); "
            f"got shapes {shapes}."
        )
    if (points := prod(map(len, varied))) > MOST_POINTS:
        raise ValueError(
            f"A sweep may have at most {MOST_POINTS:.0e} points; got {points:.1e}. "
            "Use shorter axes."
        )
    return values


@rare_collections()
def sweep(
    fn: Callable[..., Any],
    *,
    batch_size: int | None = None,
    progress: bool | None = None,
    **axes: Any,
) -> DataArray | Dataset:
    """`fn` at every point of the outer grid of `axes`, as xarray data: a `Dataset` for several.

    `fn` may be a derivative such as `jax.grad(f)`. Points that miss a `tol=` are tried again on
    finer grids. What still fails is NaN, and one warning gives the causes and names the points
    with a large `error`. Ctrl-C returns the finished points, with the attribute `partial`.

    Args:
        batch_size: points at a time; by default sized to the cache or the device's memory.
        progress: show a bar. By default only on a long run in a terminal or a notebook.
        axes: a list of numbers for each argument to vary, or one number to hold it fixed.
    """
    require_x64()
    values = _checked_axes(axes)
    fixed = {name: value for name, value in values.items() if value.ndim == 0}
    varied = {name: value for name, value in values.items() if value.ndim}
    points = prod(map(len, varied.values()))
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size, 1, MOST_POINTS)

    def at_point(*point: jax.Array) -> list[Result]:
        return named_results(fn, axes | dict(zip(varied, point)))

    devices = chosen_devices()
    # The batches have a mesh of their own.
    with without_mesh(), Progress(points, progress) as bar:
        bar.compiling()
        first = trace(at_point, len(varied), effort=0)
        refuse_clashes(first.results, values)
        table = empty_table(first, points)
        try:
            fill(table, at_point, first, list(varied.values()), batch_size, devices, bar)
        except KeyboardInterrupt:
            if table.done == 0:
                raise
            table.interrupted = table.done < points or bool(table.again.any())
    report(table, varied)
    data = labelled(table.results, varied, fixed)
    if table.interrupted:
        finished = table.done - table.again.sum()
        data.attrs["partial"] = f"interrupted after {finished} of {points} points"
    return data
