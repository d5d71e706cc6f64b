"""Every answer of a `JumpMeasure`, against quadrature of its own density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxmet.noise.tempered import TemperedMeasure

MEASURES = [
    TemperedMeasure(np.array(alpha), np.array([0.7, 1.3]), np.array(lam), np.array(0.2))
    for alpha, lam in ((0.4, [2.0, 0.5]), (1.0, [1.5, 3.0]), (1.7, [4.0, 1.0]))
]
pytestmark = pytest.mark.parametrize("measure", MEASURES, ids=lambda measure: str(measure.index))


def integral(measure, side, f, lower, upper):
    """∫ f(y)·ν(y) dy on one side, in the variable log y."""

    def integrand(t):
        y = np.exp(np.array(t))
        return f(y) * y * measure.side(side).density(y)

    return quad(integrand, np.log(lower), np.log(upper), epsabs=0, epsrel=1e-12, limit=200)[0]


def exponent(measure, theta):
    """The Lévy–Khintchine formula for log E e^(θL₁)."""
    total = measure.drift * theta
    for side, sign in enumerate((1, -1)):
        lam, s = measure.lam[side], sign * theta

        def below_one(y, lam=lam, s=s):  # the compensator is not tempered
            rest = (s * y) ** 2 / 2 * (1 + s * y / 3) if y < 1e-4 else np.expm1(s * y) - s * y
            return rest - s * y * np.expm1(lam * y)

        total += integral(measure, side, below_one, 1e-45, 1)
        total += integral(measure, side, lambda y, s=s: np.expm1(s * y), 1, 400)
    return total


@pytest.mark.parametrize("y", [1e-3, 0.8, 5.0])
def test_tails_and_moments(measure, y):
    for side in (0, 1):
        jumps, length = measure.side(side), np.array(y)
        assert_allclose(jumps.tail(length), integral(measure, side, np.ones_like, y, 400), 1e-10)
        assert_allclose(jumps.second_moment(length), integral(measure, side, np.square, 1e-45, y))
        moments = [integral(measure, side, lambda t, p=p: (t / y) ** p, 1e-45, y) for p in (2, 11)]
        assert_allclose(jumps.scaled_moments(length[None])[0, [0, -1]], moments, 1e-9)
        assert_allclose(jumps.density_in_log(length, np.log(length)), y * jumps.density(length))


def test_the_cumulant(measure):
    assert_allclose(measure.cumulant(np.array(0.3)), exponent(measure, 0.3), 1e-8)


def test_scaling_weighting_and_tilting_act_on_the_cumulant(measure):
    theta, tilt = np.array(0.1), np.array(0.25)
    assert_allclose(measure.scaled(2.5).cumulant(theta), measure.cumulant(2.5 * theta), 1e-11)
    assert_allclose(measure.weighted(3.0).cumulant(theta), 3 * measure.cumulant(theta), 1e-11)
    shifted = measure.cumulant(theta + tilt) - measure.cumulant(tilt)
    assert_allclose(measure.tilted(tilt).cumulant(theta), shifted, 1e-11)


def test_moving_the_compensators_cut_moves_the_velocity_by_the_mean_in_between(measure):
    right, left = (integral(measure, side, lambda y: y, 0.01, 2) for side in (0, 1))
    change = measure.velocity(np.array(2.0)) - measure.velocity(np.array(0.01))
    assert_allclose(change, right - left, 1e-10)


def test_trapezoid_sums_beyond_the_terms_that_are_added_up(measure):
    in_cells, size = measure.scaled(np.array([200.0])), 150
    (sums,), m = in_cells.trapezoid_sums([size], as_printed=False), np.arange(1.0, size)
    for side in (0, 1):
        jumps = in_cells.row(0).side(side)
        expected = jumps.density(m).sum() - jumps.density(m[-1:]) / 2 + jumps.tail(m[-1:])
        assert_allclose(sums.total[side, -1:], expected, 1e-11)
