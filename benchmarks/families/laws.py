"""Random systems under jump laws other than tempered stable, in random units."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

import jaxmet as jm
from families import BOTH, COVERED, FINE, Reading, read, seeded


def kou_exit_time(
    law: jm.Kou, drift: float, diffusion: float, ends: tuple[float, float], x: np.ndarray
) -> np.ndarray:
    """Return the exit time under Kou's jumps, a constant drift and a diffusion.

    It is −x/mean plus exponentials at the roots of the cumulant. There is one condition for each
    overshoot, and one for each wall that paths reach continuously.
    """
    a, b = ends
    s, up, down = Polynomial([0, 1]), law.rate * law.p, law.rate * (1 - law.p)
    right, left = law.eta_right - s, law.eta_left + s
    over_s = (drift + diffusion / 2 * s) * right * left + up * left - down * right
    roots = np.append(0, over_s.trim().roots().real)
    mean = drift + up / law.eta_right - down / law.eta_left

    def exponentials(x: np.ndarray | float) -> np.ndarray:
        return np.exp(roots * (np.asarray(x)[..., None] - np.where(roots > 0, b, a)))

    rows = [exponentials(b) * law.eta_right / right(roots)]
    rows += [exponentials(a) * law.eta_left / left(roots)]
    places = [b + 1 / law.eta_right, a - 1 / law.eta_left]
    for wall, is_reached in ((b, drift > 0), (a, drift < 0)):
        if diffusion > 0 or is_reached:
            rows, places = [*rows, exponentials(wall)], [*places, wall]
    return exponentials(x) @ np.linalg.solve(rows, np.array(places) / mean) - x / mean


def random_system(random: np.random.Generator) -> dict[str, float]:
    """Its jumps are 1/30 to 2 half-widths long, with a variance of about 1 in unit time."""
    unit, length = 10 ** random.uniform(-3, 3), 10 ** random.uniform(-1.5, 0.3)
    return {
        "unit": unit,
        "size": unit * length,
        "skew": random.uniform(-0.5, 0.5),
        "rate": min(random.uniform(0.3, 2) / length**2, 50),
        "alpha": random.uniform(0.2, 1.9),
        "narrow": 10 ** random.uniform(-2, 0),
        "push": unit * random.normal(),
        "slope": random.normal(),
        "diffusion": unit**2 * 10 ** random.uniform(-2, 0) * (random.random() < 0.5),
    }


LAWS = {
    "Kou": lambda rate, skew, size, **_: jm.Kou(
        rate, 0.5 + skew / 2, (1 + skew) / size, (1 - skew) / size
    ),
    "Merton": lambda rate, skew, size, narrow, **_: jm.Merton(
        rate / 4, size * jnp.sign(skew), size * narrow
    ),
    "variance gamma": lambda unit, size, skew, **_: jm.VarianceGamma(
        unit, (size / unit) ** 2, skew * unit
    ),
    "normal inverse Gaussian": lambda unit, size, skew, **_: jm.NormalInverseGaussian(
        1 / size, skew / size, unit**2 / size
    ),
    "CGMY, Y ≤ 0": lambda rate, size, skew, alpha, **_: jm.CGMY(
        rate * size**-alpha, 1 / size, (1 + skew) / size, -alpha
    ),
    "a cut-off": lambda unit, size, alpha, **_: jm.LevyMeasure(
        lambda y: unit**alpha * (abs(y) < size) * abs(y) ** (-1 - alpha)
    ),
    "uniform jumps": lambda rate, size, skew, **_: jm.CompoundPoisson(
        rate, lambda y: (abs(y / size - skew) < 1) / (2 * size)
    ),
    "a sum": lambda unit, size, alpha, narrow, **_: (
        jm.Stable(alpha, scale=0.3 * unit) + jm.Merton(1, size, size * narrow)
    ),
}


def exit_time(law: str, method: Any, push: Any, slope: Any, diffusion: Any, **own: Any) -> Reading:
    """Kou's closed form needs a constant drift."""
    drift, unit = push if law == "Kou" else lambda x: push + slope * x, own["unit"]
    sde = jm.SDE(LAWS[law](**own), drift, diffusion)
    return read(jm.mean_exit_time(sde, jm.Interval(-unit, unit), method=method), unit * COVERED)


def by_kou(push: float, diffusion: float, unit: float, **own: float) -> np.ndarray:
    return kou_exit_time(LAWS["Kou"](**own), push, diffusion, (-unit, unit), unit * COVERED)


FAMILIES = {
    law: seeded(partial(exit_time, law), random_system, by_kou if law == "Kou" else FINE, 12, BOTH)
    for law in LAWS
}
