"""What every operator offers besides a solve: its transpose, and a rule for integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import operator_of, stable

import jaxmet as jm
from jaxmet.graded.weights import _traced_coefficients
from jaxmet.inputs.checks import Checks
from jaxmet.model.problem import checked_problem

SKEWED = stable(1.3, 0.5, beta=0.4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("sde", "domain", "n", "volume"),
    [
        (jm.SDE(SKEWED, jnp.cos), jm.Interval(0, 3), 65, 3),
        (jm.SDE(jm.Independent(SKEWED, SKEWED), (1, 2)), jm.Box((0, 3), (0, 2)), 33, 6),
        (jm.SDE(jm.Isotropic(1.5), jm.Radial(jnp.sin)), jm.Ball(2, 3), 24, 32 / 3 * np.pi),
    ],
)
def test_transposed_solves_and_weights(sde, domain, n, volume):
    @jax.jit
    def measure():
        operator = operator_of(sde, domain, jm.Graded(n))
        system, weights = operator.system(0.3), operator.weights
        b = jnp.cos(jnp.arange(weights.size)).reshape(weights.shape) + 2
        forward, backward = system.solve(b).x, system.transpose().solve(weights).x
        return weights.min(), (weights * forward).sum(), (backward * b).sum()

    least, by_solve, by_transpose = measure()
    assert least > 0
    problem = checked_problem(sde, domain, Checks())
    rules = jm.Graded(n).grids(problem, Checks())[0].rules(problem.domain.frame)
    assert_allclose(np.prod([rule.volumes.sum() for rule in rules]), volume, rtol=1e-3)
    assert_allclose(by_transpose, by_solve, rtol=1e-8)


def test_the_written_out_derivatives_of_a_polynomial_fit():
    """Its coefficients sum to the value at 1, wherever the nodes lie."""

    def at_one(p):
        x = p[1] * np.sin(np.linspace(0, np.pi / 2, 10))[:, None] ** 2
        return _traced_coefficients(x, jnp.exp(p[0] * x * np.array([1, -2]))).sum()

    point, rates = np.array([0.1, 1.05]), np.array([1, -2])
    gradient, hessian = jax.jit(lambda p: (jax.grad(at_one)(p), jax.hessian(at_one)(p)))(point)
    assert_allclose(gradient, [rates @ np.exp(0.1 * rates), 0], atol=1e-8)
    assert_allclose(hessian, np.diag([rates**2 @ np.exp(0.1 * rates), 0]), atol=1e-7)
