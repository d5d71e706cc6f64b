"""Reflecting walls and amplitudes in the uniform scheme, against closed forms and `Graded`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma
from support import GRADED, TOEPLITZ, UNIT, middle, stable, true_error

import jaxmet as jm

R = jm.Reflecting
X, Y = np.array([0, 0.5, -0.8, 0.85]), np.array([0, -0.8, 0.85, 0.2])
SMALL, PLANE = jm.Toeplitz(128), jm.Graded(65)
WALLED = jm.Box((R(-1), 1), (R(-1), R(1)))
ISOTROPIC = jm.Isotropic(1.2, 0.5, normalization="stable")
NOISES = pytest.mark.parametrize(
    "noise",
    [ISOTROPIC, jm.Independent(stable(1.5, 1), stable(0.7, 1, beta=0.4))],
    ids=["iso", "axes"],
)


def spiral(x, y):
    return y - x, -x - y


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_closed_forms_at_reflecting_walls(alpha):
    sde, x = jm.SDE(stable(alpha)), np.linspace(0.05, 0.95, 19)
    u = jm.mean_exit_time(sde, jm.Interval(R(0), 1), method=TOEPLITZ)
    at_wall = gamma(alpha / 2) * gamma(1 + alpha / 2) / (gamma(alpha) * gamma(1 + alpha))
    assert u(0.0) == pytest.approx(at_wall, rel=1e-3)
    graded = jm.mean_exit_time(sde, jm.Interval(R(0), 1))
    assert graded._provenance.method == "Graded" and true_error(u, graded(x), x) < u.error < 1e-4
    p = jm.stationary_density(sde, jm.Interval(R(0), R(1)), method=TOEPLITZ)
    exact = gamma(alpha) / gamma(alpha / 2) ** 2 * (x * (1 - x)) ** (alpha / 2 - 1)
    assert_allclose(p(x), exact, rtol=2e-4)
    assert p.integral() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("noise", "amplitude"),
    [(stable(1.5, 1), lambda x: 1 + x / 2), (stable(0.6, 3, beta=0.5), lambda x: np.exp(1.5 * x))],
)
def test_a_tempered_amplitude_on_an_interval(noise, amplitude):
    sde, x = jm.SDE(noise, lambda x: -x, amplitude=amplitude), middle(UNIT)
    for target in ((), (jm.Interval(1.2, np.inf),)):
        ask = jm.escape_probability if target else jm.mean_exit_time
        u, exact = (ask(sde, UNIT, *target, method=method) for method in (TOEPLITZ, GRADED))
        assert true_error(u, exact(x), x) < min(u.error, 1e-4)


@pytest.mark.thorough
@NOISES
def test_reflecting_sides_and_an_amplitude_on_a_box(noise):
    sde = jm.SDE(noise, spiral, amplitude=lambda x, y: 1 + x * y / 2 + 0.3 * x)
    u, exact = (jm.mean_exit_time(sde, WALLED, method=method) for method in (SMALL, PLANE))
    assert true_error(u, exact(X, Y), X, Y) < min(u.error, 1e-2)


@pytest.mark.thorough
@NOISES
def test_a_target_beyond_a_region_with_reflecting_sides(noise):
    """The region is the box up to x = 0.6, so `Graded` can solve the same problem."""
    lowest = 0.2 if noise is ISOTROPIC else -np.inf  # jumps along an axis would leave a step there
    sde, target = jm.SDE(noise, spiral), jm.Box((0.9, 4), (lowest, np.inf))
    region = jm.Region(lambda x, y: x < 0.6, WALLED)
    exact = jm.escape_probability(sde, jm.Box((R(-1), 0.6), (R(-1), R(1))), target, method=PLANE)
    p = jm.escape_probability(sde, region, target, method=SMALL)
    assert_allclose(p(X[:3], Y[:3]), exact(X[:3], Y[:3]), rtol=2e-2)
