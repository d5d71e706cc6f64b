"""Survival by Krylov spaces and tables, against the exponential of the same matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet
from support import GRADED, UNIT, operator_of, stable

import jaxmet as jm

PLAIN = jm.Toeplitz(256, extrapolate=False)
TIMES = np.geomspace(1e-3, 30, 6)


def matrix_of(sde, domain=UNIT):
    return np.array(operator_of(sde, domain, PLAIN).levels[0].dense())


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize(
    "sde",
    [
        jm.SDE(stable(0.5), jnp.negative),
        jm.SDE(stable(1.9, 1.0, beta=0.7)),
        jm.SDE(stable(1.5, kappa=0.003), 1.0),  # a front
        jm.SDE(stable(1.5, 5, kappa=0.1), jnp.negative),  # hardly leaves
    ],
)
def test_survival_is_the_matrix_exponential(sde):
    matrix = matrix_of(sde)
    exact = np.array([expm(-t * matrix).sum(1) for t in TIMES])
    found = jm.survival_probability(sde, UNIT, TIMES, method=PLAIN).u
    np.testing.assert_allclose(found, exact, atol=1e-5)


@pytest.mark.thorough
def test_a_derivative_that_breaks_a_symmetry_is_right():
    """The start excites no odd mode, and a constant drift feeds those alone."""

    def survival(drift):
        return jm.survival_probability(jm.SDE(stable(1.5), drift), UNIT, TIMES, method=PLAIN).u

    matrix = matrix_of(jm.SDE(stable(1.5), 0.0))
    change = matrix_of(jm.SDE(stable(1.5), 1.0)) - matrix
    exact = np.array([expm_frechet(-t * matrix, -t * change)[1].sum(1) for t in TIMES])
    np.testing.assert_allclose(jax.jacfwd(survival)(0.0), exact, atol=1e-3 * abs(exact).max())


MANY = np.r_[0, np.random.default_rng(0).exponential(3.0, 20_000)]
CHOSEN = [0, 1, 2, 3, MANY[1:].argmin() + 1, MANY.argmax()]


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "accuracy"), [(PLAIN, 1e-4), (GRADED, 1e-8)])
def test_many_times_keep_their_relative_accuracy(method, accuracy):
    sde = jm.SDE(stable(1.5), jnp.negative)
    many = jm.survival_probability(sde, UNIT, MANY, method=method)
    few = jm.survival_probability(sde, UNIT, MANY[CHOSEN], method=method)
    assert few(0.3).min() < 1e-12
    np.testing.assert_allclose(many(0.3)[np.array(CHOSEN)], few(0.3), rtol=accuracy)
    np.testing.assert_allclose(many.mean()[np.array(CHOSEN)], few.mean(), rtol=accuracy)
    np.testing.assert_allclose(many.u[np.array(CHOSEN)], few.u, atol=100 * accuracy)
    assert f"shape={many.u.shape}" in repr(many)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(many)) < many.u.size / 4
