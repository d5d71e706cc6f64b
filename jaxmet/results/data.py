"""A `Solution` as labelled data. xarray is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmet.special.arrays import peek

if TYPE_CHECKING:
    from xarray import DataArray

    from jaxmet.results.solution import Solution


def to_xarray(solution: Solution) -> DataArray:
    import xarray

    labels = solution._labels
    axes = [peek(x) for x in jax.tree.leaves(solution.x)]
    coords: dict[str, object] = dict(zip("r" if solution._evaluator.radial else "xyz", axes))
    dims = list(coords)
    if labels.times is not None:
        coords["time"] = peek(labels.times)
        dims = ["time"] * labels.times.ndim + dims
    if labels.modes:
        coords |= {"mode": np.arange(labels.modes), "rate": ("mode", peek(solution.rates))}
        dims = ["mode", *dims]
    attributes = {
        "long_name": labels.name,
        "error": float(solution.error),
        "residual": float(solution.residual),
    }
    name = labels.name.replace(" ", "_")
    return xarray.DataArray(np.array(solution.u), coords, dims, name, attributes)
