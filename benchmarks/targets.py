"""Speed and memory, as ratios from one run: `python benchmarks/targets.py [group ...]`."""

import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import rivals
from scipy import fft, linalg
from scipy.special import gamma
from timing import best, machine, once

import jaxmet as jm
from jaxmet.linalg import gmres

UNIT, SQUARE = jm.Interval(-1, 1), jm.Box((-1, 1), (-1, 1))
ALPHAS = (0.5, 1.5)
# What, its target, and the figures: for α = 0.5 and 1.5 where there are two.
Row = tuple[str, str, list[float]]


def centre(
    method: Any, ask: Callable[..., jm.Solution] = jm.mean_exit_time
) -> Callable[..., jax.Array]:
    def function(alpha: Any, lam: Any) -> jax.Array:
        return ask(jm.SDE(jm.TemperedStable(alpha, lam), lambda x: -x), UNIT, method=method)(0.0)

    return function


def planar(method: Any, domain: Any = SQUARE, spin: float = 0.0) -> Callable[..., jax.Array]:
    def function(alpha: Any, lam: Any) -> jax.Array:
        sde = jm.SDE(
            jm.Independent(*[jm.TemperedStable(alpha, lam)] * 2),
            lambda x, y: (-x - spin * y, spin * x - y),
        )
        return jm.mean_exit_time(sde, domain, method=method)(0.0, 0.0)

    return function


@cache
def jitted(method: Any) -> Callable[..., jax.Array]:
    return jax.jit(centre(method))


def ratios(ours: Callable[..., Any], unit: Callable[..., Any], **options: Any) -> list[float]:
    return [
        float(np.divide(*best(partial(ours, a, 0.01), partial(unit, a, 0.01), **options)))
        for a in ALPHAS
    ]


def fft_pair(*shape: int) -> Callable[..., Any]:
    values = np.random.default_rng(0).random(shape)
    return lambda *_: fft.irfftn(fft.rfftn(values))


def lu(n: int) -> Callable[..., Any]:
    matrix = np.random.default_rng(0).random((n, n))
    return lambda *_: linalg.lu_factor(matrix)


def in_new_process(statements: str) -> list[float]:
    """What the statements print, then the peak memory in GB."""
    peak = "print([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0] + 'e-6')"
    command = [sys.executable, "-c", f"from targets import *\n{statements}\n{peak}"]
    return [
        float(word)
        for word in subprocess.check_output(command, cwd=Path(__file__).parent, text=True).split()
    ]


def most_steps(n: int, functions: Iterator[Callable[..., Any]], *cases: tuple[float, ...]) -> int:
    """Products with the operator inside `gmres`, on the grid of n cells, to 1e-8."""
    tally, real, counts = [], gmres._one_cycle, []

    def counted(operator: Callable[..., Any], *rest: Any) -> Any:
        def product(v: jax.Array) -> jax.Array:
            if len(v) == n - 1:
                jax.debug.callback(lambda: tally.append(1))
            return operator(v)

        return real(product, *rest)

    def exacting(cycle: Any, tol: float, restart: int) -> gmres.Gmres:
        return gmres.Gmres(cycle, 1e-8, restart)

    with (
        mock.patch.object(gmres, "_one_cycle", counted),
        mock.patch("jaxmet.toeplitz.operator.Gmres", exacting),
    ):
        jax.clear_caches()
        for function in map(jax.jit, functions):
            for case in cases:
                tally.clear()
                assert np.isfinite(function(*case))
                jax.effects_barrier()
                counts.append(sum(tally))
    jax.clear_caches()
    return max(counts)


def steps() -> Iterator[Row]:
    def line(n: int, alpha: Any, kappa: Any, well: Any) -> jax.Array:
        sde = jm.SDE(jm.TemperedStable(alpha, 0.01, kappa), lambda x: well * (2 * x - x**3) - x)
        return jm.mean_exit_time(sde, jm.Interval(-1 - well, 1 + well), method=jm.Toeplitz(n))(0.0)

    cases = [(alpha, kappa, well) for alpha in ALPHAS for kappa, well in ((1.0, 0.0), (0.01, 1.0))]
    counts = [most_steps(2**k, iter([partial(line, 2**k)]), *cases) for k in (12, 16, 20)]
    yield (
        "GMRES steps in 1D at n = 2¹², 2¹⁶, 2²⁰; the double well at κ = 0.01 too",
        "≤ 8",
        counts,
    )
    shapes = (SQUARE, 0.0), (SQUARE, 3.0), (jm.Ball(), 3.0)
    counts = [
        most_steps(n, (planar(jm.Toeplitz(n), *s) for s in shapes), (0.5, 0.1), (1.5, 0.1))
        for n in (64, 256, 1024)
    ]
    yield "GMRES steps at 64², 256², 1024²; a spiral and a mask too", "≤ 20", counts


def toeplitz() -> Iterator[Row]:
    def line(n: int, alpha: float, lam: float) -> rivals.Axis:
        return rivals.axis(alpha, lam, 1 / (2 * abs(gamma(-alpha))), n, pull=1)

    large = jitted(jm.Toeplitz(2**16))
    yield (
        "`Toeplitz(2**16)`, in SciPy FFT pairs of length 2n",
        "≤ 20, aim 10",
        ratios(large, fft_pair(2**17)),
    )
    yield (
        "SciPy's FFT solver over `Toeplitz(2**16)`",
        "≥ 3",
        ratios(lambda *p: rivals.scipy_fft(line(2**16, *p))([0]), large, rounds=1),
    )
    yield (
        "dense LU over `Toeplitz(4096)`",
        "≥ 100",
        ratios(
            lambda *p: rivals.dense_lu(line(4096, *p))([0]), jitted(jm.Toeplitz(4096)), rounds=2
        ),
    )
    gradient = jax.jit(jax.value_and_grad(centre(jm.Toeplitz(2**16)), (0, 1)))
    yield "`Toeplitz(2**16)` value and gradient, in solves", "≤ 2.5", ratios(gradient, large)
    yield (
        "time at n = 10⁶ over n = 10⁵",
        "≤ 15",
        ratios(jitted(jm.Toeplitz(10**6)), jitted(jm.Toeplitz(10**5)), rounds=2),
    )
    memory = [
        jitted(jm.Toeplitz(n)).lower(1.5, 0.01).compile().memory_analysis().temp_size_in_bytes
        for n in (10**6, 10**5)
    ]
    yield "working memory at n = 10⁶ over n = 10⁵", "≤ 11", [memory[0] / memory[1]]
    peaks = [
        in_new_process(f"{call}(jm.Toeplitz(2**20))(1.5, 0.01).block_until_ready()")[0]
        for call in ("jitted", "centre")
    ]
    yield (
        "peak GB at n = 2²⁰, compiling included: jitted, plain call with its estimate",
        "< 1.5",
        peaks,
    )


def graded() -> Iterator[Row]:
    solve = jitted(jm.Graded(257))
    yield "`Graded(257)`, in `lu_factor`s of that size", "≤ 3", ratios(solve, lu(257))
    yield (
        "`Graded(257)` value and gradient, in solves",
        "≤ 2",
        ratios(jax.jit(jax.value_and_grad(centre(jm.Graded(257)), (0, 1))), solve),
    )
    disk = jax.jit(
        lambda *p: jm.mean_exit_time(jm.SDE(jm.Isotropic(*p)), jm.Ball(), method=jm.Graded(64))(0.0)
    )
    yield "`Graded(64)` disk, in `Graded(257)` solves", "≤ 30", ratios(disk, solve)

    def genes(x: Any, y: Any) -> tuple[Any, Any]:
        k, s = x / 10, y / 2
        return 10 * (0.004 + 0.14 * k**2 / (0.04 + k**2) - k / (1 + k + s)), 2 * (
            0.68 / (1 + (x / 2.22) ** 5) - s / (1 + k + s)
        )

    @jax.jit
    def network(alpha: Any) -> jax.Array:
        sde = jm.SDE(
            jm.Independent(*[jm.TemperedStable(alpha, 0, 0.125, normalization="stable")] * 2), genes
        )
        return jm.mean_exit_time(sde, jm.Box((0, 3), (2, 7)), method=jm.Graded(129))(1.5, 4)

    yield (
        "`Graded(129)` gene network, in `lu_factor`s of size 4096",
        "≤ 0.5",
        [np.divide(*best(partial(network, 1.5), lu(4096), rounds=3))],
    )


def plane() -> Iterator[Row]:
    yield (
        "`Toeplitz(1024)` square, in SciPy FFT pairs of 2048²",
        "≤ 150",
        ratios(jax.jit(planar(jm.Toeplitz(1024))), fft_pair(2048, 2048), rounds=1),
    )
    yield (
        "peak GB of that, as a plain call",
        "< 3",
        in_new_process("planar(jm.Toeplitz(1024))(1.5, 0.01).block_until_ready()"),
    )


def questions() -> Iterator[Row]:
    escape = partial(jm.escape_probability, target=jm.Interval(1, np.inf))
    for name, method in (("Graded(257)", jm.Graded(257)), ("Toeplitz(4096)", jm.Toeplitz(4096))):
        yield (
            f"`{name}` escape probability, in exit times",
            "≤ 1.3",
            ratios(jax.jit(centre(method, escape)), jitted(method)),
        )
    moment = jax.jit(centre(jm.Graded(257), partial(jm.exit_time_moment, k=2)))
    yield (
        "`Graded(257)` second moment, in exit times",
        "≤ 1.5",
        ratios(moment, jitted(jm.Graded(257))),
    )

    def simulate(alpha: float, lam: float) -> jax.Array:
        return jm.simulate(
            jm.SDE(jm.TemperedStable(alpha, lam), jax.numpy.negative),
            UNIT,
            0,
            key=jax.random.key(0),
        ).mean

    yield (
        "10⁴ paths (standard error 1%), in `Graded(257)` solves",
        "",
        ratios(simulate, jitted(jm.Graded(257)), rounds=1),
    )


def survival() -> Iterator[Row]:
    def on_square(times: np.ndarray | None, alpha: float, lam: float) -> jax.Array:
        sde = jm.SDE(jm.Independent(*[jm.TemperedStable(alpha, lam)] * 2), lambda x, y: (-x, -y))
        ask = jm.mean_exit_time if times is None else partial(jm.survival_probability, times=times)
        with warnings.catch_warnings(action="ignore"):
            return ask(sde, SQUARE)(0.0, 0.0)

    for count in (2, 10_000):
        times = np.geomspace(0.03, 3, count)
        yield (
            f"survival on the square at {count} times over two decades, in exit times; plain calls",
            "≤ 30",
            ratios(partial(on_square, times), partial(on_square, None), rounds=2),
        )


def sweep_over(method: Any, lams: int = 100) -> Any:
    return jm.sweep(
        centre(method), alpha=np.linspace(1.05, 1.95, 100), lam=np.linspace(0, 1, lams)
    ).values


def sweeps() -> Iterator[Row]:
    for name, method in (("Graded(129)", jm.Graded(129)), ("Toeplitz(1024)", jm.Toeplitz(1024))):
        single = np.mean(best(*(partial(jitted(method), alpha, 0.5) for alpha in (1.2, 1.8))))
        first, later = (once(partial(sweep_over, method)) for _ in range(2))
        yield (
            f"100×100 sweep of `{name}`, jitted solves a point: warm, with compiling",
            "≤ 1, ≤ 1.5",
            [later / 1e4 / single, first / 1e4 / single],
        )
    few, many = (in_new_process(f"sweep_over(jm.Graded(65), {lams})")[0] for lams in (100, 1000))
    yield "peak memory of a sweep of 10⁵ points over 10⁴", "≈ 1", [many / few]


GROUPS = {
    group.__name__: group for group in (toeplitz, graded, plane, questions, survival, sweeps, steps)
}

if __name__ == "__main__":
    print(f"{machine()}\n\n| | target | measured |\n|---|---|---|")
    for name in sys.argv[1:] or GROUPS:
        for what, target, figures in GROUPS[name]():
            print(
                f"| {what} | {target} | {', '.join(f'{figure:.3g}' for figure in figures)} |",
                flush=True,
            )
