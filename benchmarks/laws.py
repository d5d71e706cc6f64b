"""The cost of other jump laws: `python benchmarks/laws.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from timing import best, machine, once

import jaxmet as jm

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


if __name__ == "__main__":
    print(f"{machine()}\n")
    cost()
