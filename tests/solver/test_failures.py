"""Answers and derivatives that must not pass for good ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import GRADED, OFF, RIGHT, UNIT, stable

import jaxmet as jm

SMALL = jm.Graded(65)


def survival(p):
    """Of α, the right end, the time and the point."""
    return jm.survival_probability(jm.SDE(stable(p[0])), jm.Interval(0, p[1]), p[2], method=SMALL)(
        p[3]
    )


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.quick
def test_every_derivative_of_a_bad_point_is_nan(jacobian):
    slopes = jax.jit(jacobian(survival))
    for bad in (
        [2.5, 2, 0.5, 1],
        [2.5, 2, 0.5, 0.2],
        [1.5, 2, -1, 1],
        [1.5, -1, 0.5, 1],
        [2.5, 2, 0, 7],
    ):
        assert np.isnan(slopes(np.array(bad, float))).all()
    assert np.isfinite(slopes(np.array([1.5, 2, 0.5, 1]))).all()


def test_second_derivatives_of_bad_and_failed_points_are_nan_unless_skipped():
    def value(p):
        solution = jm.mean_exit_time(
            jm.SDE(stable(p[0], 1, p[1]), lambda x: 1 - x), jm.Interval(0, 2), method=SMALL
        )
        return jax.numpy.stack(
            [solution(p[2]), solution.mean(), jax.numpy.nan_to_num(solution(p[2]))]
        )

    hessians = jax.jit(jax.hessian(value))
    for point in ([2.5, 1, 1], [1.5, 0, 1]):  # a bad α; no noise, so that nothing leaves
        result = hessians(np.array(point, float))
        assert (
            np.isnan(result[0]).all()
            and np.isnan(result[1, :2, :2]).all()
            and np.isfinite(result[2]).all()
        )


@jax.jit
def slopes_in_diffusion(d, alpha, kappa, pull):
    def centre(d, alpha):
        sde = jm.SDE(stable(alpha, 0.1, kappa), lambda x: -pull * x + 2 * (kappa == 0), d)
        return jm.mean_exit_time(sde, UNIT, method=GRADED)(0.2)

    return jax.grad(centre, (0, 1))(d, alpha)


@pytest.mark.parametrize(
    ("alpha", "kappa", "pull", "expected"),
    [
        (0.5, 1, 0, -np.inf),
        (1, 1, 0, -np.inf),
        (1, 1, 1, -np.inf),
        (0.5, 1, 1, np.nan),
        (1.5, 0, 1, np.nan),
    ],
)
def test_the_slope_in_a_diffusion_of_zero(alpha, kappa, pull, expected):
    in_diffusion, in_alpha = slopes_in_diffusion(0.0, float(alpha), float(kappa), float(pull))
    assert_allclose(in_diffusion, expected)
    assert np.isfinite(in_alpha)
    assert np.isfinite(slopes_in_diffusion(1e-6, float(alpha), float(kappa), float(pull))).all()


def test_the_slope_in_a_diffusion_of_zero_is_finite_above_alpha_one():
    assert_allclose(
        slopes_in_diffusion(0.0, 1.5, 1.0, 0.0), slopes_in_diffusion(1e-7, 1.5, 1.0, 0.0), rtol=1e-5
    )


def test_impossible_values_are_a_failure():
    sde, coarse = jm.SDE(OFF, lambda x: 11 * (x - 0.1), 1e-2), jm.Graded(33)
    with pytest.raises(RuntimeError, match="impossible"):
        jm.escape_probability(sde, UNIT, RIGHT, method=coarse)
    traced = jax.jit(lambda: jm.escape_probability(sde, UNIT, RIGHT, method=coarse))()
    assert not traced.converged and np.isnan(traced.u).all()


@pytest.mark.filterwarnings("ignore:The estimated error")
def test_what_is_returned_stays_within_its_bounds():
    """A front leaves the walls, and the high-order scheme overshoots at it."""
    alive = jm.survival_probability(
        jm.SDE(jm.TemperedStable(0.5, 0.1), lambda x: x), UNIT, [1e-3, 0.1, 1], method=GRADED
    )
    for values in (alive.u, alive(np.linspace(-1, 1, 2001))):
        assert values.min() >= 0 and values.max() <= 1
