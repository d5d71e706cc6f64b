"""Cost and accuracy under forcing: `python benchmarks/forcing.py [table …]`.

The tables are `waits`, `periods`, `pyddm` (which needs `pip install pyddm`) and `box`.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import best, machine, once
from waits import print_header, print_row

import jaxmet as jm

WELL, SQUARE = jm.Interval(-2, 0.5), jm.Box((-1, 1), (-1, 1))


def seasonal(push: Any = 0.3, kappa: float = 0.2, wave: Any = jnp.sin, **period: Any) -> jm.SDE:
    drift = jm.TimeDependent(lambda t, x: x - x**3 + push * wave(t), **period)
    return jm.SDE(jm.TemperedStable(1.5, 0.1, kappa, normalization="stable"), drift)


def stirred(wave: Any = jnp.sin) -> jm.SDE:
    noise = jm.TemperedStable(1.5, 0.1, 0.5, normalization="stable")
    drift = jm.TimeDependent(lambda t, x, y: (wave(3 * t) - x - y, t * x - y))
    return jm.SDE(jm.Independent(noise, noise), drift)


def waits() -> None:
    def survival(wave: Any, push: Any = 0.3) -> jax.Array:
        return jm.survival_probability(seasonal(push, wave=wave), WELL, 6.0)(-1.0)

    def periodic(wave: Any, push: Any = 0.3) -> jax.Array:
        return jm.mean_exit_time(seasonal(push, wave=wave, period=2 * np.pi), WELL)(-1.0)

    calls: dict[str, Callable[[Any], Any]] = {
        "survival": survival,
        "its gradient": lambda wave: jax.grad(partial(survival, wave))(0.3),
        "a sweep of it, 16 points": lambda wave: jm.sweep(
            lambda push: survival(wave, push), push=np.linspace(0.1, 0.4, 16)
        ),
        "mean exit time, with the period": periodic,
        "and without": lambda wave: jm.mean_exit_time(seasonal(wave=wave), WELL)(-1.0),
        "survival on a box": lambda wave: jm.survival_probability(stirred(wave), SQUARE, 1.0).u,
    }
    print_header("seconds", "first", "after an edit", "warm")
    for name, call in calls.items():
        seconds = [once(partial(call, wave)) for wave in (jnp.sin, jnp.cos, jnp.cos)]
        print_row(name, *(f"{figure:.2g}" for figure in seconds))
    print_header("jitted", "ms", "with its gradient, in solves")
    for name, function in (("survival", survival), ("mean exit time", periodic)):
        value = partial(function, jnp.sin)
        jitted = (partial(jax.jit(f), 0.3) for f in (value, jax.value_and_grad(value)))
        alone, with_gradient = best(*jitted, rounds=3)
        print_row(name, f"{1e3 * alone:.0f}", f"{with_gradient / alone:.1f}")


def periods() -> None:
    def survival(count: int) -> jm.Solution:
        return jm.survival_probability(seasonal(period=2 * np.pi), WELL, 2 * np.pi * count)

    def wait(kappa: float) -> jm.Solution:
        return jm.mean_exit_time(seasonal(kappa=kappa, period=2 * np.pi), WELL)

    calls = {f"survival over {count} periods": partial(survival, count) for count in (10, 1000)}
    calls |= {f"mean exit time, κ = {kappa}": partial(wait, kappa) for kappa in (0.2, 0.02, 0.002)}
    print_header("plain call", "warm, s", "value at −1", "`error`")
    for (name, call), seconds in zip(calls.items(), best(*calls.values(), rounds=2)):
        print_row(name, f"{seconds:.2f}", f"{call()(-1.0):.5g}", f"{call().error:.0e}")


def pyddm() -> None:
    """Compare both sides' densities at 2000 times, for the walls ±exp(−t/2) and the drift 1."""
    import pyddm

    times, upper = np.arange(1, 2001) / 1000, jm.TimeDependent(lambda t: jnp.exp(-t / 2))
    walls = jm.Interval(jm.TimeDependent(lambda t: -jnp.exp(-t / 2)), upper)

    def ours(n: int) -> np.ndarray:
        ask = partial(jm.exit_time_density, jm.SDE(None, 1, 1), walls, times, method=jm.Graded(n))
        return np.array(
            [ask(target=jm.Interval(*side))(0.0) for side in ((0, np.inf), (-np.inf, 0))]
        )

    def theirs(dx: float, steps: int) -> np.ndarray:
        grid = {"dx": dx, "dt": 1e-3 / steps, "T_dur": 2.0}
        model = pyddm.gddm(drift=1, bound=lambda t: np.exp(-t / 2), mixture_coef=0, **grid)
        solution = model.solve()
        return np.array([solution.pdf(side)[steps::steps] for side in ("correct", "error")])

    truth = ours(257)
    calls = {f"`Graded({n})`": partial(ours, n) for n in (49, 65, 97)}
    for dx, steps in ((5e-3, 1), (2e-3, 8), (1e-3, 32), (5e-4, 128)):
        calls[f"PyDDM, dx = {dx:g}, dt = {1e-3 / steps:.2g}"] = partial(theirs, dx, steps)
    print_header("solver", "error", "first, s", "warm, s")
    for name, call in calls.items():
        found: list[np.ndarray] = []
        seconds = [once(lambda call=call, found=found: found.append(call())) for _ in range(2)]
        error = abs(found[0] - truth).max() / truth.max()
        print_row(name, f"{error:.1e}", *(f"{figure:.2g}" for figure in seconds))


def box() -> None:
    run = jm.simulate(stirred(), SQUARE, (0.2, 0), key=jax.random.key(0), paths=100_000)
    inside = float((run.times > 1).mean())
    print_header("on a box", "survival to t = 1", "mean exit time")
    spread = np.sqrt(inside * (1 - inside) / len(run.times))
    print_row("`simulate`", f"{inside:.4f} ± {spread:.4f}", f"{run.mean:.4f} ± {run.stderr:.4f}")
    for method in (jm.Toeplitz(), jm.Graded()):
        survival = jm.survival_probability(stirred(), SQUARE, 1.0, method=method)(0.2, 0)
        wait = jm.mean_exit_time(stirred(), SQUARE, method=method)(0.2, 0)
        print_row(f"`{type(method).__name__}`", f"{survival:.4f}", f"{wait:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (waits, periods, pyddm, box)}
    print(machine())
    for name in sys.argv[1:] or tables:
        tables[name]()
