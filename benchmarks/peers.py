"""Error against time for every solver: `python benchmarks/peers.py [picture]`."""

import importlib.util
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import rivals
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import gamma
from timing import best, machine, once

import jaxmet as jm
from jaxmet.noise.tempered import normalizing_constant
from jaxmet.paper.radial import radial_exit_time

ALPHA = 1.5
HAS_PYNUCLEUS = importlib.util.find_spec("PyNucleus") is not None
LOOKS = {
    "Graded": ("#0072b2", "o"),
    "Toeplitz": ("#e69f00", "s"),
    "simulation": ("#56b4e9", "P"),
    "dense LU": ("#000000", "^"),
    "SciPy FFT": ("#cc79a7", "v"),
    "solve_toeplitz": ("#999999", "X"),
    "PyNucleus": ("#d55e00", "D"),
}


class Run(NamedTuple):
    solver: str
    setting: int  # n, paths, cells or rings
    call: Callable[[], Any]  # gives u at the problem's points


@dataclass(frozen=True)
class Problem:
    name: str
    noise: Any
    domain: Any
    points: np.ndarray
    exact: np.ndarray
    pull: float = 0.0  # the drift is −pull·x

    def system(self, noise: Any) -> jm.SDE:
        return jm.SDE(noise, jm.Radial(lambda r: -self.pull * r) if self.pull else None)

    def with_drift(self, n: int) -> "Problem":
        """No formula is known, so a finer grid than any that is timed gives the truth."""
        pulled = replace(self, pull=1.0)
        truth = jm.mean_exit_time(pulled.system(self.noise), self.domain, method=jm.Graded(n))
        print(f"| {self.name} | −x | the reference | {n} | {truth.error:.1e} | | |")
        return replace(pulled, exact=np.asarray(truth(*self.points.T)))


def getoor(dim: int, r: np.ndarray) -> np.ndarray:
    scale = gamma(dim / 2) / (2**ALPHA * gamma(1 + ALPHA / 2) * gamma((dim + ALPHA) / 2))
    return scale * (1 - r**2) ** (ALPHA / 2)


def constant(normalization: str, dim: int) -> float:
    return float(normalizing_constant(normalization, np.float64(ALPHA), dim))


RADII, ISOTROPIC = np.array([0.0, 0.5]), jm.Isotropic(ALPHA, normalization="stable")
INTERVAL = Problem(
    "interval", jm.Stable(ALPHA), jm.Interval(-1, 1), RADII[:, None], getoor(1, RADII)
)
DISK = Problem("disk", ISOTROPIC, jm.Ball(), np.c_[RADII, 0 * RADII], getoor(2, RADII))
SQUARE = Problem(  # the values are those of tests/data/box.json, good to 4e-8
    "square",
    jm.Independent(*[jm.TemperedStable(ALPHA, 0.1)] * 2),
    jm.Box((-1, 1), (-1, 1)),
    np.array([[0, 0], [0.5, -0.8]]),
    np.array([0.6531651832, 0.2848862213]),
)


def ours(problem: Problem, graded: Sequence[int], toeplitz: Sequence[int]) -> Iterator[Run]:
    @partial(jax.jit, static_argnums=1)
    def solve(noise: Any, method: Any) -> jax.Array:
        sde = problem.system(noise)
        return jm.mean_exit_time(sde, problem.domain, method=method)(*problem.points.T)

    def simulate(paths: int) -> list[jax.Array]:
        sde, keys = problem.system(problem.noise), jax.random.split(jax.random.key(0))
        run = partial(jm.simulate, sde, problem.domain, paths=paths, resolution=0.1)
        return [run(x, key=key).mean for x, key in zip(problem.points, keys)]

    for method, sizes in ((jm.Graded, graded), (jm.Toeplitz, toeplitz)):
        for n in sizes:
            yield Run(method.__name__, n, partial(solve, problem.noise, method(n)))
    for paths in (1000, 10_000):
        yield Run("simulation", paths, partial(simulate, paths))


def theirs(
    problem: Problem, solver: str, solve: Callable[[int], rivals.Answer], *settings: int
) -> Iterator[Run]:
    for setting in settings:
        yield Run(solver, setting, lambda setting=setting: solve(setting)(problem.points))


def interval_runs(problem: Problem) -> Iterator[Run]:
    line = partial(rivals.axis, ALPHA, 0, constant("stable", 1), pull=problem.pull)
    yield from ours(problem, [65, 97, 129, 257], [256, 4096, 65536])
    yield from theirs(problem, "dense LU", lambda n: rivals.dense_lu(line(n)), 64, 256, 1024, 4096)
    yield from theirs(problem, "SciPy FFT", lambda n: rivals.scipy_fft(line(n)), 256, 4096, 65536)
    if problem.pull:
        return
    yield from theirs(problem, "solve_toeplitz", lambda n: rivals.levinson(line(n)), 64, 512, 4096)
    if HAS_PYNUCLEUS:
        solve = partial(rivals.pynucleus, ALPHA, 1, "P3")
        yield from theirs(problem, "PyNucleus", solve, 16, 32, 64, 96, 128, 192)


def square_runs(problem: Problem) -> Iterator[Run]:
    line = partial(rivals.axis, ALPHA, 0.1, constant("tempered", 1), pull=problem.pull)
    yield from ours(problem, [33, 65, 129], [64, 256, 1024])
    yield from theirs(problem, "dense LU", lambda n: rivals.dense_lu(line(n), 2), 16, 32, 64)
    yield from theirs(problem, "SciPy FFT", lambda n: rivals.scipy_fft(line(n), 2), 64, 256, 1024)


def disk_runs(problem: Problem) -> Iterator[Run]:
    def radial(n: int) -> rivals.Answer:
        kappa = constant("stable", 2) / constant("tempered", 2)
        r, u = radial_exit_time(ALPHA, 0.0, n, kappa, drift=lambda r: -problem.pull * r)
        return lambda points: np.interp(points[:, 0], r, u)

    lattice = partial(rivals.scipy_fft_disk, ALPHA, constant("stable", 2), pull=problem.pull)
    yield from ours(problem, [24, 32, 64], [64, 256, 1024])
    yield from theirs(problem, "dense LU", radial, 40, 160, 640)
    yield from theirs(problem, "SciPy FFT", lattice, 64, 256, 1024)
    if HAS_PYNUCLEUS and not problem.pull:
        solve = partial(rivals.pynucleus, ALPHA, 2, "P1", grading=1.5)
        yield from theirs(problem, "PyNucleus", solve, 4, 8, 12)


def measure(ax: Axes, problem: Problem, runs: Iterator[Run]) -> None:
    curves: dict[str, list[tuple[float, float]]] = {}
    for solver, setting, call in runs:
        values: list[Any] = []
        first = once(lambda call=call, values=values: values.append(np.array(call())))
        warm = once(call)
        warm = warm if warm > 1 else best(call, rounds=2)[0]
        error = abs(values[0] / problem.exact - 1).max()
        curves.setdefault(solver, []).append((warm, error))
        names = f"{problem.name} | {'−x' if problem.pull else 0} | {solver} | {setting}"
        print(f"| {names} | {error:.1e} | {1e3 * warm:.2f} | {first:.1f} |", flush=True)
    for solver, curve in curves.items():
        (colour, marker), pulled = LOOKS[solver], bool(problem.pull)
        look = {"linestyle": "--", "markerfacecolor": "white"} if pulled else {"label": solver}
        ax.loglog(*zip(*curve), color=colour, marker=marker, markersize=5, linewidth=1.2, **look)


def main(picture: str) -> None:
    print(machine() + ("" if HAS_PYNUCLEUS else "; PyNucleus is not installed") + "\n")
    print("| problem | drift | solver | setting | error | warm, ms | first call, s |")
    print("|---" * 7 + "|")
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    panels = (INTERVAL, interval_runs, 1025), (SQUARE, square_runs, 257), (DISK, disk_runs, 144)
    for ax, (problem, runs, finest) in zip(figure.subplots(1, 3, sharey=True), panels):
        for variant in (problem, problem.with_drift(finest)):
            measure(ax, variant, runs(variant))
        ax.set(title=problem.name, xlabel="seconds, warm")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative error")
    kinds = {"no drift": "-", "drift −x": "--"}
    lines = [Line2D([], [], color="grey", linestyle=ls, label=name) for name, ls in kinds.items()]
    solvers = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=[*solvers, *lines], loc="outside right center")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "peers.png")
