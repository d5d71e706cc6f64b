"""A traced function over an outer grid, in vectorised batches on every device."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from math import prod
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmet.model.checks import whole_number
from jaxmet.solver.compiling import quick_options

MOST_POINTS = 10**8
# The numbers that a batch's largest array may hold: sized to the cache on a CPU, and to memory
# elsewhere.
_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**18, 2**25
_MOST_BATCH = 4096


class Batch(NamedTuple):
    first: int  # the index of its first point
    results: list[np.ndarray]


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [getattr(var.aval, "size", 1) for equation in jaxpr.eqns for var in equation.outvars]
    for equation in jaxpr.eqns:
        inner = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        sizes += [_largest_array(value) for value in inner if isinstance(value, Jaxpr)]
    return max(sizes, default=1)


def size_of_batches(requested: int | None, jaxpr: Jaxpr, points: int, devices: int) -> int:
    """Equal batches, each a multiple of the number of devices."""
    if requested is None:
        budget = _CPU_BUDGET if jax.default_backend() == "cpu" else _ACCELERATOR_BUDGET
        requested = devices * int(np.clip(budget // _largest_array(jaxpr), 1, _MOST_BATCH))
    count = -(-points // whole_number("batch_size", requested, 1, MOST_POINTS))
    return -(-points // (count * devices)) * devices


def batches(
    function: Callable[..., list[jax.Array]], axes: list[np.ndarray], size: int
) -> Iterator[Batch]:
    """In order. The last batch repeats its last point."""
    shape = [len(axis) for axis in axes]
    mesh = Mesh(np.array(jax.devices()), ("points",))
    spec = PartitionSpec("points")
    mapped = jax.vmap(function)
    if mesh.size > 1:  # each device loops until its own points have converged
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    run = jax.jit(mapped, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def arguments(first: int) -> list[jax.Array]:
        indices = np.unravel_index(
            np.minimum(np.arange(first, first + size), prod(shape) - 1), shape
        )
        sharding = NamedSharding(mesh, spec)
        return [
            jax.make_array_from_callback((size,), sharding, axis[i].__getitem__)
            for axis, i in zip(axes, indices)
        ]

    compiled = run.lower(*arguments(0)).compile(quick_options())

    def finished(first: int, values: list[jax.Array]) -> Batch:
        return Batch(first, jax.device_get(compiled(*values)))

    # One batch keeps about one core busy. Batches that communicate must run in the same order
    # everywhere.
    workers = min(_cores(), 8) if mesh.size == 1 and jax.default_backend() == "cpu" else 1
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Batch]] = deque()
        for first in range(0, prod(shape), size):
            pending.append(pool.submit(finished, first, arguments(first)))
            if len(pending) >= workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
