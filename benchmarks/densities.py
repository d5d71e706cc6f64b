"""A likelihood, a fit and a density in time: `python benchmarks/densities.py`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from timing import best, machine

import jaxmet as jm

UNIT, SQUARE = jm.Interval(-1, 1), jm.Box((-1, 1), (-1, 1))
SIDES = jm.Interval(-np.inf, -1), jm.Interval(1, np.inf)
TRUTH, START = np.array([1.4, 1.5, 0.8, 0.5]), 0.2  # α, λ, κ and the drift


def system(p: Any) -> jm.SDE:
    return jm.SDE(jm.TemperedStable(p[0], p[1], p[2], normalization="stable"), drift=p[3])


def log_likelihood(p: Any, times: list[np.ndarray], method: jm.Graded) -> jax.Array:
    """Of the exit times to the left and to the right."""
    densities = (
        jm.exit_time_density(system(p), UNIT, own, target=side, method=method)(START)
        for own, side in zip(times, SIDES)
    )
    return sum(jnp.log(own).sum() for own in densities)


def likelihood() -> None:
    run = jm.simulate(system(TRUTH), UNIT, START, key=jax.random.key(0), resolution=0.02)
    rightward = np.ravel(run.positions) > 0
    times = [np.asarray(run.times)[own] for own in (~rightward, rightward)]
    ours, finer = (
        jax.jit(jax.value_and_grad(partial(log_likelihood, times=times, method=jm.Graded(n))))
        for n in (129, 385)
    )
    away = 1.1 * TRUTH  # where the gradient is not small
    errors = jax.tree.map(lambda a, b: abs(a - b).max() / abs(b).max(), ours(away), finer(away))
    print(f"| its error, and its gradient's | ≤ 1e-6 | {errors[0]:.1e}, {errors[1]:.1e} |")
    unit = jax.jit(lambda p: jm.mean_exit_time(system(p), UNIT, method=jm.Graded(129))(START))
    cost = np.divide(*best(partial(ours, away), partial(unit, away)))
    print(f"| likelihood of 10⁴ times and its gradient, in solves | ≤ 60 | {cost:.0f} |")

    def loss(p: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = ours(p)
        return -float(value), -np.asarray(gradient)

    bounds = [(0.3, 1.95), (0.01, 20), (0.05, 10), (-5, 5)]
    fit = minimize(loss, [1.0, 0.5, 1.0, 0.0], jac=True, bounds=bounds, tol=1e-12).x
    hessian = jax.hessian(partial(log_likelihood, times=times, method=jm.Graded(129)))(fit)
    scores = (fit - TRUTH) / np.sqrt(np.diag(np.linalg.inv(-hessian)))
    print(f"| the fit's α and λ, in standard errors | within | {scores[0]:.1f}, {scores[1]:.1f} |")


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
