"""The cost and the error estimate under other jump laws: `python benchmarks/laws.py [table …]`.

The tables are `cost` and `honesty`. In the second, the truth is the closed form for Kou's jumps
under a constant drift, and else the solution on 1025 nodes.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from exponential_jumps import kou_exit_time
from timing import best, machine, once

import jaxmet as jm

SYSTEMS = 200
TIMED: dict[str, Callable[[Any], Any]] = {
    "`TemperedStable`": lambda p: jm.TemperedStable(1.5, p),
    "`Kou`": lambda p: jm.Kou(3, 0.3, 10 * p, 5),
    "`VarianceGamma`": lambda p: jm.VarianceGamma(0.5 * p, 0.2, -0.6),
    "`NormalInverseGaussian`": lambda p: jm.NormalInverseGaussian(6 * p, -2, 0.5),
    "`CGMY`, with Y traced": lambda p: jm.CGMY(1, 3, 5, p / 2),
    "`Merton`, std 0.2": lambda p: jm.Merton(1, -0.3, 0.2 * p),
    "a smooth `LevyMeasure`": lambda p: jm.LevyMeasure(lambda y: abs(y) ** -2.5 / jnp.cosh(p * y)),
    "a `LevyMeasure` with a step": lambda p: jm.LevyMeasure(
        lambda y: (abs(y) < 0.7 * p) * abs(y) ** -2.5
    ),
}


def centre(law: Callable[[Any], Any], p: Any) -> jax.Array:
    sde = jm.SDE(law(p), lambda x: -x, 0.04)
    return jm.mean_exit_time(sde, jm.Interval(-1, 1), method=jm.Graded(257))(0.0)


def cost() -> None:
    print("| law | plain: first, s | after an edit, ms | jitted: first, s | warm, ms | in solves |")
    print("|---" * 6 + "|")
    unit = partial(jax.jit(partial(centre, TIMED["`TemperedStable`"])), 1.0)
    for name, law in TIMED.items():
        jitted = partial(jax.jit(partial(centre, law)), 1.0)
        first, edited = (once(partial(centre, law, p)) for p in (1.0, 1.1))
        compiling, (warm, tempered) = once(jitted), best(jitted, unit, rounds=3)
        figures = first, 1e3 * edited, compiling, 1e3 * warm, warm / tempered
        print(f"| {name} | {' | '.join(f'{figure:.3g}' for figure in figures)} |", flush=True)


def random_law(kind: str, random: np.random.Generator, unit: float) -> Any:
    """Its jumps are 1/30 to 2 half-widths long, with a variance of about 1 in unit time."""
    length, skew = 10 ** random.uniform(-1.5, 0.3), random.uniform(-0.5, 0.5)
    rate, size = min(random.uniform(0.3, 2) / length**2, 50), unit * length
    alpha, narrow = random.uniform(0.2, 1.9), 10 ** random.uniform(-2, 0)
    return {
        "Kou": jm.Kou(rate, 0.5 + skew / 2, (1 + skew) / size, (1 - skew) / size),
        "Merton": jm.Merton(rate / 4, size * np.sign(skew), size * narrow),
        "variance gamma": jm.VarianceGamma(unit, length**2, skew * unit),
        "normal inverse Gaussian": jm.NormalInverseGaussian(1 / size, skew / size, unit / length),
        "CGMY, Y ≤ 0": jm.CGMY(rate * size**-alpha, 1 / size, (1 + skew) / size, -alpha),
        "a cut-off": jm.LevyMeasure(
            lambda y: unit**alpha * (abs(y) < size) * abs(y) ** (-1 - alpha)
        ),
        "uniform jumps": jm.CompoundPoisson(
            rate, lambda y: (abs(y / size - skew) < 1) / (2 * size)
        ),
        "a sum": jm.Stable(alpha, scale=0.3 * unit) + jm.Merton(1, size, size * narrow),
    }[kind]


class Comparison(NamedTuple):
    error: float
    estimate: float


def compared(kind: str, seed: int) -> list[Comparison | None]:
    """For `Graded(257)` and the default `Toeplitz`; None if a solve refuses or lacks a truth."""
    random = np.random.default_rng(seed)
    unit = 10 ** random.uniform(-3, 3)
    law, push = random_law(kind, random, unit), unit * random.normal()
    slope = 0.0 if kind == "Kou" else random.normal()
    diffusion = unit**2 * 10 ** random.uniform(-2, 0) * (random.random() < 0.5)
    sde, domain = jm.SDE(law, lambda x: push + slope * x, diffusion), jm.Interval(-unit, unit)
    x, results = unit * np.linspace(-0.9, 0.9, 181), []

    def solved(method: Any) -> jm.Solution | None:
        try:
            return jm.mean_exit_time(sde, domain, method=method)
        except RuntimeError:
            return None

    if kind == "Kou":
        truth, doubt = kou_exit_time(law, push, diffusion, (-unit, unit), x), 0.0
    elif (finest := solved(jm.Graded(1025))) is None:
        return [None, None]
    else:
        truth, doubt = finest(x), finest.error
    for found in map(solved, (jm.Graded(257), jm.Toeplitz())):
        error = np.nan if found is None else float(abs(found(x) - truth).max() / found.u.max())
        is_known = found is not None and doubt <= max(error, found.error) / 3
        results.append(Comparison(error, float(found.error)) if is_known else None)
    return results


def honesty() -> None:
    kinds = ["Kou", "Merton", "variance gamma", "normal inverse Gaussian", "CGMY, Y ≤ 0"]
    kinds += ["a cut-off", "uniform jumps", "a sum"]
    print("| law | method | compared | error: median, worst | over `error`: median, worst |")
    print("|---" * 5 + "|")
    for first, kind in enumerate(kinds):
        rows = [compared(kind, seed) for seed in range(first, SYSTEMS, len(kinds))]
        for method, results in zip(("`Graded`", "`Toeplitz`"), zip(*rows)):
            errors, estimates = np.transpose([result for result in results if result])
            ratios = errors / estimates
            figures = f"{np.median(errors):.0e}, {errors.max():.0e} | "
            figures += f"{np.median(ratios):.2g}, {ratios.max():.2g}"
            print(f"| {kind} | {method} | {len(errors)} of {len(rows)} | {figures} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{machine()}\n")
    for table in sys.argv[1:] or ("cost", "honesty"):
        {"cost": cost, "honesty": honesty}[table]()
