"""Isotropic noise on a graded box."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SQUARE, cases, drift_of, getoor, rare

import jaxmet as jm

SMALL, R = jm.Graded(65), jm.Reflecting
X, Y = np.array([0.0, 0.5, -0.6]), np.array([0.0, -0.8, 0.4])
LINE = -np.inf, np.inf


def isotropic(alpha, lam=0.0):
    return jm.Isotropic(alpha, lam, normalization="stable")


def spiral(x, y):
    return y - x, -x - y


@pytest.mark.parametrize(("method", "accuracy"), [(SMALL, 1e-3), rare(jm.Graded(129), 5e-7)])
@pytest.mark.parametrize("case", cases("isotropic_box"))
def test_reference_values(case, method, accuracy):
    sde = jm.SDE(jm.Isotropic(**case["noise"]), drift_of(case))
    u = jm.mean_exit_time(sde, jm.Box(*case["box"]), method=method)
    assert_allclose(u(*np.transpose(case["points"])), case["met"], rtol=min(u.error, accuracy))


@pytest.mark.thorough
@pytest.mark.parametrize("alpha", [0.5, 1.5])
@pytest.mark.parametrize("across", [LINE, (R(0), R(30))], ids=["strip", "reflecting"])
def test_one_coordinate_leaves_as_a_stable_process_does(alpha, across):
    u = jm.mean_exit_time(jm.SDE(isotropic(alpha)), jm.Box((-100, 100), across), method=SMALL)
    assert_allclose(u(100 * X, 10 + Y), getoor(alpha, 100 * X, radius=100), rtol=3e-5)


def test_an_exterior_function_against_the_half_laplacian():
    """(−Δ)^½ maps f = (1 + r²)^(−½) to f³, since f extends to a harmonic function in space."""

    def f(x, y):
        return (1 + (x - 0.3) ** 2 + y**2) ** -0.5

    given = {"exterior": f, "source": lambda x, y: f(x, y) ** 3, "method": SMALL}
    assert_allclose(jm.solve(jm.SDE(isotropic(1.0)), SQUARE, **given)(X, Y), f(X, Y), atol=1e-6)


def test_targets_agree_with_the_uniform_scheme_and_add_up():
    sde = jm.SDE(isotropic(1.2, 0.5), spiral)

    def chance(*sides, method=SMALL):
        return jm.escape_probability(sde, SQUARE, jm.Box(*sides), method=method)(X, Y)

    corner = (1.5, 3), (-0.3, np.inf)
    assert_allclose(chance(*corner), chance(*corner, method=jm.Toeplitz()), rtol=3e-3)
    beside = chance((1, np.inf), LINE) + chance((-np.inf, -1), LINE)
    between = chance((-1, 1), (1, np.inf)) + chance((-1, 1), (-np.inf, -1))
    assert_allclose(beside + between, 1, atol=1e-6)


def test_an_exponential_payoff_is_refused():
    with pytest.raises(ValueError, match=r"exponentially.*Make that end finite"):
        sde = jm.SDE(isotropic(1.5, 3.0))
        jm.expectation(sde, jm.Box((-1, 1), LINE), lambda x, y: np.exp(y) + 0 * x, 1.0)
