"""Random tempered stable systems with each kind of end, and wells from which exits are rare."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import mpmath
import numpy as np

import jaxmet as jm
from families import BOTH, COVERED, FINE, UNIT, Case, Family, Reading, read, read_unbounded, seeded


def random_system(random: np.random.Generator) -> dict[str, float]:
    """The tempering is λR, up to 10⁴, and the noise's variance on the scale R stays of order 1."""
    alpha, tempering = (
        random.uniform(0.2, 2),
        10 ** random.uniform(-2, 4) * (random.random() < 0.85),
    )
    return {
        "alpha": alpha,
        "radius": 10 ** random.uniform(-1, 1),
        "tempering": tempering,
        "strength": 10 ** random.uniform(-0.5, 0.5) * max(1, tempering) ** (2 - alpha),
        "beta": random.uniform(-1, 1) * (random.random() < 0.4),
        "cubic": np.array([-random.uniform(0.05, 1), *random.normal(size=2)]),
        "spread": random.uniform(0, 0.5) * (random.random() < 0.3),
    }


def pulled(cubic: Any, radius: Any, x: Any) -> Any:
    return radius * (cubic[0] * (x / radius) ** 3 + cubic[1] * x / radius + cubic[2])


def exit_time(ends: str, points: np.ndarray, method: Any, **numbers: Any) -> Reading:
    alpha, radius = numbers["alpha"], numbers["radius"]
    lam, kappa = numbers["tempering"] / radius, numbers["strength"] * radius**alpha
    noise = jm.TemperedStable(alpha, lam, kappa, beta=numbers["beta"], normalization="stable")
    sde = jm.SDE(noise, partial(pulled, numbers["cubic"], radius), radius**2 * numbers["spread"])
    lower = jm.Reflecting(-radius) if ends == "reflecting" else -radius
    domain = jm.Interval(lower, np.inf if ends == "half-line" else radius)
    found = jm.mean_exit_time(sde, domain, method=method)
    return (read_unbounded if ends == "half-line" else read)(found, radius * points)


def vanishing_noise(method: Any, **numbers: Any) -> Reading:
    """The amplitude is x, and the diffusion x to the power 1, 1.5 or 2."""
    alpha, radius, cubic = numbers["alpha"], numbers["radius"], numbers["cubic"]
    lam, power = 1 + numbers["tempering"], 1 + (100 * alpha // 1 % 3) / 2
    sde = jm.SDE(
        jm.TemperedStable(alpha, lam, numbers["strength"], normalization="stable"),
        lambda x: pulled(cubic, radius, x) + radius * (abs(cubic[2]) - cubic[2]),
        lambda x: radius**2 * (1 + numbers["spread"]) * (x / radius) ** power,
        lambda x: x,
    )
    found = jm.mean_exit_time(sde, jm.Interval(0, radius), method=method)
    return read(found, radius * (1 + COVERED) / 2)


def near_the_walls(method: Any, **numbers: Any) -> Reading:
    """At 1% and 0.1% of the width, for which `error` does not speak."""
    found = exit_time("interval", np.array([-0.998, -0.98, 0, 0.98, 0.998]), method, **numbers)
    return found._replace(error=np.nan)


def in_a_well(dim: int, depth: Any, method: Any) -> Reading:
    domain = UNIT if dim == 1 else jm.Ball(1, dim)
    sde = jm.SDE(None, jnp.negative if dim == 1 else jm.Radial(jnp.negative), 1 / depth)
    return read(jm.mean_exit_time(sde, domain, method=method, tol=1e-2), 0.0)


def wells(dim: int) -> list[Case]:
    """Under the drift −x and the diffusion d, u(0) is ₂F₂(1, 1; 1 + dim/2, 2; 1/d)/(dim·d)."""
    ask = partial(in_a_well, dim)
    return [
        Case(ask, {"depth": depth}, depth * float(mpmath.hyp2f2(1, 1, 1 + dim / 2, 2, depth)) / dim)
        for depth in np.arange(20.0, 42, 2)
    ]


FAMILIES = {
    "interval": seeded(partial(exit_time, "interval", COVERED), random_system, FINE, 40, BOTH),
    "near its walls": seeded(near_the_walls, random_system, FINE, 20, BOTH),
    "reflecting": seeded(partial(exit_time, "reflecting", COVERED), random_system, FINE, 25),
    "half-line": seeded(partial(exit_time, "half-line", 4 + 5 * COVERED), random_system, FINE, 25),
    "vanishing noise": seeded(vanishing_noise, random_system, FINE, 25),
    "deep wells": Family(partial(wells, 1)),
    "deep wells in a ball": Family(partial(wells, 3)),
}
