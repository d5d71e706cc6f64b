"""Walls where the noise vanishes, which paths may never reach."""

import jax
import mpmath
import numpy as np
import pytest
from support import GRADED, TOEPLITZ, square_root_exit_time, stable

import jaxmet as jm

SHORT, UNIT = jm.Interval(0, 0.1), jm.Interval(0, 1)
BELOW, ABOVE = jm.Interval(-np.inf, 0), jm.Interval(1, np.inf)


def square_root_process(variance):
    return jm.SDE(None, lambda x: 0.1 * (0.05 - x), lambda x: variance * x)


@pytest.mark.parametrize("variance", [0.005, 0.009604, 0.01, 0.0104, 0.02, 0.1])
def test_the_square_root_process_on_both_sides_of_fellers_condition(variance):
    sde, expected = square_root_process(variance), square_root_exit_time(variance, 0.026)
    assert jm.mean_exit_time(sde, SHORT)(0.026) == pytest.approx(expected, 1e-9)
    assert (jm.escape_probability(sde, SHORT, BELOW, tol=1e-2)(0.026) > 0) == (variance > 0.01)

    mirrored = jm.SDE(None, lambda x: 0.1 * (0.95 - x), lambda x: variance * (1 - x))
    solution = jm.mean_exit_time(mirrored, jm.Interval(0.9, 1))
    assert abs(solution(0.974) / expected - 1) < min(1e-6, 3 * solution.error)


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize("variance", [0.009604, 0.01, 0.0104, 0.02])
def test_the_uniform_grid_owns_up_to_its_error(variance):
    solution = jm.mean_exit_time(square_root_process(variance), SHORT, method=TOEPLITZ)
    missed = abs(solution(0.026) - square_root_exit_time(variance, 0.026))
    assert missed <= 3 * solution.error * solution.u.max()


@pytest.mark.thorough
def test_the_slope_in_a_traced_variance():
    def time(variance):
        return jm.mean_exit_time(square_root_process(variance), SHORT, method=GRADED)(0.026)

    variances = np.array([0.008, 0.012])
    exact = np.vectorize(square_root_exit_time)
    expected = (exact(variances + 1e-7, 0.026) - exact(variances - 1e-7, 0.026)) / 2e-7
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(time)))(variances), expected, rtol=1e-6)


@pytest.mark.parametrize("growth", [1, 0.5, 0.3, -1])
def test_geometric_brownian_motion(growth):
    sde = jm.SDE(None, lambda x: growth * x, lambda x: x**2)
    upward = jm.escape_probability(sde, UNIT, ABOVE)(0.5)
    assert upward == pytest.approx(0.5 ** max(0, 1 - 2 * growth), 1e-9)
    assert jm.escape_probability(sde, UNIT, BELOW)(0.5) == 0
    if growth > 0.5:
        assert jm.mean_exit_time(sde, UNIT)(0.5) == pytest.approx(np.log(2) / (growth - 0.5), 1e-9)
    else:
        with pytest.raises(RuntimeError, match="infinite"):
            jm.mean_exit_time(sde, UNIT)


def test_wright_fisher_and_bessel_processes():
    genetic = jm.mean_exit_time(jm.SDE(None, 0, lambda x: x * (1 - x)), UNIT)
    assert genetic(0.5) == pytest.approx(2 * np.log(2), 1e-9)
    radius_in_the_plane = jm.mean_exit_time(jm.SDE(None, lambda x: 0.5 / x, 1), UNIT)
    assert radius_in_the_plane(0.5) == pytest.approx(0.375, 1e-9)


def test_a_population_that_dies_out_leaves_only_by_a_jump():
    """With the amplitude x, every jump below −1 ends a path, wherever it is."""
    alpha, lam = 1.5, 5.0
    noise = jm.TemperedStable(alpha, lam, 0.1, normalization="unit")
    solution = jm.mean_exit_time(jm.SDE(noise, lambda x: -x, 0, lambda x: x), UNIT)
    assert solution(1e-3) == pytest.approx(float(10 / mpmath.expint(1 + alpha, lam)), 1e-8)


def test_jumps_in_proportion_against_the_same_process_in_log_x():
    """Without jumps towards 0, the mean time grows by 1/(the mean velocity of log x) a unit."""
    noise = jm.TemperedStable(1.5, 1, 0.1, beta=1, normalization="unit")
    solution = jm.mean_exit_time(jm.SDE(noise, lambda x: x, 0, lambda x: x), UNIT)

    def log_rate(z):
        return 0.2 * (mpmath.log1p(z) - z * (z < 1)) * mpmath.exp(-z) * z**-2.5

    velocity = 1 + float(mpmath.quad(lambda w: 2 * w * log_rate(w * w), [0, 1, 3, 8]))
    assert solution(1e-5) - solution(1e-4) == pytest.approx(np.log(10) / velocity, 1e-7)


@pytest.mark.thorough
def test_a_box():
    sde = jm.SDE(
        jm.Independent(None, stable(2)),
        lambda x, y: (0.1 * (0.05 - x), -y),
        lambda x, y: [[0.009604 * x, 0], [0, 0]],
    )
    box = jm.Box((0, 0.1), (-np.inf, np.inf))
    solution = jm.mean_exit_time(sde, box, method=jm.Graded(65))
    assert solution(0.026, 0.5) == pytest.approx(square_root_exit_time(0.009604, 0.026), 1e-3)


@pytest.mark.thorough
def test_a_ball():
    """In the plane, r² is then a Jacobi diffusion that never reaches 1, and u = 2 − r²."""
    sde = jm.SDE(None, jm.Radial(lambda r: -r), lambda r: 1 - r**2)
    solution = jm.solve(sde, jm.Ball(1), source=lambda r: 3 - 5 * r**2 + 1, killing=1)
    assert solution(0.5) == pytest.approx(2 - 0.25, 1e-5)
