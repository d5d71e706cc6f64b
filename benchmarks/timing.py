"""Warm, synchronised timings."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best(*functions: Callable[[], Any], rounds: int = 5, burst: float = 0.15) -> list[float]:
    """The least time of each.

    They take turns, so that a slow spell of the machine hits all of them.
    """
    times = [once(function) for function in functions]
    for _ in range(rounds):
        for i, function in enumerate(functions):
            time.sleep(0.1)  # lets the other library's idle threads stop spinning
            end = time.perf_counter() + burst
            times[i] = min(times[i], once(function))
            while time.perf_counter() < end:
                times[i] = min(times[i], once(function))
    return times


def machine() -> str:
    device = jax.devices()[0].device_kind
    software = f"Python {platform.python_version()}, JAX {jax.__version__} on {device}"
    return f"{os.cpu_count()} cores, {platform.machine()}, {software}"
