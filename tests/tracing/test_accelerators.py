"""The branches that only a GPU takes, run here on the CPU."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmet.linalg.arnoldi import slowest
from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem
from jaxmet.linalg.lu import Rates, dense_system
from jaxmet.simulation.paths import lanes_on

host_waits = runpy.run_path(Path(__file__).parents[2] / "benchmarks/host_waits.py")["host_waits"]
SIZE = 40
RANDOM = np.random.default_rng(0)


def by_gmres(matrix, b, fixed_steps):
    identity = Rates(np.zeros((SIZE, SIZE)), np.ones(SIZE))
    gmres = Gmres(identity, 1e-10, SIZE, fixed_steps)
    system = LinearSystem(Rates(-matrix, matrix.sum(1)), gmres, 0.0)
    waits, (x, residual) = host_waits(system.solve, b)
    assert residual < 1e-10
    assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-8)
    return waits


@pytest.mark.parametrize("spread", [0, 0.02, 0.02j])
def test_gmres_that_ends_within_its_opening_waits_once(spread):
    matrix = 2 * np.eye(SIZE) + spread * RANDOM.normal(size=(SIZE, SIZE))
    assert by_gmres(matrix, (1 + spread) * RANDOM.normal(size=SIZE), fixed_steps=12) == 1


def test_gmres_goes_on_where_its_opening_falls_short():
    matrix = np.eye(SIZE) + 0.03 * RANDOM.normal(size=(SIZE, SIZE))
    assert by_gmres(matrix, RANDOM.normal(size=SIZE), fixed_steps=3) > 1


def test_arnoldi_in_rounds_finds_the_same_eigenvalues():
    rates = np.eye(SIZE, k=1) + np.eye(SIZE, k=-1)

    def eigenvalues(shift):
        system = dense_system(rates, 2 - rates.sum(1) + shift)
        return slowest(system, shift, jax.numpy.cos(np.arange(SIZE) ** 2.0)[None], 3).values[:3]

    _, (found,) = host_waits(eigenvalues, np.array(0.01))
    assert_allclose(found, 2 - 2 * np.cos(np.pi * np.arange(1, 4) / (SIZE + 1)), 1e-10)


def test_lanes_follow_the_device():
    small, large = (SimpleNamespace(platform="gpu", core_count=count) for count in (40, 132))
    assert lanes_on(jax.devices("cpu")[0]) < lanes_on(small) < lanes_on(large)
