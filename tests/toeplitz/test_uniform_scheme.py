"""The uniform scheme against a dense matrix written straight from its formulas, and against the
paper.
"""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import UNIT, operator_of, rare

import jaxmet as jm
from jaxmet.noise.tempered import TemperedMeasure
from jaxmet.toeplitz.lattice import lattice_rules


def dense_generator(alpha, lam, lam_left, beta, diffusion, drift, a, b, n):
    """For normalization="unit", one row and one side at a time."""
    h, matrix = (b - a) / n, np.zeros((n + 1, n + 1))
    for j in range(1, n):
        velocity, spread, sides = drift(a + j * h), diffusion / 2, []
        for sign, c, rate, cells in ((1, 1 + beta, lam, n - j), (-1, 1 - beta, lam_left, j)):
            y = h * np.arange(1, cells + 1)
            w = c * h * np.exp(-rate * y) * y ** (-1 - alpha)
            sides.append(w[0])
            w[-1] /= 2
            matrix[j, j + sign * np.arange(1, cells + 1)] += w
            matrix[j, j] -= w.sum() + c * float(
                y[-1] ** -alpha * mp.expint(1 + alpha, rate * y[-1])
            )
            exact = mp.fp.quad(
                lambda s, rate=rate: np.exp((1 - alpha) * s - rate * np.exp(s)), [0, np.log(y[-1])]
            )
            velocity += sign * (c * exact - w @ y)
            spread -= (
                c / 2 * float(mp.zeta(alpha - 1) - rate * h * mp.zeta(alpha - 2)) * h ** (2 - alpha)
            )
        up, down = spread / h**2 + velocity / (2 * h), spread / h**2 - velocity / (2 * h)
        extra = max(0, -up - sides[0], -down - sides[1])
        matrix[j, j - 1 : j + 2] += [down + extra, -up - down - 2 * extra, up + extra]
    return matrix[1:-1, 1:-1]


@partial(jax.jit, static_argnums=0)
def three_forms(n, alpha, lam, lam_left, beta, diffusion):
    noise = jm.TemperedStable(alpha, lam, beta=beta, lam_left=lam_left, normalization="unit")
    sde = jm.SDE(noise, lambda x: 30 * jnp.sin(3 * x), diffusion)
    matrix = (
        operator_of(sde, jm.Interval(-0.5, 2), jm.Toeplitz(n, extrapolate=False)).system(0.0).matrix
    )
    identity = jnp.eye(n - 1)
    return (
        jax.vmap(matrix)(identity).T,
        jax.vmap(lambda v: matrix(v, True))(identity),
        matrix.dense(),
    )


@pytest.mark.parametrize("n", [rare(5), 101])
@pytest.mark.parametrize(
    "numbers", [(0.5, 0.3, 2.0, 0.6, 0.0), (1.0, 1.0, 0.1, -1.0, 0.2), (1.7, 0.0, 0.0, 0.3, 0.0)]
)
def test_matvec_equals_the_dense_matrix(n, numbers):
    expected = -dense_generator(*numbers, lambda x: 30 * np.sin(3 * x), -0.5, 2, n)
    for ours in three_forms(n, *numbers):
        assert_allclose(ours, expected, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize(
    ("half_cells", "expected"),
    [(20, [1.845467473714, 1.068276746040]), (320, [1.862858442125, 1.072984969397])],
)
@pytest.mark.filterwarnings("ignore:The estimated error")
def test_as_printed(half_cells, expected):
    """The values are from a separate dense NumPy implementation of the paper's scheme."""
    method = jm.Toeplitz(2 * half_cells, as_printed=True)

    def centre(alpha):
        return jm.mean_exit_time(jm.SDE(jm.TemperedStable(alpha, 0.01)), UNIT, method=method)(0)

    assert_allclose([centre(0.5), centre(1.5)], expected, rtol=1e-9)


@pytest.mark.thorough
def test_a_transposed_solve_and_the_weights():
    @jax.jit
    def masses():
        sde = jm.SDE(jm.TemperedStable(0.5, 1, beta=0.3, normalization="unit"), jnp.sin)
        operator = operator_of(sde, UNIT, jm.Toeplitz(8))
        return operator.system(0.0).transpose().solve(operator.weights).x

    matrix = dense_generator(0.5, 1, 1, 0.3, 0, np.sin, -1, 1, 8)
    assert_allclose(masses(), np.linalg.solve(-matrix.T, np.full(7, 0.25)), rtol=1e-9)


@pytest.mark.thorough
def test_the_smallest_grid_solves_and_warns():
    with pytest.warns(RuntimeWarning, match="estimated error"):
        solution = jm.mean_exit_time(
            jm.SDE(jm.TemperedStable(0.5, 1, normalization="unit")), UNIT, method=jm.Toeplitz(4)
        )
    matrix = dense_generator(0.5, 1, 1, 0, 0, lambda x: 0, -1, 1, 4)
    assert_allclose(solution.u, np.linalg.solve(matrix, -np.ones(3)), rtol=1e-10)


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_lattice_sums_are_lattice_zeta_values(alpha):
    def lattice_zeta(s):
        return float(4 * mp.zeta(s / 2) * mp.dirichlet(s / 2, [0, 1, 0, -1]))

    neighbours, total = untempered_lattice(alpha)
    assert_allclose(total, lattice_zeta(2 + alpha) - 4, rtol=1e-9)
    assert_allclose(neighbours, 1 - lattice_zeta(alpha) / 4, rtol=1e-7)


@jax.jit
def untempered_lattice(alpha):
    (rule,) = lattice_rules(
        TemperedMeasure(alpha, jnp.ones((1, 2)), jnp.zeros((1, 2)), jnp.zeros(1)),
        jnp.ones(2),
        [8],
        True,
    )
    return rule.neighbours, rule.total


def closed(*lengths):
    return jm.Box(*((jm.Reflecting(0), jm.Reflecting(length)) for length in lengths))


@pytest.mark.parametrize(
    ("sde", "domain"),
    [
        (jm.SDE(jm.Stable(1.3, 0.5), np.sin, amplitude=lambda x: 1 + x), closed(2)),
        (jm.SDE(jm.Isotropic(0.8, 0.5), (0.3, -1)), closed(1, 3)),
    ],
)
def test_between_reflecting_walls_no_path_is_lost_and_the_transpose_is_right(sde, domain):
    operator = operator_of(sde, domain, jm.Toeplitz(8, extrapolate=False))
    u, v = np.random.default_rng(0).normal(size=(2, *operator.weights.shape))
    products = jax.jit(lambda matrix: (matrix(1 + 0 * u), matrix(u), matrix(v, True)))
    lost, forward, backward = products(operator.system(0.0).matrix)
    assert_allclose(lost, 0, atol=1e-11 * abs(forward).max())
    assert_allclose((v * forward).sum(), (backward * u).sum(), 1e-11)
