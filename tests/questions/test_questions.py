"""Exterior values, escape, moments and survival on an interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import gamma
from support import GRADED, OFF, RIGHT, SECOND_MOMENTS, SLOWEST_RATES, TOEPLITZ, UNIT, stable

import jaxmet as jm

X = np.array([-0.5, 0.0, 0.6])
SYSTEM = jm.SDE(stable(0.8, 0.5, beta=0.4), lambda x: 0.2 - x)
both_methods = pytest.mark.parametrize(
    ("method", "tol"), [(GRADED, 1e-8), (TOEPLITZ, 2e-3)], ids=["graded", "toeplitz"]
)


def exit_law(alpha, payoff, *pieces):
    """Blumenthal, Getoor and Ray's density of the exit position from (−1, 1), integrated against a
    payoff.
    """

    def density(s, x, side):  # at y = side·(1 + s^4), which removes the singularity at the wall
        y = side * (1 + s**4)
        return (
            4
            * s ** (3 - 2 * alpha)
            * ((1 - x**2) / (2 + s**4)) ** (alpha / 2)
            / abs(y - x)
            * payoff(y)
        )

    def piece(x, near, far):
        return quad(
            density,
            (abs(near) - 1) ** 0.25,
            (abs(far) - 1) ** 0.25,
            (x, np.sign(near)),
            epsabs=1e-11,
        )[0]

    return [np.sin(np.pi * alpha / 2) / np.pi * sum(piece(x, *ends) for ends in pieces) for x in X]


@both_methods
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_detached_targets_and_general_exteriors(alpha, method, tol):
    sde, target = jm.SDE(stable(alpha)), jm.Interval(1.5, 4)
    escape = jm.escape_probability(sde, UNIT, target, method=method)
    assert_allclose(escape(X), exit_law(alpha, lambda y: 1, (1.5, 4)), atol=tol)
    assert escape(np.array([-2, 1.2, 2, 5])).tolist() == [0, 0, 1, 0]
    stepped = jm.solve(sde, UNIT, exterior=lambda y: (y > 1.5) & (y < 4), method=method)
    assert_allclose(stepped(X), escape(X), atol=1e-8)

    def payoff(y):
        return (2 + y) / (1 + y**2)

    smooth = jm.solve(sde, UNIT, exterior=payoff, method=method)
    assert_allclose(smooth(X), exit_law(alpha, payoff, (-1, -np.inf), (1, np.inf)), atol=tol)
    assert smooth(3.0) == payoff(3.0)


@both_methods
def test_an_exponential_is_an_eigenfunction(method, tol):
    """L e^x = ψ(1) e^x, so with that killing rate it solves the problem whose exterior it is."""
    rate = (
        0.5 * gamma(-1.5) * 1.5 * (3**0.5 - 2**0.5) + 0.3
    )  # the powers of M − 1, M, G + 1 and G cancel
    solution = jm.solve(
        jm.SDE(jm.CGMY(0.5, 2, 3, 1.5), 0.3), UNIT, exterior=np.exp, killing=rate, method=method
    )
    assert_allclose(solution(X), np.exp(X), rtol=tol)


def test_a_divergent_exterior_is_flagged():
    with pytest.warns(RuntimeWarning, match="estimated error"):
        jm.solve(jm.SDE(stable(1.5)), UNIT, exterior=np.square, method=GRADED)


@both_methods
@pytest.mark.parametrize("alpha", SLOWEST_RATES)
def test_second_moments_and_decay_rates(alpha, method, tol):
    sde, second, rate = jm.SDE(stable(alpha)), SECOND_MOMENTS[alpha], SLOWEST_RATES[alpha]
    assert_allclose(jm.exit_time_moment(sde, UNIT, 2, method=method)(0), second, rtol=tol)
    late, early = jm.survival_probability(sde, UNIT, [20, 19], method=method)(0)
    assert_allclose(np.log(early / late), rate, rtol=tol)


@pytest.mark.thorough
@both_methods
def test_survival_integrates_to_the_exit_time(method, tol):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times, order = 100 * (nodes + 1) ** 2 / 4, np.random.default_rng(0).permutation(61)
    survival = jm.survival_probability(SYSTEM, UNIT, np.r_[0, times][order], method=method)
    values = np.asarray(survival(X))[np.argsort(order)]
    assert survival.u.shape == (61, len(survival.x))
    assert_allclose(values[0], 1, rtol=1e-12)
    assert -survival.error <= survival.u.min() and survival.u.max() <= 1 + survival.error
    assert_allclose(
        weights * 50 * (nodes + 1) @ values[1:],
        jm.mean_exit_time(SYSTEM, UNIT, method=method)(X),
        rtol=max(tol / 10, 1e-6),
    )


@pytest.mark.thorough
def test_tolerance_applies_to_every_question():
    """Against closed forms, at tolerances that the first grid tried cannot meet."""
    cauchy, coarse = jm.SDE(stable(1)), jm.Graded(33)
    right = jm.escape_probability(cauchy, UNIT, RIGHT, method=coarse, tol=1e-9)
    assert right.error <= 1e-9
    assert_allclose(right(X), 0.5 + np.arcsin(X) / np.pi, atol=1e-9)
    alive = jm.survival_probability(jm.SDE(OFF, diffusion=1), UNIT, [4, 5], method=coarse, tol=1e-6)
    assert alive.error <= 1e-6
    assert_allclose(alive(0), 4 / np.pi * np.exp(-(np.pi**2) / 8 * np.array([4, 5])), rtol=1e-6)
    zero = jm.solve(SYSTEM, UNIT, tol=1e-9)
    assert zero(0) == 0 and zero.error == 0


@both_methods
def test_a_constant_solves_its_own_problem(method, tol):
    found = jm.solve(SYSTEM, UNIT, exterior=2, source=6, killing=3, method=method)
    assert_allclose(found(X), 2, rtol=1e-8)
