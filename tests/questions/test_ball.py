"""Balls and masked regions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import beta, betainc, gamma
from support import cases, getoor, rare, stable

import jaxmet as jm
from jaxmet.paper.radial import radial_exit_time

CHORDS, LATTICE = jm.Graded(64), jm.Toeplitz()
R = np.array([0, 0.5, 0.9])


def isotropic(alpha, lam=0.0, kappa=1.0):
    return jm.Isotropic(alpha, lam, kappa, normalization="stable")


@pytest.mark.parametrize("method", [LATTICE, rare(jm.Toeplitz(512))])
@pytest.mark.parametrize("case", cases("ball"))
def test_reference_values(case, method):
    sde, ball = jm.SDE(jm.Isotropic(**case["noise"])), jm.Ball(1, case["dim"])
    exact = jm.mean_exit_time(sde, ball, method=CHORDS)
    assert_allclose(exact(np.array(case["r"])), case["met"], rtol=1e-6)
    if case["dim"] == 2:
        lattice = jm.mean_exit_time(sde, ball, method=method)
        assert_allclose(lattice(R[:2], 0), case["met"][:2], rtol=3e-4)
        r, angle = np.linspace(0, 0.9, 30)[:, None], np.linspace(0, np.pi / 4, 9)
        true = abs(lattice(r * np.cos(angle), r * np.sin(angle)) - exact(r)).max() / case["met"][0]
        assert true < lattice.error < (5e-3 if method is LATTICE else 30 * true)


@pytest.mark.thorough
@pytest.mark.parametrize(("dim", "axis"), [(2, 0), (3, 0), (3, 2)])
def test_an_integral_over_a_half_space(dim, axis):
    solution = jm.mean_exit_time(jm.SDE(isotropic(1.5)), jm.Ball(100, dim), method=CHORDS)
    for edge in (1, 4, 7, 30):
        found = solution.integral(lambda *x, edge=edge: x[axis] > edge) / solution.integral()
        # Along an axis, Getoor's solution integrates to (1 − x²)^((α + dim − 1)/2).
        exact = (1 - betainc(0.5, (1.5 + dim + 1) / 2, (edge / 100) ** 2)) / 2
        assert abs(found - exact) < 2e-3


@pytest.mark.parametrize("dim", [2, 3, rare(5)])
@pytest.mark.parametrize("alpha", [0.4, 1, 1.7])
def test_getoor(alpha, dim):
    solution = jm.mean_exit_time(jm.SDE(isotropic(alpha)), jm.Ball(2, dim), method=CHORDS)
    assert_allclose(
        solution(*[2 * R / np.sqrt(dim)] * dim), getoor(alpha, 2 * R, dim, 2), rtol=1e-7
    )
    assert_allclose(
        solution.mean(),
        getoor(alpha, 0, dim, 2) * dim / 2 * beta(dim / 2, 1 + alpha / 2),
        rtol=1e-7,
    )


@pytest.mark.thorough
def test_derivatives_at_the_centre():
    solution = jm.mean_exit_time(jm.SDE(isotropic(1.5)), jm.Ball(), method=CHORDS)
    curvature = jax.jit(jax.hessian(lambda p: solution(*p)))(np.zeros(2))
    assert_allclose(curvature, -1.5 * getoor(1.5, 0, 2) * np.eye(2), atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_independent_noise_on_a_disk(alpha):
    solution = jm.mean_exit_time(jm.SDE(jm.Independent(stable(alpha), stable(alpha))), jm.Ball(2))
    exact = (4 - R**2) ** (alpha / 2) / (2 * gamma(1 + alpha))
    assert_allclose(solution(0.6 * R, 0.8 * R), exact, rtol=2e-3)
    assert solution(1.5, 1.5) == 0


def test_radial_drift_and_diffusion_three_ways():
    def drift(r):
        return r - 3 * r**3

    def diffusion(r):
        return 0.3 + r**2

    sde = jm.SDE(jm.Isotropic(0.7, 0.5), jm.Radial(drift), diffusion)
    chords = jm.mean_exit_time(sde, jm.Ball(), method=CHORDS)(R)
    assert_allclose(
        jm.mean_exit_time(sde, jm.Ball(), method=LATTICE)(0, R[:2]), chords[:2], rtol=1e-2
    )
    assert_allclose(
        np.interp(R, *radial_exit_time(0.7, 0.5, 200, drift=drift, diffusion=diffusion)),
        chords,
        rtol=2e-3,
    )
    assert_allclose(
        jm.mean_exit_time(sde, jm.Ball(), method=jm.Graded(64, foci=[(0.5, 0.3)]))(R),
        chords,
        rtol=1e-5,
    )


def test_brownian_motion_and_second_moment():
    sde = jm.SDE(isotropic(1, kappa=0), diffusion=1)
    assert_allclose(jm.mean_exit_time(sde, jm.Ball(1, 3))(R), (1 - R**2) / 3, rtol=1e-7)
    assert_allclose(
        jm.exit_time_moment(sde, jm.Ball(1, 3), 2)(R), (7 - 10 * R**2 + 3 * R**4) / 45, rtol=1e-7
    )


@pytest.mark.thorough
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_an_off_centre_disk_as_a_region_with_flat_cells(alpha):
    region = jm.Region(lambda x, y: (x - 3) ** 2 + y**2 < 1, jm.Box((2, 4), (-1, 5)))
    solution = jm.mean_exit_time(jm.SDE(isotropic(alpha)), region, method=LATTICE)
    assert_allclose(solution(3 + R[:2], 0), getoor(alpha, R[:2], 2), rtol=1e-2)
    assert_allclose(solution.mean(), getoor(alpha, 0, 2) / (1 + alpha / 2), rtol=2e-2)
    assert solution(3, 3) == 0


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_strong_tempering_tends_to_the_brownian_limit_as_one_over_lambda(alpha):
    def excess(lam):
        sde = jm.SDE(jm.Isotropic(alpha, lam, normalization="unit"))
        trace_of_diffusion = 2 * np.pi * gamma(2 - alpha) * lam ** (alpha - 2)
        return jm.mean_exit_time(sde, jm.Ball(), method=CHORDS)(0.0) * trace_of_diffusion - 1

    assert 0 < excess(1e3) < 3e-3
    assert_allclose(1e3 * excess(1e3), 3e3 * excess(3e3), rtol=3e-3)


def test_units_keep_the_digits():
    def centre(radius):
        drift = jm.Radial(lambda r: r - 3 * r**3 / radius**2)
        sde = jm.SDE(isotropic(0.7, 0.5), drift, 0.1 * radius**2, radius)
        return jm.mean_exit_time(sde, jm.Ball(radius), method=CHORDS)(radius * R)

    assert_allclose([centre(1e-9), centre(300)], [centre(1)] * 2, rtol=1e-8)
