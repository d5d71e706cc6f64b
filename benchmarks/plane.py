"""Isotropic noise on a box, deep wells and basins: `python benchmarks/plane.py`."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import best, machine, once
from waits import print_header, print_row

import jaxmet as jm

SQUARE = jm.Box((-1, 1), (-1, 1))
REFERENCES = Path(__file__).parent.parent / "tests" / "data" / "isotropic_box.json"
SPIRAL = json.loads(REFERENCES.read_text(encoding="utf-8"))["cases"][2]
WALLS = jm.Box((jm.Reflecting(-1), jm.Reflecting(6)), (jm.Reflecting(-2), jm.Reflecting(5)))


def on_square(noise: Any, method: Any, pull: float = 1) -> jax.Array:
    sde = jm.SDE(noise, lambda x, y: (y - pull * x, -x - pull * y))
    return jm.mean_exit_time(sde, SQUARE, method=method)(*np.transpose(SPIRAL["points"]))


def costs() -> None:
    isotropic, on_axis = jm.Isotropic(**SPIRAL["noise"]), jm.TemperedStable(**SPIRAL["noise"])
    runs = {
        "`Independent`, `Graded(129)`": (jm.Independent(on_axis, on_axis), jm.Graded(129)),
        "`Isotropic`, `Graded(97)`": (isotropic, jm.Graded(97)),
        "`Isotropic`, `Graded(129)`": (isotropic, jm.Graded(129)),
        "`Isotropic`, `Toeplitz(256)`": (isotropic, jm.Toeplitz(256)),
        "`Isotropic`, `Toeplitz(2048)`": (isotropic, jm.Toeplitz(2048)),
    }
    print_header("plain call", "error", "first, s", "after an edit, s", "warm, s")
    for name, (noise, method) in runs.items():
        call, found = partial(on_square, noise, method), []
        first = once(lambda call=call, found=found: found.append(np.array(call())))
        edited = once(partial(call, 1.1))
        warm = edited if edited > 5 else best(call, rounds=3)[0]
        error = f"{abs(found[0] / SPIRAL['met'] - 1).max():.1e}" if noise is isotropic else ""
        print_row(name, error, *(f"{seconds:.2g}" for seconds in (first, edited, warm)))


def deep_well(size: float) -> jax.Array:
    disk = jm.Region(lambda x, y: x**2 + y**2 < 1, jm.Box((-1.3, 1.5), (-1.2, 1.4)))
    return jm.mean_exit_time(
        jm.SDE(None, jm.Radial(lambda r: -20 * size * r), 2), disk, method=jm.Toeplitz()
    )(0, 0)


def basin(size: float) -> jax.Array:
    def switch(x: Any, y: Any) -> tuple[Any, Any]:
        return 3 * size / (1 + y**2) - x, 3 * size / (1 + x**2) - y

    sde = jm.SDE(jm.Independent(*[jm.Stable(1.5, scale=0.2)] * 2), switch)
    return jm.mean_exit_time(sde, jm.Basin(switch, (2.6, 0.4), WALLS))(2.6, 0.4)


def amplitude(size: float) -> jax.Array:
    sde = jm.SDE(jm.Isotropic(1.5, 1.0), amplitude=lambda x, y: size + x / 2)
    return jm.mean_exit_time(sde, jm.Region(lambda x, y: x + y < 1, SQUARE))(0, 0)


def cauchy(size: float) -> jax.Array:
    plane = jm.Box((-np.inf, np.inf), (-np.inf, np.inf))
    sde = jm.SDE(jm.Isotropic(1.0, kappa=size, normalization="stable"))
    return jm.density(sde, plane, (0, 0), 1.0, method=jm.Graded(97))(0, 0)


def waits() -> None:
    calls: dict[str, Callable[[float], jax.Array]] = {
        "a deep Brownian well in a `Region`": deep_well,
        "the gene switch's `Basin`, with reflecting sides": basin,
        "a tempered amplitude on a `Region`": amplitude,
        "a Cauchy density on the plane, `Graded(97)`": cauchy,
    }
    print_header("plain call, s", "first", "after an edit", "warm")
    for name, call in calls.items():
        print_row(name, *(f"{once(partial(call, size)):.2g}" for size in (1, 1.02, 1.02)))


if __name__ == "__main__":
    print(machine())
    costs()
    waits()
