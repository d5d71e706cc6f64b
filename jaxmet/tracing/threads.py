"""Using every core: for compiling, and on a CPU for batches."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")
_MOST_THREADS = 8  # more would wait for Python's lock


def cores() -> int:
    """Return how many threads are worth running."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _MOST_THREADS)


@cache
def compiling_threads() -> ThreadPoolExecutor:
    """Return the pool that compiles. Hosts tune kernels together, so they must keep one order."""
    return ThreadPoolExecutor(cores() if jax.process_count() == 1 else 1, "jaxmet-compile")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()  # it takes milliseconds to find the libraries


def _one_blas_thread() -> AbstractContextManager[object]:
    """With a batch on every core, LAPACK's own threads only get in the way."""
    if find_spec("threadpoolctl") is None:
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def in_order(tasks: Iterable[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """Run so many tasks at a time, and yield their results in the tasks' order."""
    with _one_blas_thread() if threads > 1 else nullcontext(), ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > threads:  # one more is ready for the first thread that comes free
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
