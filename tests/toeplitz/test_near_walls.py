"""The uniform scheme next to a wall and next to a narrow source: right, or it says so."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import GRADED, SQUARE, TOEPLITZ, UNIT, getoor, middle, stable, true_error

import jaxmet as jm

DISK = jm.Region(lambda x, y: x**2 + y**2 < 1, SQUARE)
ON_AXES = jm.Independent(jm.Stable(0.5), jm.Stable(0.5))


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1, 1.5])
def test_the_power_law_at_both_walls(alpha):
    u = jm.mean_exit_time(jm.SDE(stable(alpha)), UNIT, method=TOEPLITZ)
    x = np.outer([-1, 1], 1 - np.array([0.02, 0.5, 1, 1.3, 2.5, 6]) * 2 / TOEPLITZ.n)
    assert_allclose(u(x), getoor(alpha, x), rtol=2e-2)


def test_a_parabola_stays_exact_up_to_the_walls():
    u, x = jm.mean_exit_time(jm.SDE(None, 0, 1), UNIT, method=TOEPLITZ), 1 - np.logspace(-5, -2)
    assert_allclose(u(x), 1 - x**2, rtol=1e-5)


def test_next_to_the_walls_of_a_square():
    u = jm.mean_exit_time(jm.SDE(ON_AXES), SQUARE)
    x = np.array([0.99, 0.9995])
    assert_allclose([u(x, 0), u(0, -x)], [[0.2716, 0.1338]] * 2, rtol=5e-2)


def test_a_layer_that_no_grid_sees_is_named():
    domain, left = jm.Interval(0, 1), jm.Interval(-np.inf, 0)
    p = jm.escape_probability(jm.SDE(None, 1, 1e-4), domain, left, method=TOEPLITZ)
    with pytest.warns(RuntimeWarning, match=r"grids disagree at \(5e-05\)"):
        p([0.5, 5e-5])
    assert_allclose(p([-1e-5, 0, 0.01]), [1, 1, 0], atol=1e-9)


def test_a_curved_edge_warns():
    u = jm.mean_exit_time(jm.SDE(jm.Isotropic(0.5, normalization="stable")), DISK)
    for angle in np.linspace(0, 2 * np.pi, 41):
        with pytest.warns(RuntimeWarning, match="grids disagree"):
            u(0.998 * np.cos(angle), 0.998 * np.sin(angle))
    assert_allclose(u(0.6 * 0.98, 0.8 * 0.98), getoor(0.5, 0.98, 2), rtol=5e-2)


@pytest.mark.thorough
def test_under_vmap_a_point_next_to_a_curved_edge_is_nan():
    def time(alpha):
        sde = jm.SDE(jm.Isotropic(alpha, normalization="stable"))
        return jm.mean_exit_time(sde, DISK)(np.array([0.5, 0.998, 1.001]), 0)

    assert_allclose(jax.vmap(time)(np.array([0.5]))[0], [getoor(0.5, 0.5, 2), np.nan, 0], 1e-3)


@pytest.mark.thorough
def test_noise_that_vanishes_at_a_curved_edge_shows_in_the_error():
    sde = jm.SDE(None, 0, lambda x, y: (1 - x**2 - y**2) ** 2)  # paths never arrive
    with pytest.warns(RuntimeWarning, match="estimated error"):
        assert jm.mean_exit_time(sde, DISK, method=jm.Toeplitz(256)).error > 0.2


def test_a_diffusion_makes_tempered_jumps_second_order():
    sde, x = jm.SDE(jm.TemperedStable(0.5, 0.1, normalization="unit"), 0, 1), middle(UNIT)
    u, exact = (jm.mean_exit_time(sde, UNIT, method=method) for method in (TOEPLITZ, GRADED))
    assert true_error(u, exact(x), x) < min(u.error, 2e-8)


@pytest.mark.parametrize("width", [1.5e-4, 2.5e-4, 5e-4, 1e-3])
def test_a_narrow_source_keeps_its_mass(width):
    for place in (0.3137, 0.125, 0.1328, *np.random.default_rng(0).uniform(0.1, 0.9, 5)):
        u = jm.solve(jm.SDE(None, 0, 1), UNIT, source=norm(place, width).pdf, method=TOEPLITZ)
        assert_allclose(u(0), 1 - place, rtol=1e-6)
