"""The exit time from an interval under Kou's jumps, a constant drift and a diffusion.

It is −x/mean plus exponentials at the roots of the cumulant. There is one condition for each
overshoot, and one for each wall that paths reach continuously.
"""

import numpy as np
from numpy.polynomial import Polynomial

import jaxmet as jm


def kou_exit_time(
    law: jm.Kou, drift: float, diffusion: float, ends: tuple[float, float], x: np.ndarray
) -> np.ndarray:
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
