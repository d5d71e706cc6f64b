"""What the programs of both methods contain, and when they compile."""

import re

import jax
import numpy as np
import pytest
from jax import export
from support import (
    GRADED,
    SQUARE,
    TOEPLITZ,
    UNIT,
    counting_compilations,
    stable,
)

import jaxmet as jm

# α, λ, κ, β, d, the right end, the point, and a number that the drift closes over
POINT = np.array([1.3, 0.4, 0.8, 0.3, 0.05, 1.2, 0.31, 0.7])
METHODS = [TOEPLITZ, GRADED]
TINY = 24  # in the plane, for programs that are lowered but never run
pytestmark = pytest.mark.parametrize("method", METHODS, ids=["toeplitz", "graded"])


def solution_at(p, method):
    sde = jm.SDE(stable(p[0], p[1], p[2], beta=p[3]), lambda x: 0.1 - p[7] * x, p[4])
    return jm.mean_exit_time(sde, jm.Interval(-1, p[5]), method=method)


def value(method):
    return lambda p: solution_at(p, method)(p[6])


def test_new_numbers_and_functions_compile_nothing(method):
    def centre(alpha, lam, drift, end, x):
        return jm.mean_exit_time(
            jm.SDE(stable(alpha, lam), drift), jm.Interval(-1, end), method=method
        )(x)

    centre(1.5, 0.1, lambda x: -x, 1.0, 0.0)
    with counting_compilations() as later:
        centre(1, 0, lambda x: -(x**3), 2, 0)
        centre(np.float32(1.2), np.int64(1), None, 1.5, 0.3)
        centre(1.7, 0.2, 1, 1, np.float64(0.1))
    assert not later


@pytest.mark.thorough
def test_an_unused_error_estimate_costs_nothing(method):
    def factorisations(read):
        return (
            jax.jit(lambda p: read(solution_at(p, method)))
            .lower(POINT)
            .as_text()
            .count("@lapack_dgetrf")
        )

    assert factorisations(lambda s: s(0.0)) == 1 < factorisations(lambda s: s.error)


@pytest.mark.thorough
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


@pytest.mark.thorough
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
