"""Both methods on an interval, against reference values, closed forms and identities."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import betainc, gamma
from support import (
    GRADED,
    INTERVAL_CASES,
    RIGHT,
    TOEPLITZ,
    UNIT,
    cases,
    getoor,
    interval_problem,
    middle,
    stable,
    true_error,
)

import jaxmet as jm

X = np.array([-0.98, -0.5, 0.0, 0.6, 0.98])
PLAIN = jm.Toeplitz(4096, extrapolate=False)
both_methods = pytest.mark.parametrize(
    ("method", "rtol"), [(GRADED, 1e-9), (TOEPLITZ, 3e-3)], ids=["graded", "toeplitz"]
)


def met(noise, domain=UNIT, method=GRADED, **system):
    return jm.mean_exit_time(jm.SDE(noise, **system), domain, method=method)


@pytest.mark.parametrize("case", INTERVAL_CASES)
@pytest.mark.quick
def test_reference_values_and_error_estimate(case):
    sde, domain = interval_problem(case)
    graded, x = jm.Graded(257, foci=case.get("foci", ())), np.array(case["x"])
    exact, uniform = (
        jm.mean_exit_time(sde, domain, method=method) for method in (graded, TOEPLITZ)
    )
    assert_allclose(exact(x), case["met"], rtol=1e-8)
    assert_allclose(uniform(x)[1:4], case["met"][1:4], rtol=2e-4)
    assert true_error(uniform, exact(middle(domain)), middle(domain)) < 1.5 * uniform.error
    plain = jm.mean_exit_time(sde, domain, method=PLAIN)
    assert_allclose(plain(x)[1:4], case["met"][1:4], rtol=3e-3)
    assert 1 / 3 < plain.error / true_error(plain, exact(middle(domain)), middle(domain)) < 3

    target = jm.Interval(domain.b, np.inf)
    assert_allclose(
        jm.escape_probability(sde, domain, target, method=graded)(x), case["exit_right"], atol=1e-8
    )
    assert_allclose(
        jm.escape_probability(sde, domain, target, method=TOEPLITZ)(x)[1:4],
        case["exit_right"][1:4],
        atol=1e-3,
    )


@pytest.mark.parametrize("case", INTERVAL_CASES[:8])
def test_the_plain_scheme_is_first_order(case):
    errors = [
        abs(jm.mean_exit_time(*interval_problem(case), method=m)(case["x"][2]) - case["met"][2])
        for m in (jm.Toeplitz(256, extrapolate=False), PLAIN)
    ]
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(1, abs=0.1)


@both_methods
@pytest.mark.parametrize("alpha", [0.02, 0.5, 1 - 1e-9, 1, 1.5, 1.99])
def test_getoor(alpha, method, rtol):
    assert_allclose(met(stable(alpha), method=method)(X[1:4]), getoor(alpha, X[1:4]), rtol=rtol)


@both_methods
@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 0.5), (0.7, -1), (1.3, 1), (1.8, -0.6)])
def test_skewed_closed_form(alpha, beta, method, rtol):
    theta, x = np.arctan(beta * np.tan(np.pi * alpha / 2)), X[1:4]
    rho = 0.5 + theta / (np.pi * alpha)
    exact = (
        np.cos(theta) * (1 - x) ** (alpha * rho) * (1 + x) ** (alpha * (1 - rho)) / gamma(1 + alpha)
    )
    assert_allclose(met(jm.Stable(alpha, beta), method=method)(x), exact, rtol=rtol)
    side = (
        betainc(alpha * (1 - rho), alpha * rho, (1 + x) / 2)
        if abs(rho - 0.5) < 0.49
        else 0 * x + rho
    )
    assert_allclose(
        jm.escape_probability(jm.SDE(jm.Stable(alpha, beta)), UNIT, RIGHT, method=method)(x),
        side,
        atol=rtol,
    )


@both_methods
def test_cauchy_with_drift(method, rtol):
    rho, x = 0.5 + np.arctan(0.8) / np.pi, X[1:4]
    assert_allclose(
        met(stable(1), method=method, drift=0.8)(x),
        (1 - x) ** rho * (1 + x) ** (1 - rho) / np.hypot(1, 0.8),
        rtol=rtol,
    )


@both_methods
def test_brownian_motion_and_pure_drift(method, rtol):
    silent = stable(1.5, kappa=0)
    assert_allclose(
        met(silent, method=method, diffusion=0.3)(X[1:4]), (1 - X[1:4] ** 2) / 0.3, rtol=1e-9
    )
    assert_allclose(met(silent, method=method, drift=2)(X[1:4]), (1 - X[1:4]) / 2, rtol=1e-9)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_strong_tempering_on_the_uniform_grid(alpha):
    exact, uniform = (met(stable(alpha, 100), method=method) for method in (GRADED, TOEPLITZ))
    assert exact.error < 1e-6
    assert true_error(uniform, exact(middle(UNIT)), middle(UNIT)) < min(3 * uniform.error, 5e-3)


@pytest.mark.parametrize("radius", [1, 100])
@pytest.mark.parametrize("decay", [3e3, 1e4, 1e5])
def test_the_uniform_grid_owns_up_to_jumps_shorter_than_its_cells(decay, radius):
    """Jumps of density e^(−η|y|) overshoot by 1/η. By Wald, σ²·u(0) = (R + 1/η)² + 1/η²."""
    eta = decay / radius
    found = met(jm.Kou(decay**2 / 2, 0.5, eta, eta), jm.Interval(-radius, radius), None)
    assert abs(found(0.0) - (1 + 1 / decay) ** 2 - decay**-2) < found.error < 10 / decay


@pytest.mark.parametrize("alpha", [0.2, 1.5, 1.99])
@pytest.mark.parametrize("lam", [3e3, 5e3, 1e4, 1e5])
def test_tempering_within_one_cell_of_the_uniform_grid(alpha, lam):
    noise = stable(alpha, lam, lam ** (2 - alpha))
    exact, uniform = (met(noise, method=method) for method in (GRADED, TOEPLITZ))
    assert true_error(uniform, exact(middle(UNIT)), middle(UNIT)) < uniform.error < 5e-3


def test_short_jumps_add_no_error_where_the_drift_outweighs_them():
    found = met(stable(0.5, 1e4, 1e-3), method=TOEPLITZ, drift=2)
    assert abs(found(0.0) - 0.5) < 1e-6 and found.error < 1e-5


@pytest.mark.parametrize("case", cases("strong_tempering"))
def test_strong_tempering(case):
    solution = jm.mean_exit_time(*interval_problem(case), method=GRADED)
    assert_allclose(solution(np.array(case["x"])), case["met"], rtol=1e-8)


def test_no_oscillation_where_u_jumps_at_the_wall():
    u = np.asarray(met(jm.TemperedStable(0.5, 0.01, 0.1), method=TOEPLITZ, drift=lambda x: -x).u)
    assert (np.diff(u[: len(u) // 2]) > 0).all()
    assert u[21] == pytest.approx(20.7, rel=0.02)


def test_graded_interpolation_up_to_the_wall():
    gaps = np.logspace(-15, -1, 15)
    x = 1 - gaps
    solution = met(stable(0.5))
    assert_allclose(solution(x), getoor(0.5, 0) * ((1 - x) * (1 + x)) ** 0.25, rtol=0.15)
    # The grid ends 1e-12 from the wall, which is as if the wall were that much nearer.
    assert (abs(solution(x) / getoor(0.5, x) - 1)[4:] < 1e-12 / gaps[4:] + 1e-10).all()
    assert_allclose(jax.grad(solution)(0.6), -0.5 * 0.6 / 0.64 * getoor(0.5, 0.6), rtol=1e-9)
    assert_allclose(
        solution.mean(), getoor(0.5, 0) * np.sqrt(np.pi) * gamma(1.25) / gamma(1.75) / 2, rtol=1e-10
    )
    assert_allclose(solution(np.array([-1, 1, 7, np.inf, np.nan])), [0, 0, 0, 0, np.nan])
    # Jumps to the right only: u = (1−x)^α cos θ / Γ(1+α) stays positive up to the left wall.
    assert_allclose(
        met(jm.Stable(0.5, 1))(-x), np.cos(np.pi / 4) * (1 + x) ** 0.5 / gamma(1.5), rtol=1e-6
    )


def test_uniform_interpolation_is_smooth():
    solution = met(stable(1.5), method=TOEPLITZ)
    assert_allclose(jax.jit(jax.hessian(solution))(0.0), -1.5 * getoor(1.5, 0), rtol=1e-3)
    assert_allclose(solution.mean(), met(stable(1.5)).mean(), rtol=1e-3)


def test_amplitude():
    def sigma(x):
        return 1 + 0.5 * np.sin(2 * x)

    # Without drift or tempering, σ only changes the clock: L u = −σ^(−α).
    noise = jm.Stable(1.4, 0.5)
    expected = jm.solve(jm.SDE(noise), UNIT, source=lambda x: sigma(x) ** -1.4, method=GRADED)(X)
    assert_allclose(met(noise, amplitude=sigma)(X), expected, rtol=1e-9)
    assert_allclose(met(noise, method=TOEPLITZ, amplitude=sigma)(X[1:4]), expected[1:4], rtol=3e-3)
    # A constant σ is a change of length.
    noise = stable(0.8, 1, beta=0.4, lam_left=2)
    expected = met(noise, jm.Interval(-1 / 3, 1 / 3))(X / 3)
    assert_allclose(met(noise, amplitude=lambda x: 3 + 0 * x)(X), expected, rtol=1e-9)
    assert_allclose(met(noise, amplitude=3)(X), expected, rtol=1e-9)


def test_variable_diffusion():
    # ½(1+x²)u″ = −1
    exact = np.pi / 2 - np.log(2) - 2 * X * np.arctan(X) + np.log(1 + X**2)
    assert_allclose(met(stable(1, kappa=0), diffusion=lambda x: 1 + x**2)(X), exact, rtol=1e-9)


@both_methods
def test_a_wider_domain_and_stronger_tempering_take_longer(method, rtol):
    usual = met(stable(1.2, 1), method=method)(X)
    assert (met(stable(1.2, 1), jm.Interval(-1, 1.1), method)(X) > usual * (1 + rtol)).all()
    assert (met(stable(1.2, 1.1), method=method)(X) > usual * (1 + rtol)).all()
