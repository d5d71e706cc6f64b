"""Brownian motion between two walls, by the series in Feller's first volume, chapter XIV."""

from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from support import mock_solve


def log_density(t, upper, drift, lower_wall, upper_wall, start, diffusion=1.0, xp=np):
    t, upper = xp.broadcast_arrays(xp.asarray(t, float), xp.asarray(upper))
    width = upper_wall - lower_wall
    distance = xp.where(upper, upper_wall - start, start - lower_wall)
    speed, w, u = xp.where(upper, drift, -drift), distance / width, t * diffusion / width**2
    images, modes = w[..., None] + 2 * np.arange(-9, 10), np.pi * np.arange(1, 20)
    short, long = xp.minimum(u, 0.5), xp.maximum(u, 0.5)
    early = images * xp.exp((w[..., None] ** 2 - images**2) / (2 * short[..., None]))
    early = xp.log(early.sum(-1)) - w**2 / (2 * short) - xp.log(2 * np.pi * short**3) / 2
    late = (
        modes * xp.sin(modes * w[..., None]) * xp.exp((np.pi**2 - modes**2) * long[..., None] / 2)
    )
    late = xp.log(late.sum(-1)) - np.pi**2 * long / 2
    driftless = xp.where(u < 0.5, early, late) + xp.log(diffusion / width**2)
    return driftless + (speed * distance - speed**2 * t / 2) / diffusion


class Series(NamedTuple):
    """It answers for the two densities as the table of a solve does."""

    numbers: tuple

    def at(self, curves, t):
        return log_density(t, curves == 1, *self.numbers, xp=np if self.is_plain() else jnp)

    def is_plain(self):
        return all(isinstance(number, np.ndarray | float) for number in self.numbers)


def series_table(problem, question, method, tol, checks):
    (side,), sde = problem.domain.sides, problem.sde
    numbers = sde.drift, side.a, side.b, question.point[0], sde.diffusion
    is_valid = checks.valid & (mock_solve(1.0, 0) == 1)
    readings = SimpleNamespace(converged=is_valid, error=np.zeros(()), dependence=np.zeros(()))
    return Series(numbers), readings


def drawn(count, *model, seed=0):
    """Exit times up to 10, and whether each is to the right."""
    t = np.linspace(0, 10, 20_001)[1:]
    chances = np.exp([log_density(t, side, *model) for side in (False, True)]).ravel()
    chosen = np.random.default_rng(seed).choice(len(chances), count, p=chances / chances.sum())
    return np.tile(t, 2)[chosen], chosen >= len(t)
