"""Error against time for every solver, on the interval, the square and the disk: `python
benchmarks/peers.py`.
"""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import rivals
from matplotlib.figure import Figure
from scipy.special import gamma
from timing import best, machine, once

import jaxmet as jm
from jaxmet.model.jumps import normalizing_constant
from jaxmet.paper.radial import radial_exit_time

ALPHA = 1.5
HAS_PYNUCLEUS = importlib.util.find_spec("PyNucleus") is not None
Run = tuple[
    str, str, Callable[[], Any]
]  # solver, setting, and a call that gives u at the problem's points


@dataclass(frozen=True)
class Problem:
    name: str
    noise: Any
    domain: Any
    points: np.ndarray
    exact: np.ndarray


def getoor(dim: int, r: np.ndarray) -> np.ndarray:
    return (
        gamma(dim / 2)
        * (1 - r**2) ** (ALPHA / 2)
        / (2**ALPHA * gamma(1 + ALPHA / 2) * gamma((dim + ALPHA) / 2))
    )


def constant(normalization: str, dim: int) -> float:
    return float(normalizing_constant(normalization, np.float64(ALPHA), dim))


RADII = np.array([0.0, 0.5])
INTERVAL = Problem(
    "interval", jm.Stable(ALPHA), jm.Interval(-1, 1), RADII[:, None], getoor(1, RADII)
)
DISK = Problem(
    "disk",
    jm.Isotropic(ALPHA, normalization="stable"),
    jm.Ball(),
    np.c_[RADII, 0 * RADII],
    getoor(2, RADII),
)
SQUARE = Problem(  # the values are those of tests/data/box.json, good to 4e-8
    "square",
    jm.Independent(*[jm.TemperedStable(ALPHA, 0.1)] * 2),
    jm.Box((-1, 1), (-1, 1)),
    np.array([[0, 0], [0.5, -0.8]]),
    np.array([0.6531651832, 0.2848862213]),
)


def ours(problem: Problem, graded: list[int], toeplitz: list[int]) -> Iterator[Run]:
    @partial(jax.jit, static_argnums=1)
    def solve(noise: Any, method: Any) -> jax.Array:
        return jm.mean_exit_time(jm.SDE(noise), problem.domain, method=method)(*problem.points.T)

    def simulate(paths: int) -> list[jax.Array]:
        keys = jax.random.split(jax.random.key(0), len(problem.points))
        return [
            jm.simulate(
                jm.SDE(problem.noise), problem.domain, x, key=k, paths=paths, resolution=0.1
            ).mean
            for x, k in zip(problem.points, keys)
        ]

    yield from (("Graded", f"n={n}", partial(solve, problem.noise, jm.Graded(n))) for n in graded)
    yield from (
        ("Toeplitz", f"n={n}", partial(solve, problem.noise, jm.Toeplitz(n))) for n in toeplitz
    )
    yield from (
        ("simulation", f"paths={paths}", partial(simulate, paths))
        for paths in (1000, 10_000, 100_000)
    )


def theirs(
    problem: Problem, solver: str, solve: Callable[[Any], rivals.Answer], settings: list[Any]
) -> Iterator[Run]:
    for setting in settings:
        yield solver, str(setting), lambda setting=setting: solve(setting)(problem.points)


def interval_runs() -> Iterator[Run]:
    line = partial(rivals.axis, ALPHA, 0, constant("stable", 1))
    yield from ours(INTERVAL, [65, 97, 129, 161, 257], [256, 1024, 4096, 65536])
    yield from theirs(
        INTERVAL, "dense LU", lambda n: rivals.dense_lu(line(n)), [64, 256, 1024, 4096]
    )
    yield from theirs(
        INTERVAL, "SciPy FFT", lambda n: rivals.scipy_fft(line(n)), [256, 4096, 65536]
    )
    yield from theirs(
        INTERVAL, "solve_toeplitz", lambda n: rivals.levinson(line(n)), [64, 256, 1024, 4096, 16384]
    )
    if HAS_PYNUCLEUS:
        yield from theirs(
            INTERVAL,
            "PyNucleus",
            lambda cells: rivals.pynucleus(ALPHA, 1, "P3", cells),
            [16, 32, 64, 96, 128, 192],
        )


def square_runs() -> Iterator[Run]:
    line = partial(rivals.axis, ALPHA, 0.1, constant("tempered", 1))
    yield from ours(SQUARE, [33, 65, 97, 129], [64, 256, 1024])
    yield from theirs(SQUARE, "dense LU", lambda n: rivals.dense_lu(line(n), 2), [16, 32, 64])
    yield from theirs(SQUARE, "SciPy FFT", lambda n: rivals.scipy_fft(line(n), 2), [64, 256, 1024])


def disk_runs() -> Iterator[Run]:
    def radial(n: int) -> rivals.Answer:
        r, u = radial_exit_time(ALPHA, 0.0, n, constant("stable", 2) / constant("tempered", 2))
        return lambda points: np.interp(points[:, 0], r, u)

    yield from ours(DISK, [24, 32, 48, 64], [64, 256, 1024])
    yield from theirs(DISK, "dense LU", radial, [40, 160, 640])
    yield from theirs(
        DISK,
        "SciPy FFT",
        partial(rivals.scipy_fft_disk, ALPHA, constant("stable", 2)),
        [64, 256, 1024],
    )
    if HAS_PYNUCLEUS:
        yield from theirs(
            DISK,
            "PyNucleus",
            lambda rings: rivals.pynucleus(ALPHA, 2, "P1", rings, 1.5),
            [4, 8, 12, 16],
        )


def main(picture: str) -> None:
    print(machine() + ("" if HAS_PYNUCLEUS else "; PyNucleus is not installed"))
    print(
        "\n| problem | solver | setting | error | warm, ms | first call, s "
        "|\n|---|---|---|---|---|---|"
    )
    figure, colours = Figure(figsize=(13, 4.4), layout="constrained"), {}
    panels = zip(
        figure.subplots(1, 3, sharey=True),
        (INTERVAL, SQUARE, DISK),
        (interval_runs, square_runs, disk_runs),
    )
    for ax, problem, runs in panels:
        curves: dict[str, list[tuple[float, float]]] = {}
        for solver, setting, run in runs():
            first = once(run)
            warm = once(run)
            warm = warm if warm > 1 else best(run, rounds=2)[0]
            error = abs(np.array(run()) / problem.exact - 1).max()
            curves.setdefault(solver, []).append((warm, error))
            print(
                f"| {problem.name} | {solver} | {setting} | {error:.1e} | {1e3 * warm:.2f} | "
                f"{first:.1f} |",
                flush=True,
            )
        for solver, curve in curves.items():
            colour = colours.setdefault(solver, f"C{len(colours)}")
            ax.loglog(
                *zip(*curve),
                "o-" if solver in ("Graded", "Toeplitz") else ".--",
                color=colour,
                label=solver,
            )
        ax.set(title=problem.name, xlabel="seconds, warm")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "peers.png")
