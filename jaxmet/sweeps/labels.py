"""A sweep's results as labelled data, and the warning that names its failed points."""

from __future__ import annotations

import warnings
from math import prod
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Results = dict[str | None, np.ndarray]  # one row a point; a result that is no dict is named None
Axes = dict[str, np.ndarray]
_FAILURES_NAMED = 5


def labelled(results: Results, axes: Axes, fixed: Axes) -> DataArray | Dataset:
    import xarray

    shape = tuple(len(axis) for axis in axes.values())
    coords = {**axes, **{name: value for name, value in fixed.items() if value.size == 1}}

    def array(name: str | None, values: np.ndarray) -> DataArray:
        extra = [f"dim_{i}" if name is None else f"{name}_dim_{i}" for i in range(values.ndim - 1)]
        return xarray.DataArray(values.reshape(shape + values.shape[1:]), coords, [*axes, *extra])

    if None in results:
        return array(None, results[None])
    return xarray.Dataset({name: array(name, values) for name, values in results.items()})


def report(results: Results, axes: Axes, done: int) -> None:
    shape, notes = [len(axis) for axis in axes.values()], []
    if done < prod(shape):
        notes.append(
            f"The sweep was interrupted after {done} of {prod(shape)} points; the rest are NaN."
        )
    bad = [np.isnan(values[:done]).any(tuple(range(1, values.ndim))) for values in results.values()]
    if len(failed := np.flatnonzero(np.any(bad, 0))):
        indices = np.unravel_index(failed, shape)
        # Name a value of one argument where every point with it fails, and single points otherwise.
        named, explained = [], np.zeros(len(failed), bool)
        for (name, axis), index in zip(axes.items(), indices):
            whole = np.bincount(index, minlength=len(axis)) == prod(shape) // len(axis)
            named += [f"{name}={value:g}" for value in axis[whole][: _FAILURES_NAMED + 1]]
            explained |= whole[index]
        for k in np.flatnonzero(~explained)[: _FAILURES_NAMED + 1]:
            point = (f"{name}={axis[i[k]]:g}" for (name, axis), i in zip(axes.items(), indices))
            named.append(", ".join(point))
        listed = "; ".join(named[:_FAILURES_NAMED] + ["…"] * (len(named) > _FAILURES_NAMED))
        notes.append(
            f"{len(failed)} of {prod(shape)} points failed and are NaN: {listed}. Call the "
            "function on one to see why."
        )
    if notes:
        warnings.warn(" ".join(notes), RuntimeWarning, stacklevel=3)
