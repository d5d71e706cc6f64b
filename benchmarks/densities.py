"""A likelihood and a density in time: `python benchmarks/densities.py`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import best, machine

import jaxmet as jm

UNIT, SQUARE = jm.Interval(-1, 1), jm.Box((-1, 1), (-1, 1))
SIDES = jm.Interval(-np.inf, -1), jm.Interval(1, np.inf)
TRUTH, START = np.array([1.4, 1.5, 0.8, 0.5]), 0.2  # α, λ, κ and the drift


def system(p: Any) -> jm.SDE:
    return jm.SDE(jm.TemperedStable(p[0], p[1], p[2], normalization="stable"), drift=p[3])


def log_density(p: Any, times: np.ndarray, side: jm.Interval, n: int) -> jax.Array:
    found = jm.exit_time_density(system(p), UNIT, times, target=side, method=jm.Graded(n))
    return jnp.log(found(START))


def simulated(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """10⁴ exit times, and whether each was to the right."""
    run = jm.simulate(system(TRUTH), UNIT, START, key=jax.random.key(seed), resolution=0.02)
    return np.asarray(run.times), np.ravel(run.positions) > 0


def likelihood() -> None:
    all_times, rightward = simulated(0)
    times = [all_times[chosen] for chosen in (~rightward, rightward)]

    def log_likelihood(p: Any, n: int) -> jax.Array:
        return sum(log_density(p, on_side, side, n).sum() for on_side, side in zip(times, SIDES))

    ours, finer = (jax.jit(jax.value_and_grad(partial(log_likelihood, n=n))) for n in (129, 385))
    away = 1.1 * TRUTH  # where the gradient is not small
    unit = jax.jit(lambda p: jm.mean_exit_time(system(p), UNIT, method=jm.Graded(129))(START))
    cost = np.divide(*best(partial(ours, away), partial(unit, away)))
    print(f"| likelihood of 10⁴ times and its gradient, in solves | ≤ 60 | {cost:.0f} |")
    errors = jax.tree.map(lambda a, b: abs(a - b).max() / abs(b).max(), ours(away), finer(away))
    print(f"| its error, and its gradient's | ≤ 1e-6 | {errors[0]:.1e}, {errors[1]:.1e} |")


def spiral() -> None:
    def system(alpha: Any) -> jm.SDE:
        noise = jm.Independent(*[jm.TemperedStable(alpha, 0.1)] * 2)
        return jm.SDE(noise, lambda x, y: (-x - 3 * y, 3 * x - y))

    def density(alpha: Any) -> jax.Array:
        return jm.density(system(alpha), SQUARE, (0.5, 0), np.linspace(0.01, 2, 200)).u

    def exit_time(alpha: Any) -> jax.Array:
        return jm.mean_exit_time(system(alpha), SQUARE).u

    pair = jax.jit(density), jax.jit(exit_time)
    costs = [np.divide(*best(*(partial(f, a) for f in pair), rounds=1)) for a in (0.5, 1.5)]
    print(f"| density at 200 times, in solves | ≤ 80 | {costs[0]:.0f}, {costs[1]:.0f} |")


if __name__ == "__main__":
    print(f"{machine()}\n\n| | target | measured |\n|---|---|---|")
    likelihood()
    spiral()
