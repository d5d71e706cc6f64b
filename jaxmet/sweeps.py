"""Any function over the outer grid of its arguments, in vectorised batches on every device."""

import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxmet.model.checks import is_known, real_array, require_x64, whole_number
from jaxmet.questions.compiling import quick_options

MOST_POINTS = 10**8
# The numbers that a batch's largest array may hold: sized to the cache on a CPU, and to memory elsewhere.
_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**18, 2**25
_MOST_BATCH = 4096
_FAILURES_NAMED = 5


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(var.aval, "size", 1) for equation in jaxpr.eqns for var in equation.outvars]
    for equation in jaxpr.eqns:
        inner = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        sizes += [_largest_array(value) for value in inner if hasattr(value, "eqns")]
    return max(sizes, default=1)


def _batch_size(requested: int | None, jaxpr: Any, points: int, devices: int) -> int:
    """Equal batches, each a multiple of the number of devices."""
    if requested is None:
        budget = _CPU_BUDGET if jax.default_backend() == "cpu" else _ACCELERATOR_BUDGET
        requested = devices * int(np.clip(budget // _largest_array(jaxpr), 1, _MOST_BATCH))
    batches = -(-points // whole_number("batch_size", requested, 1, MOST_POINTS))
    return -(-points // (batches * devices)) * devices


def _as_arrays(result: Any) -> dict[Any, jax.Array]:
    """By name; a result that is not a dict has the name None."""
    try:
        return {k: jnp.asarray(v) for k, v in (result.items() if isinstance(result, dict) else [(None, result)])}
    except (TypeError, ValueError) as error:
        raise ValueError(
            "sweep's function must return an array or a dict of arrays. Evaluate a Solution, as in solution(0.0), "
            f"and name the parts of a tuple in a dict; got {type(result).__name__}."
        ) from error


def _batches(function: Callable[..., Any], axes: list[np.ndarray], size: int) -> Iterator[tuple[int, list[np.ndarray]]]:
    """The index of each batch's first point, and its results. The last batch repeats its last point."""
    shape = [len(axis) for axis in axes]
    mesh = Mesh(np.array(jax.devices()), ("points",))
    spec = PartitionSpec("points")
    mapped = jax.vmap(function)
    if mesh.size > 1:  # each device loops until its own points have converged
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    run = jax.jit(mapped, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def arguments(first: int) -> list[jax.Array]:
        indices = np.unravel_index(np.minimum(np.arange(first, first + size), prod(shape) - 1), shape)
        sharding = NamedSharding(mesh, spec)
        return [jax.make_array_from_callback((size,), sharding, axis[i].__getitem__) for axis, i in zip(axes, indices)]

    compiled = run.lower(*arguments(0)).compile(quick_options())
    # One batch keeps about one core busy. Batches that communicate must run in the same order everywhere.
    workers = min(_cores(), 8) if mesh.size == 1 and jax.default_backend() == "cpu" else 1
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Any] = deque()
        for first in range(0, prod(shape), size):
            pending.append(
                pool.submit(lambda at, values: (at, jax.device_get(compiled(*values))), first, arguments(first))
            )
            if len(pending) >= workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _progress_bar(points: int, progress: bool | None) -> Any:
    if sys.stderr is None:  # as under pythonw
        return tqdm(disable=True)
    if progress is not None:
        return tqdm(total=points, unit="point", disable=not progress)
    watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    return tqdm(total=points, unit="point", delay=2, leave=False, disable=not watched or jax.process_index() > 0)


def _labelled(results: dict[Any, np.ndarray], axes: dict[str, np.ndarray], fixed: dict[str, Any]) -> Any:
    import xarray

    shape = tuple(len(axis) for axis in axes.values())
    coords = {**axes, **{name: value for name, value in fixed.items() if value.size == 1}}

    def array(name: Any, values: np.ndarray) -> xarray.DataArray:
        extra = [f"dim_{i}" if name is None else f"{name}_dim_{i}" for i in range(values.ndim - 1)]
        return xarray.DataArray(values.reshape(shape + values.shape[1:]), coords, [*axes, *extra])

    if None in results:
        return array(None, results[None])
    return xarray.Dataset({name: array(name, values) for name, values in results.items()})


def _report(results: dict[Any, np.ndarray], axes: dict[str, np.ndarray], done: int) -> None:
    shape, notes = [len(axis) for axis in axes.values()], []
    if done < prod(shape):
        notes.append(f"The sweep was interrupted after {done} of {prod(shape)} points; the rest are NaN.")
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
            named.append(", ".join(f"{name}={axis[i[k]]:g}" for (name, axis), i in zip(axes.items(), indices)))
        listed = "; ".join(named[:_FAILURES_NAMED] + ["…"] * (len(named) > _FAILURES_NAMED))
        notes.append(
            f"{len(failed)} of {prod(shape)} points failed and are NaN: {listed}. Call the function on one to see why."
        )
    if notes:
        warnings.warn(" ".join(notes), RuntimeWarning, stacklevel=3)


def sweep(fn: Callable[..., Any], *, batch_size: int | None = None, progress: bool | None = None, **axes: Any) -> Any:
    """`fn(**point)` at every point of the outer grid of `axes`, as an `xarray.DataArray` (a `Dataset` for dicts).

    `fn` is traced and compiled once. Failed points are NaN, with one warning. Ctrl-C returns the finished points,
    with the attribute `partial`.

    Args:
        batch_size: points at a time; by default sized to the cache or the device's memory.
        progress: show a bar. By default only on a long run in a terminal or a notebook.
        axes: a list of numbers for each argument to vary, or one number to hold it fixed.
    """
    require_x64()
    if not is_known(axes):
        raise ValueError("sweep needs concrete axes and returns NumPy data. Inside jit or vmap, use jax.vmap.")
    values = {name: real_array(name, axis) for name, axis in axes.items()}
    fixed = {name: value for name, value in values.items() if value.ndim == 0}
    varied = {name: value for name, value in values.items() if value.ndim}
    if not varied or any(axis.ndim > 1 or axis.size == 0 for axis in varied.values()):
        shapes = {name: value.shape for name, value in values.items()}
        raise ValueError(f"sweep needs non-empty 1D axes, as in sweep(fn, alpha=[0.5, 1.5]); got shapes {shapes}.")
    points = prod(len(axis) for axis in varied.values())
    if points > MOST_POINTS:
        raise ValueError(f"A sweep may have at most {MOST_POINTS:.0e} points; got {points:.1e}. Use shorter axes.")

    names: list[Any] = []

    def at_point(*point: jax.Array) -> list[jax.Array]:
        arrays = _as_arrays(fn(**dict(zip(varied, point)), **{name: axes[name] for name in fixed}))
        names.extend(arrays)
        return list(arrays.values())

    traced = jax.make_jaxpr(at_point)(*[np.zeros(())] * len(varied))
    if clash := set(names) & set(values):
        raise ValueError(f"A result and an axis share the name {clash.pop()!r}. Rename the result.")
    size = _batch_size(batch_size, traced.jaxpr, points, jax.device_count())
    results = {
        name: np.full((points, *aval.shape), np.nan, np.result_type(aval.dtype, float))
        for name, aval in zip(names, traced.out_avals)
    }
    done = 0
    with suppress(KeyboardInterrupt), _progress_bar(points, progress) as bar:
        for first, batch in _batches(jaxpr_as_fun(traced), list(varied.values()), size):
            count = min(size, points - first)
            for table, part in zip(results.values(), batch):
                table[first : first + count] = part[:count]
            done += count
            bar.update(count)
    if done == 0:
        raise KeyboardInterrupt
    _report(results, varied, done)
    labelled = _labelled(results, varied, fixed)
    if done < points:
        labelled.attrs["partial"] = f"interrupted after {done} of {points} points"
    return labelled
