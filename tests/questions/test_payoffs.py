"""Expectations at a final time, and densities of the exit time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma
from support import (
    GRADED,
    RIGHT,
    SLOWEST_RATES,
    SQUARE,
    UNIT,
    cases,
    interval_problem,
    rare,
    stable,
)

import jaxmet as jm

LINE, HALF_LINE = jm.Interval(-np.inf, np.inf), jm.Interval(0, np.inf)
PULLED = jm.SDE(stable(1.5, 0.5, beta=0.4), jnp.negative)
COARSE = jm.Toeplitz(256)
X = np.linspace(-0.9, 0.9, 7)


def test_a_down_and_out_put():
    """The values are from a separate NumPy implementation of the graded scheme."""
    sde = jm.SDE(jm.CGMY(1, 9, 8, 0.5), 0.0358395468641743)
    payoff = lambda x: 100 * jnp.maximum(1 - jnp.exp(x), 0)
    put = jm.expectation(sde, jm.Interval(np.log(0.9), np.inf), payoff, 0.5, killing=0.07231)
    expected = [0.235446, 0.566985, 0.3856379, 0.2085249, 0.1075147]
    np.testing.assert_allclose(put(np.log([0.91, 1.01, 1.11, 1.21, 1.31])), expected, atol=1e-6)


def test_moments_on_the_line():
    heavy = jm.expectation(jm.SDE(stable(1.5)), LINE, abs, 1.0)
    assert heavy(0.0) == pytest.approx(2 / np.pi * gamma(1 / 3), 1e-8)
    sde = jm.SDE(jm.TemperedStable(1.5, 1.0, normalization="unit"))
    light = jm.expectation(sde, LINE, jnp.square, 1.0)
    np.testing.assert_allclose(light(X), X**2 + 2 * gamma(0.5), 1e-8)


@pytest.mark.parametrize(
    ("noise", "payoff"),
    [(stable(1.5), jnp.square), (stable(1.0), abs), (stable(1.5, 1), lambda x: jnp.exp(2 * x))],
)
def test_a_payoff_may_not_outgrow_the_jumps(noise, payoff):
    with pytest.raises(ValueError, match=r"payoff grows faster.*the jumps allow"):
        jm.expectation(jm.SDE(noise), HALF_LINE, payoff, 1.0)


@pytest.mark.parametrize(("method", "accuracy"), [(GRADED, 1e-8), (COARSE, 1e-4)])
def test_a_payoff_turns_into_the_exterior(method, accuracy):
    times, fields = [0, 0.3, 40], {"exterior": jnp.tanh, "killing": lambda x: 1 + x}
    found = jm.expectation(PULLED, UNIT, jnp.cos, times, **fields, method=method)
    np.testing.assert_allclose(found(X)[0], np.cos(X), atol=accuracy)
    assert found(0.999)[0] == pytest.approx(np.cos(0.999), abs=1e-2)
    steady = jm.solve(PULLED, UNIT, **fields, method=method)
    np.testing.assert_allclose(found(X)[2], steady(X), atol=accuracy)
    np.testing.assert_allclose(found(2.0), np.tanh(2))
    gone = jm.expectation(PULLED, UNIT, 0, times, exterior=1, method=method)
    survival = jm.survival_probability(PULLED, UNIT, times, method=method)
    np.testing.assert_allclose(gone(X) + survival(X), 1, atol=accuracy)


@pytest.mark.parametrize("case", cases("densities")[:3])
@pytest.mark.parametrize(("options", "accuracy"), [({}, 1e-7), rare({"method": COARSE}, 3e-3)])
def test_references(case, options, accuracy):
    sde, domain = interval_problem(case)
    for name, target in (("", None), ("_right", jm.Interval(domain.b, np.inf))):
        found = jm.exit_time_density(sde, domain, case["times"], target=target, **options)
        np.testing.assert_allclose(found(case["x0"]), case["exit_time_density" + name], accuracy)
        assert not found(domain.b + 1).any()


def test_brownian_motion_has_levys_law():
    times = np.array([0.1, 1, 10])
    found = jm.exit_time_density(jm.SDE(None, diffusion=1), HALF_LINE, times)
    np.testing.assert_allclose(
        found(1.0), np.exp(-0.5 / times) / np.sqrt(2 * np.pi * times**3), 1e-8
    )


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize(
    ("sde", "domain", "target", "method", "accuracy"),
    [
        (PULLED, UNIT, RIGHT, GRADED, 1e-8),
        rare(jm.SDE(jm.Isotropic(1.2)), SQUARE, jm.Box((1, 9), (-9, 9)), jm.Toeplitz(32), 1e-3),
    ],
)
def test_it_adds_up_to_the_escape_probability(sde, domain, target, method, accuracy):
    nodes, weights = np.polynomial.legendre.leggauss(80)
    start = (0.2,) * (1 if domain is UNIT else 2)
    times = 100 * ((nodes + 1) / 2) ** 2
    found = jm.exit_time_density(sde, domain, times, target=target, method=method)(*start)
    chance = jm.escape_probability(sde, domain, target, method=method)(*start)
    assert found @ (weights * 50 * (nodes + 1)) == pytest.approx(float(chance), accuracy)


@pytest.mark.parametrize(("method", "accuracy"), [(GRADED, 1e-6), rare(COARSE, 1e-2)])
def test_late_times_keep_their_digits(method, accuracy):
    times = np.r_[0, np.geomspace(1e-4, 60, 999)]
    found = jm.exit_time_density(jm.SDE(stable(1.0)), UNIT, times, method=method)
    assert found.u.min() >= 0
    assert found(0.0)[0] == pytest.approx(2 / np.pi, accuracy)  # the rate of jumping out
    slopes = np.diff(np.log(found(0.3)[-50:])) / np.diff(times[-50:])
    np.testing.assert_allclose(slopes, -SLOWEST_RATES[1], accuracy)
