"""A sweep's results as labelled data. xarray is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmet.results.styles import symbol
from jaxmet.sweeps.calling import Result
from jaxmet.sweeps.pictures import register_accessor

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Axes = dict[str, np.ndarray]


def refuse_clashes(results: list[Result], axes: Axes) -> None:
    for result in results:
        if result.name in axes:
            raise ValueError(
                f"A result and an axis share the name {result.name!r}. Rename the result."
            )
        for own in result.dimensions:
            if own.name in axes:
                raise ValueError(
                    f"An axis and a dimension of solution.on share the name {own.name!r}. Rename "
                    "the axis."
                )


def _with_symbols(array: DataArray) -> DataArray:
    """xarray's pictures show a `long_name`."""
    for part in (array, *(array[name] for name in array.coords)):
        if part.name is not None and symbol(str(part.name)) != part.name:
            part.attrs["long_name"] = symbol(str(part.name))
    return array


def labelled(results: list[Result], varied: Axes, fixed: Axes) -> DataArray | Dataset:
    import xarray

    register_accessor()
    is_dict = len(results) != 1 or results[0].is_entry
    shape = tuple(len(axis) for axis in varied.values())

    def array(result: Result) -> DataArray:
        values, named = np.asarray(result.values), result.dimensions
        prefix = f"{result.name}_" if is_dict else ""
        unnamed = [f"{prefix}dim_{i}" for i in range(values.ndim - 1 - len(named))]
        inner = {own.name: list(own.coordinates) for own in named if own.coordinates is not None}
        dims = [*varied, *unnamed, *(own.name for own in named)]
        values = values.reshape(shape + values.shape[1:])
        return _with_symbols(xarray.DataArray(values, varied | fixed | inner, dims, result.name))

    if not is_dict:
        return array(results[0])
    return xarray.Dataset({result.name: array(result) for result in results})
