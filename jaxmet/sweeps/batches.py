"""A traced function at points of an outer grid, in vectorised batches on every device."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmet.special.compiling import quick_options

MOST_POINTS = 10**8
_CPU_NUMBERS = 2**18  # in a batch's largest array, so that it stays in the cache
_LIVE_ARRAYS = 32  # of the largest one's size, that a solve is taken to hold at once
_ASSUMED_BYTES = 2**33  # of a device that does not tell, and of each one in a cluster
_MOST_BATCH = 4096


class Batch(NamedTuple):
    points: np.ndarray  # indices into the flattened grid
    results: list[np.ndarray]


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [getattr(var.aval, "size", 1) for equation in jaxpr.eqns for var in equation.outvars]
    for equation in jaxpr.eqns:
        inner = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        sizes += [_largest_array(value) for value in inner if isinstance(value, Jaxpr)]
    return max(sizes, default=1)


def chosen_devices() -> list[jax.Device]:
    """Return those of the mesh that is set, or else the default device if one is set, or all."""
    mesh = jax.sharding.get_mesh() if hasattr(jax.sharding, "get_mesh") else None
    if mesh is not None and not mesh.empty:
        return list(mesh.devices.flat)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(default) if default is None or isinstance(default, str) else [default]


def without_mesh() -> AbstractContextManager[object]:
    """Set aside the caller's mesh, if there is one."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    use_mesh = jax.set_mesh if hasattr(jax, "set_mesh") else jax.sharding.use_mesh  # type: ignore[attr-defined]
    return use_mesh(Mesh(np.empty((), object), ()))


def _free_bytes(devices: Sequence[jax.Device]) -> int:
    """On the fullest device. Hosts must agree on a batch's size, so there only the limit counts."""
    free = []
    for device in (own for own in devices if own.process_index == jax.process_index()):
        statistics = device.memory_stats() or {}
        used = statistics.get("bytes_in_use", 0) if jax.process_count() == 1 else 0
        free.append(statistics.get("bytes_limit", _ASSUMED_BYTES) - used)
    return min(free)


def fitting_size(jaxpr: Jaxpr, devices: Sequence[jax.Device]) -> int:
    """Points in a batch, on all devices together."""
    on_cpu = devices[0].platform == "cpu"
    numbers = _CPU_NUMBERS if on_cpu else _free_bytes(devices) // (8 * _LIVE_ARRAYS)
    return len(devices) * int(np.clip(numbers // _largest_array(jaxpr), 1, _MOST_BATCH))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _one_blas_thread(wanted: bool) -> AbstractContextManager[object]:
    """With a batch on every core, LAPACK's own threads only get in the way."""
    if not wanted or find_spec("threadpoolctl") is None:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def _equal_batches(
    function: Callable[..., list[jax.Array]],
    axes: Sequence[np.ndarray],
    points: np.ndarray,
    size: int,
    devices: Sequence[jax.Device],
) -> Iterator[Batch]:
    """In order. The last batch repeats its last point."""
    mesh = Mesh(np.array(devices), ("points",))
    spec = PartitionSpec("points")
    mapped = jax.vmap(function)
    if mesh.size > 1:  # each device loops until its own points have converged
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    run = jax.jit(mapped, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def arguments(own: np.ndarray) -> list[jax.Array]:
        filled = np.pad(own, (0, size - len(own)), mode="edge")
        indices = np.unravel_index(filled, [len(axis) for axis in axes])
        sharding = NamedSharding(mesh, spec)
        return [
            jax.make_array_from_callback((size,), sharding, axis[i].__getitem__)
            for axis, i in zip(axes, indices)
        ]

    compiled = run.lower(*arguments(points[:size])).compile(quick_options())

    def finished(own: np.ndarray, values: list[jax.Array]) -> Batch:
        return Batch(own, [part[: len(own)] for part in jax.device_get(compiled(*values))])

    # One batch keeps about one core busy. Batches that communicate must run in the same order
    # everywhere.
    alone_on_cpu = mesh.size == 1 and devices[0].platform == "cpu"
    workers = min(_cores(), 8, -(-len(points) // size)) if alone_on_cpu else 1
    with _one_blas_thread(workers > 1), ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Batch]] = deque()
        for first in range(0, len(points), size):
            own = points[first : first + size]
            pending.append(pool.submit(finished, own, arguments(own)))
            if len(pending) >= workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _is_out_of_memory(error: Exception) -> bool:
    words = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in words or "of memory" in words


def batches(
    function: Callable[..., list[jax.Array]],
    axes: Sequence[np.ndarray],
    points: np.ndarray,
    most: int,
    devices: Sequence[jax.Device],
) -> Iterator[Batch]:
    """Of at most about `most` points, and half as many whenever memory runs out."""
    while len(points):
        count = -(-len(points) // most)
        size = -(-len(points) // (count * len(devices))) * len(devices)
        try:
            for batch in _equal_batches(function, axes, points, size, devices):
                points = points[len(batch.points) :]
                yield batch
        except (RuntimeError, MemoryError) as error:
            # One host cannot tell the others that it has run out.
            if not _is_out_of_memory(error) or size <= len(devices) or jax.process_count() > 1:
                raise
            most = size // 2
