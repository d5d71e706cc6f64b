"""Any function over the outer grid of its arguments."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from tqdm import tqdm

from jaxmet.model.checks import real_array, require_x64
from jaxmet.special.arrays import is_known
from jaxmet.sweeps.batches import MOST_POINTS, batches, size_of_batches
from jaxmet.sweeps.labels import labelled, report

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def _as_arrays(result: Any) -> dict[str | None, jax.Array]:
    """By name; a result that is not a dict has the name None."""
    try:
        return {
            k: jnp.asarray(v)
            for k, v in (result.items() if isinstance(result, dict) else [(None, result)])
        }
    except (TypeError, ValueError) as error:
        raise ValueError(
            "sweep's function must return an array or a dict of arrays. Evaluate a Solution, as "
            "in solution(0.0), "
            f"and name the parts of a tuple in a dict; got {type(result).__name__}."
        ) from error


def _progress_bar(points: int, progress: bool | None) -> tqdm:
    if sys.stderr is None:  # as under pythonw
        return tqdm(disable=True)
    if progress is not None:
        return tqdm(total=points, unit="point", disable=not progress)
    watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    return tqdm(
        total=points,
        unit="point",
        delay=2,
        leave=False,
        disable=not watched or jax.process_index() > 0,
    )


def sweep(
    fn: Callable[..., Any],
    *,
    batch_size: int | None = None,
    progress: bool | None = None,
    **axes: Any,
) -> DataArray | Dataset:
    """`fn(**point)` at every point of the outer grid of `axes`, as an `xarray.DataArray` (a
    `Dataset` for dicts).

    `fn` is traced and compiled once. Failed points are NaN, with one warning. Ctrl-C returns the
    finished points, with the attribute `partial`.

    Args:
        batch_size: points at a time; by default sized to the cache or the device's memory.
        progress: show a bar. By default only on a long run in a terminal or a notebook.
        axes: a list of numbers for each argument to vary, or one number to hold it fixed.
    """
    require_x64()
    if not is_known(axes):
        raise ValueError(
            "sweep needs concrete axes and returns NumPy data. Inside jit or vmap, use jax.vmap."
        )
    values = {name: np.asarray(real_array(name, axis)) for name, axis in axes.items()}
    fixed = {name: value for name, value in values.items() if value.ndim == 0}
    varied = {name: value for name, value in values.items() if value.ndim}
    if not varied or any(axis.ndim > 1 or axis.size == 0 for axis in varied.values()):
        shapes = {name: value.shape for name, value in values.items()}
        raise ValueError(
            "sweep needs non-empty 1D axes, as in sweep(fn, alpha=[0.5, 1.5]); got shapes "
            f"{shapes}."
        )
    points = prod(len(axis) for axis in varied.values())
    if points > MOST_POINTS:
        raise ValueError(
            f"A sweep may have at most {MOST_POINTS:.0e} points; got {points:.1e}. Use shorter "
            "axes."
        )

    names: list[str | None] = []

    def at_point(*point: jax.Array) -> list[jax.Array]:
        arrays = _as_arrays(fn(**dict(zip(varied, point)), **{name: axes[name] for name in fixed}))
        names.extend(arrays)
        return list(arrays.values())

    traced = jax.make_jaxpr(at_point)(*[np.zeros(())] * len(varied))
    if clash := set(names) & set(values):
        raise ValueError(f"A result and an axis share the name {clash.pop()!r}. Rename the result.")
    size = size_of_batches(batch_size, traced.jaxpr, points, jax.device_count())
    results = {
        name: np.full((points, *aval.shape), np.nan, np.result_type(aval.dtype, float))
        for name, aval in zip(names, traced.out_avals)
    }
    done = 0
    with suppress(KeyboardInterrupt), _progress_bar(points, progress) as bar:
        for first, batch in batches(jaxpr_as_fun(traced), list(varied.values()), size):
            count = min(size, points - first)
            for table, part in zip(results.values(), batch):
                table[first : first + count] = part[:count]
            done += count
            bar.update(count)
    if done == 0:
        raise KeyboardInterrupt
    report(results, varied, done)
    data = labelled(results, varied, fixed)
    if done < points:
        data.attrs["partial"] = f"interrupted after {done} of {points} points"
    return data
