"""Brownian motion between two walls, by the series in Feller's first volume, chapter XIV."""

import numpy as np


def log_density(t, upper, drift, lower_wall, upper_wall, start, diffusion=1.0):
    t, upper = np.broadcast_arrays(np.asarray(t, float), upper)
    width = upper_wall - lower_wall
    distance = np.where(upper, upper_wall - start, start - lower_wall)
    speed, w, u = np.where(upper, drift, -drift), distance / width, t * diffusion / width**2
    images, modes = w + 2 * np.arange(-9, 10)[:, None], np.pi * np.arange(1, 20)[:, None]
    with np.errstate(all="ignore"):
        early = np.log((images * np.exp((w**2 - images**2) / (2 * u))).sum(0))
        early -= w**2 / (2 * u) + np.log(2 * np.pi * u**3) / 2
        late = np.log((modes * np.sin(modes * w) * np.exp((np.pi**2 - modes**2) * u / 2)).sum(0))
    driftless = np.where(u < 0.5, early, late - np.pi**2 * u / 2) + np.log(diffusion / width**2)
    return driftless + (speed * distance - speed**2 * t / 2) / diffusion


def drawn(count, *model, seed=0):
    """Exit times up to 10, and whether each is to the right."""
    t = np.linspace(0, 10, 20_001)[1:]
    chances = np.exp([log_density(t, side, *model) for side in (False, True)]).ravel()
    chosen = np.random.default_rng(seed).choice(len(chances), count, p=chances / chances.sum())
    return np.tile(t, 2)[chosen], chosen >= len(t)
