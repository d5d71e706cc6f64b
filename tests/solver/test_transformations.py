"""JAX's transformations, composed, for both methods, against a dense solve of the same matrix."""

import inspect
import re
from functools import cache, partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose
from support import SQUARE, UNIT, central_difference, counting_compilations, stable

import jaxmet as jm
from jaxmet.linalg.implicit import LinearSystem, Solved
from jaxmet.questions import steady

# α, λ, κ, β, d, the right end, the point, and a number that the drift closes over
POINT = np.array([1.3, 0.4, 0.8, 0.3, 0.05, 1.2, 0.31, 0.7])
METHODS = [jm.Toeplitz(300), jm.Graded(65)]  # at 300 cells, two grids share their coarsest level
TINY = 24  # in the plane, for programs that are lowered but never run
pytestmark = pytest.mark.parametrize("method", METHODS, ids=["toeplitz", "graded"])


def solution_at(p, method):
    sde = jm.SDE(stable(p[0], p[1], p[2], beta=p[3]), lambda x: 0.1 - p[7] * x, p[4])
    return jm.mean_exit_time(sde, jm.Interval(-1, p[5]), method=method)


def value(method):
    return lambda p: solution_at(p, method)(p[6])


def up_to_second_order(method):
    """Value, gradient and Hessian. Without an outer `jit`, two calls share most of their stages."""

    def gradient(p):
        both = jax.value_and_grad(value(method))(p)
        return both[1], both

    hessian, (u, slopes) = jax.jacfwd(gradient, has_aux=True)(POINT)
    return u, slopes, hessian


@cache
def dense(method):
    """The same with autodiff through `jnp.linalg.solve`."""

    def solve(system, b, guess=None):
        return Solved(jnp.linalg.solve(jax.jacfwd(system.matrix)(b), b), jnp.zeros(()))

    afresh = jax.jit(partial(inspect.unwrap(steady._solve)))  # so that no trace is reused

    with (
        mock.patch.object(LinearSystem, "solve", solve),
        mock.patch.object(steady, "_solve", afresh),
    ):
        return up_to_second_order(method)


@cache
def batched_gradient(method):
    return jax.jit(jax.vmap(jax.value_and_grad(lambda p, scale: scale * value(method)(p))))


def test_forward_mode(method):
    u, gradient, _ = dense(method)
    values, slopes = jax.jit(
        lambda batch: jax.vmap(
            lambda d: jax.jvp(jax.vmap(value(method)), (batch,), (d * jnp.ones_like(batch),))
        )(jnp.eye(8))
    )(np.array([POINT, POINT * 0.9]))
    assert_allclose(values[:, 0], u, rtol=1e-9)
    assert_allclose(slopes[:, 0], gradient, rtol=1e-7)


def test_reverse_mode_under_vmap_with_a_tiny_loss(method):
    _, gradients = batched_gradient(method)(np.array([POINT] * 3), np.array([1.0, 1e-12, 1e12]))
    assert_allclose(gradients, np.outer([1.0, 1e-12, 1e12], dense(method)[1]), rtol=1e-7)


def test_gradient_equals_finite_differences(method):
    def u(p):
        return batched_gradient(method)(np.array([p] * 3), np.ones(3))[0][0]

    assert_allclose(dense(method)[1], central_difference(u, POINT, 1e-5), rtol=1e-4)


def test_second_order(method):
    hessian = dense(method)[2]
    assert_allclose(up_to_second_order(method)[2], hessian, atol=1e-7 * abs(hessian).max())


@pytest.mark.parametrize(
    ("index", "bad"), [(0, 2.5), (0, np.nan), (1, -1), (4, -1), (5, -3), (7, np.nan)]
)
def test_a_bad_point_leaves_its_neighbours_alone(method, index, bad):
    batch = np.array([POINT] * 3)
    batch[1, index] = bad
    values, gradients = batched_gradient(method)(batch, np.ones(3))
    assert np.isnan(values[1]) and np.isnan(gradients[1]).all()
    assert_allclose(values[::2], dense(method)[0], rtol=1e-9)
    assert_allclose(gradients[::2], [dense(method)[1]] * 2, rtol=1e-7)


def test_bad_and_failed_points_leave_a_shared_gradient_alone(method):
    batch = np.array([POINT] * 3)
    batch[1, 0] = 2.5
    batch[2, [2, 4]] = 0  # no noise and an inward drift: nothing leaves

    def loss(shift):
        solutions = jax.vmap(lambda p: solution_at(p + shift, method))(batch)
        return jnp.nansum(solutions(POINT[6] + shift[6])), solutions

    gradient, solutions = jax.jit(jax.grad(loss, has_aux=True))(np.zeros(8))
    assert solutions.converged.tolist() == [True, False, False]
    assert np.isnan(solutions.u[1:]).all()
    assert_allclose(gradient, dense(method)[1], rtol=1e-7)
    assert "converged=1/3" in repr(solutions)


def test_slope_in_lam_at_zero(method):
    batch = np.array([POINT] * 3)
    batch[:, [0, 1, 3]] = [[0.5, 0, 0], [1.5, 0, 0], [1.5, 1e-12, 0]]
    _, gradients = batched_gradient(method)(batch, np.ones(3))
    assert gradients[0, 1] == np.inf
    assert np.isfinite(np.delete(gradients[0], 1)).all()
    assert_allclose(gradients[1], gradients[2], rtol=1e-4)


def test_new_numbers_and_functions_compile_nothing(method):
    def centre(alpha, lam, drift, end, x):
        return jm.mean_exit_time(
            jm.SDE(stable(alpha, lam), drift), jm.Interval(-1, end), method=method
        )(x)

    with counting_compilations() as first:
        centre(1.5, 0.1, lambda x: -x, 1.0, 0.0)
    with counting_compilations() as later:
        centre(1, 0, lambda x: -(x**3), 2, 0)
        centre(np.float32(1.2), np.int64(1), None, 1.5, 0.3)
        centre(1.7, 0.2, 1, 1, np.float64(0.1))
    assert first and not later


def test_an_unused_error_estimate_costs_nothing(method):
    def factorisations(read):
        return (
            jax.jit(lambda p: read(solution_at(p, method)))
            .lower(POINT)
            .as_text()
            .count("@lapack_dgetrf")
        )

    assert factorisations(lambda s: s(0.0)) == 1 < factorisations(lambda s: s.error)


def test_solves_and_gradients_export_for_cuda(method):
    def everything(p):
        small, sde = (
            type(method)(TINY),
            jm.SDE(jm.Independent(stable(p[0], p[1]), stable(p[0])), (0.1, 0.2)),
        )
        flat = jm.mean_exit_time(sde, SQUARE, method=small)(0, 0)
        disk = jm.mean_exit_time(jm.SDE(jm.Isotropic(p[0], p[1])), jm.Ball(p[5]), method=small)(
            0, 0
        )
        alive = jm.survival_probability(jm.SDE(stable(p[0])), UNIT, 1.0, method=method)(0)
        return value(method)(p) + flat + disk + alive

    exported = export.export(jax.jit(jax.value_and_grad(everything)), platforms=["cuda"])(POINT)
    targets = set(re.findall(r'custom_call @"?([\w.$]+)', exported.mlir_module()))
    assert any(name.startswith("cusolver_getrf") for name in targets)
    assert all(re.match("cu(solver|blas|sparse)?_", name) for name in targets), targets


def test_no_batched_lapack_call_on_a_cpu(method):
    """Two of those at once can block XLA's whole thread pool."""

    def everything(p):
        small, sde = type(method)(TINY), jm.SDE(jm.Independent(stable(p[0], p[1]), stable(p[0])))
        flat = jm.survival_probability(sde, SQUARE, 1.0, method=small)
        disk = jm.mean_exit_time(jm.SDE(jm.Isotropic(p[0], p[1])), jm.Ball(), method=small)
        return value(method)(p) + flat(0, 0) + flat.error + disk(0, 0)

    text = jax.jit(jax.vmap(jax.value_and_grad(everything))).lower(np.array([POINT] * 3)).as_text()
    calls = re.findall(r"custom_call @lapack_[dz](\w+?)_ffi.*?: \(tensor<([\dx]+)x[a-z]", text)
    assert len(calls) == text.count("custom_call @lapack") > 3
    assert all(shape.count("x") == (name != "gtsv") for name, shape in calls), calls
