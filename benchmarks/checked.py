"""Checked 40 × 40 sweeps and their gradients: `python benchmarks/checked.py [stride]`.

Every `stride`-th point is compared with a plain call at tol=1e-10. A sweep's warm time is the time
in its batches, without tracing and compiling.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from timing import best, machine

import jaxmet as jm
from jaxmet.sweeps import batches, tries

ALPHAS = np.linspace(0.2, 2, 40)
SYSTEMS = {  # the drift, κ and the largest λ
    "none": (None, 1.0, 1e3),
    "−x": (lambda x: -x, 0.1, 3.0),
    "x − x³": (lambda x: x - x**3, 0.1, 3.0),
}


class Run(NamedTuple):
    values: np.ndarray
    warm_seconds: float
    tries: list[int]  # points at each effort


def centre(drift: Any, kappa: float, **options: Any) -> Callable[..., jax.Array]:
    def exit_time(lam: Any, alpha: Any) -> jax.Array:
        sde = jm.SDE(jm.TemperedStable(alpha, lam, kappa, normalization="stable"), drift)
        return jm.mean_exit_time(sde, jm.Interval(-2, 2), **options)(0.0)

    return exit_time


def timed_sweep(function: Callable[..., Any], lams: np.ndarray) -> Run:
    counts, seconds = [], []
    real_batches, real_in_order = tries.batches, batches.in_order

    def counted(function: Any, axes: Any, points: np.ndarray, *rest: Any) -> Iterator[Any]:
        counts.append(len(points))
        return real_batches(function, axes, points, *rest)

    def timed(*arguments: Any) -> Iterator[Any]:
        start = time.perf_counter()
        yield from real_in_order(*arguments)
        seconds.append(time.perf_counter() - start)

    with (
        mock.patch.object(tries, "batches", counted),
        mock.patch.object(batches, "in_order", timed),
    ):
        data = jm.sweep(function, lam=lams, alpha=ALPHAS)
    return Run(data.values, sum(seconds), counts)


def plain(function: Callable[..., Any], lam: float, alpha: float) -> tuple[float, float]:
    try:
        return tuple(map(float, jax.jvp(partial(function, alpha=alpha), (lam,), (1.0,))))
    except RuntimeError:
        return np.nan, np.nan


def row(name: str, stride: int) -> str:
    drift, kappa, most = SYSTEMS[name]
    lams, checked = np.geomspace(1e-3, most, 40), centre(drift, kappa, tol=1e-8)
    values, slopes = timed_sweep(checked, lams), timed_sweep(jax.grad(checked), lams)
    (unit,) = best(partial(jax.jit(centre(drift, kappa, method=jm.Graded(257))), 1.0, 1.0))

    chosen = np.unravel_index(np.arange(0, values.values.size, stride), values.values.shape)
    tight = centre(drift, kappa, tol=1e-10)
    u, du = np.transpose([plain(tight, lams[i], ALPHAS[j]) for i, j in zip(*chosen)])
    lam = lams[chosen[0]]
    slope_gaps = lam * abs(slopes.values[chosen] - du) / np.maximum(u, lam * abs(du))
    figures = [
        ", ".join(map(str, values.tries)),
        str(np.isnan(values.values).sum()),
        f"{np.isfinite(u).sum()} of {len(u)}",
        f"{np.nanmax(abs(values.values[chosen] / u - 1)):.1e}",
        f"{np.nanmax(slope_gaps):.1e}",
        f"{values.warm_seconds / values.values.size / unit:.2g}",
        f"{slopes.warm_seconds / values.warm_seconds:.2g}",
    ]
    return f"| {name} | {' | '.join(figures)} |"


if __name__ == "__main__":
    warnings.simplefilter("always")
    print(f"{machine()}\n")
    print("| drift | points at each try | NaN | compared | u | λ·du/dλ | cost | gradient's cost |")
    print("|---" * 8 + "|")
    for system in SYSTEMS:
        print(row(system, int(sys.argv[1]) if sys.argv[1:] else 1), flush=True)
