"""Steps, kinks, spikes and thin layers inside an interval, which need nodes of their own."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.special import ndtr

import jaxmet as jm
from families import BOTH, COVERED, FINE, UNIT, Reading, read, seeded

OFFSETS = np.array([-3, -1.5, -0.5, 0, 0.7, 2])  # in widths of a layer
PIECES = 30
KNOTS = np.linspace(-1, 1, PIECES + 1)


def random_step(random: np.random.Generator) -> dict[str, Any]:
    return {
        "place": random.uniform(-0.7, 0.7),
        "height": random.choice([-1, 1]) * random.uniform(0.5, 3),
        "alpha": random.uniform(1, 1.9),
        "width": 10 ** random.uniform(-3, -1.5),
    }


def brownian_exit_time(drift: Any, diffusion: Any, edges: np.ndarray) -> np.ndarray:
    """Return u = −∫ e^(−V)·(C + ∫ (2/d)·e^V) with V′ = 2f/d, by Simpson's rule between edges."""
    edges = np.unique(np.r_[-1, edges, COVERED, 1].round(13))
    x = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(1e-10, 1 - 1e-10, 801)

    def running(values: np.ndarray) -> np.ndarray:
        within = cumulative_simpson(values, x=x, initial=0)
        return within + np.r_[0, np.cumsum(within[:-1, -1])][:, None]

    d = np.asarray(diffusion(x)) + 0 * x
    potential = running(2 * np.asarray(drift(x)) / d)
    scale = running(np.exp(-potential))
    gathered = running(np.exp(-potential) * running(2 / d * np.exp(potential)))
    u = scale * gathered[-1, -1] / scale[-1, -1] - gathered
    return u[np.searchsorted(edges, COVERED.round(13)), 0]


def brownian(coefficients: Any, draw: Any, count: int) -> Any:
    """`coefficients` gives the drift, the diffusion and their edges for a case's numbers."""

    def ask(method: Any, **numbers: Any) -> Reading:
        drift, diffusion, _ = coefficients(**numbers)
        return read(jm.mean_exit_time(jm.SDE(None, drift, diffusion), UNIT, method=method), COVERED)

    return seeded(ask, draw, lambda **x: brownian_exit_time(*coefficients(**x)), count, BOTH)


def step_in_drift(place: Any, height: Any, **_: Any) -> tuple[Any, ...]:
    return lambda x: height * (2.0 * (x > place) - 1), lambda x: 1.0, place


def step_in_diffusion(place: Any, height: Any, **_: Any) -> tuple[Any, ...]:
    return lambda x: 0.3 - x, lambda x: 2.0 ** (height * (x > place)), place


def random_table(random: np.random.Generator) -> dict[str, Any]:
    slopes, levels = random.normal(size=(2, PIECES + 1))
    return {"slopes": 2 * slopes, "levels": np.exp(levels / 2)}


def table_of_kinks(slopes: Any, levels: Any) -> tuple[Any, ...]:
    return lambda x: jnp.interp(x, KNOTS, slopes), lambda x: jnp.interp(x, KNOTS, levels), KNOTS


def table_of_steps(slopes: Any, levels: Any) -> tuple[Any, ...]:
    def steps(table: Any, x: Any) -> Any:
        return jnp.asarray(table)[jnp.floor((x + 1) * PIECES / 2).astype(int)]

    return partial(steps, slopes), partial(steps, levels), KNOTS


def under_jumps(shape: Any, method: Any, place: Any, height: Any, alpha: Any, **_: Any) -> Reading:
    noise = jm.TemperedStable(alpha, 0.5, normalization="stable")
    sde = jm.SDE(noise, lambda x: height * shape(x - place))
    return read(jm.mean_exit_time(sde, UNIT, method=method), COVERED)


def repeller(method: Any, place: Any, alpha: Any, width: Any, **_: Any) -> Reading:
    noise = jm.TemperedStable(alpha - 0.5, 1, width**alpha, normalization="stable")
    found = jm.mean_exit_time(jm.SDE(noise, lambda x: x - place), UNIT, method=method)
    return read(found, jnp.append(COVERED, place + width * OFFSETS))


def payoff(shape: Any, travel: float, method: Any, place: Any, width: Any, **_: Any) -> Reading:
    """By t = 1 the noise spreads a path by the width, and the drift carries it so many widths."""
    sde = jm.SDE(None, travel * width, width**2)
    found = jm.expectation(sde, jm.Interval(-2, 2), lambda x: shape(x - place), 1, method=method)
    return read(found, place + width * (OFFSETS - travel))


def call(width: float, **_: float) -> np.ndarray:
    return width * (OFFSETS * ndtr(OFFSETS) + np.exp(-(OFFSETS**2) / 2) / np.sqrt(2 * np.pi))


def spike(travel: float, method: Any, place: Any, width: Any, **_: Any) -> Reading:
    sde = jm.SDE(None, travel * width, width**2)
    found = jm.density(sde, jm.Interval(-2, 2), place, 1, method=method)
    return read(found, place + width * (OFFSETS + travel))


def normal(width: float, **_: float) -> np.ndarray:
    return np.exp(-(OFFSETS**2) / 2) / np.sqrt(2 * np.pi) / width


def bump(method: Any, place: Any, width: Any, **_: Any) -> Reading:
    """Green's function of ½u″ from 0.9 is linear in the place."""
    deviation = width / 5
    source = lambda x: jnp.exp(-(((x - place) / deviation) ** 2) / 2) / deviation
    return read(jm.solve(jm.SDE(None, 0, 1), UNIT, source=source, method=method), 0.9)


def well(method: Any, place: Any, height: Any, width: Any, **_: Any) -> Reading:
    sde = jm.SDE(None, lambda x: abs(height) * (place - x), 2 * abs(height) * width**2)
    walls = jm.Interval(jm.Reflecting(-1), jm.Reflecting(1))
    return read(jm.stationary_density(sde, walls, method=method), place + width * OFFSETS)


def ramp(x: Any) -> Any:
    return (x > 0) * x


FAMILIES = {
    "a step in the drift": brownian(step_in_drift, random_step, 8),
    "a step in the diffusion": brownian(step_in_diffusion, random_step, 8),
    "a table of kinks": brownian(table_of_kinks, random_table, 4),
    "a table of steps": brownian(table_of_steps, random_table, 4),
    "a step under jumps": seeded(partial(under_jumps, jnp.sign), random_step, FINE, 8, BOTH),
    "a kink under jumps": seeded(partial(under_jumps, abs), random_step, FINE, 8),
    "a repeller": seeded(repeller, random_step, FINE, 12),
    "a kinked payoff": seeded(partial(payoff, ramp, 0), random_step, call, 8),
    "a carried step": seeded(
        partial(payoff, lambda x: x > 0, 30), random_step, lambda **_: ndtr(OFFSETS), 2
    ),
    "a spike": seeded(partial(spike, 0), random_step, normal, 8),
    "a carried spike": seeded(partial(spike, 20), random_step, normal, 8),
    "a narrow well": seeded(well, random_step, normal, 8),
    "a bump of source": seeded(
        bump, random_step, lambda place, **_: np.sqrt(2 * np.pi) * (1 + place) / 10, 12, BOTH
    ),
}
