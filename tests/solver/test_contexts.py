"""Solves, gradients, paths and sweeps under the JAX settings that a caller may have chosen."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import UNIT, central_difference, leave_stages_unoptimised, stable

import jaxmet as jm
from jaxmet.tracing.executables import Layout
from jaxmet.tracing.resources import quick_options

GRADED, TOEPLITZ = jm.Graded(65), jm.Toeplitz(256)


def exit_time(alpha, pull, method):
    sde = jm.SDE(stable(alpha, 0.5), lambda x: -pull * jnp.tanh(x))
    return jm.mean_exit_time(sde, UNIT, method=method)(0.1)


def on_two_devices():
    """The pull is shared, so its gradient is a sum over the devices."""
    leave_stages_unoptimised()
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("points",)), jax.sharding.PartitionSpec
    alphas, split = np.array([1.2, 1.6]), spec("points")

    def mapped(function):
        one = lambda alpha, shared: function(alpha[0], shared)[None]
        return jax.shard_map(one, mesh=mesh, in_specs=(split, spec()), out_specs=split)

    for method in (GRADED, jm.Toeplitz(256, extrapolate=False)):
        solve = lambda alpha, pull, method=method: exit_time(alpha, pull, method)
        total = jax.value_and_grad(lambda *both, solve=solve: mapped(solve)(*both).sum(), (0, 1))
        value, slopes = jax.jit(total)(alphas, 0.8)
        plain = lambda p, solve=solve: solve(p[0], p[2]) + solve(p[1], p[2])
        assert_allclose(value, plain([*alphas, 0.8]), 1e-8)
        assert_allclose(np.append(*slopes), central_difference(plain, [*alphas, 0.8]), 1e-5)

    def simulated(alpha, pull):
        sde = jm.SDE(stable(1.5, 0.5), lambda x: -alpha * pull * jnp.tanh(x))
        return jm.simulate(sde, UNIT, 0.1, key=jax.random.key(0), paths=1000).mean

    expected = [exit_time(1.5, alpha * 0.8, GRADED) for alpha in alphas]
    assert_allclose(jax.jit(mapped(simulated))(alphas, 0.8), expected, 0.12)

    used = []
    real = Layout.fetched

    def noting(layout, arrays):
        used.extend(array.devices() for array in arrays)
        return real(layout, arrays)

    Layout.fetched = noting
    with jax.default_device(jax.devices()[1]):
        assert_allclose(jm.sweep(lambda a: 2 * a, a=[1, 2, 3]), [2, 4, 6])
    assert set().union(*used) == {jax.devices()[1]}
    with (getattr(jax, "set_mesh", None) or jax.sharding.use_mesh)(jax.make_mesh((2,), ("mine",))):
        data = jm.sweep(lambda alpha: exit_time(alpha, 0.8, GRADED), alpha=alphas)
    assert_allclose(data, [exit_time(alpha, 0.8, GRADED) for alpha in alphas], 1e-8)


@pytest.mark.quick
def test_shard_map_a_default_device_and_a_mesh():
    here = Path(__file__).parent
    program = f"import sys; sys.path[:0] = {[str(here), str(here.parent)]}; import test_contexts"
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-W", "error", "-c", f"{program}; test_contexts.on_two_devices()"]
    subprocess.run(command, env=environment, check=True)


@pytest.mark.parametrize("method", [GRADED, TOEPLITZ])
def test_rank_promotion_may_be_forbidden(method):
    solve = lambda alpha: exit_time(alpha, 0.8, method)
    with jax.numpy_rank_promotion("raise"):
        slope = jax.grad(jax.jit(solve))(1.5)
        survival = jm.survival_probability(jm.SDE(stable(1.5)), UNIT, [0.0, 1.0], method=method)
        assert_allclose(survival.integral(jnp.cos)[0], 2 * np.sin(1), 1e-3)
    assert_allclose(slope, central_difference(lambda p: solve(p[0]), [1.5]), 1e-5)


@pytest.mark.quick
def test_an_unknown_compiler_option_takes_no_other_with_it():
    assert quick_options(optimised=False, is_alone=True)["xla_backend_optimization_level"] == "0"
