"""Each mistake gets its own message, before anything is compiled."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from support import RIGHT, SQUARE, UNIT, counting_compilations

import jaxmet as jm

NOISE = jm.TemperedStable(1.5, 0.1)
SDE, PLANAR, ISOTROPIC = jm.SDE(NOISE), jm.Independent(NOISE, NOISE), jm.Isotropic(1.5, 0.1)
DISK = jm.Ball()


@pytest.mark.parametrize("method", [jm.Toeplitz(), jm.Graded()], ids=["toeplitz", "graded"])
@pytest.mark.parametrize(
    ("sde", "domain", "message"),
    [
        (jm.SDE(jm.TemperedStable(2.1)), UNIT, "alpha must be strictly between 0 and 2.*alpha=2.1"),
        (jm.SDE(jm.TemperedStable(2, normalization="unit")), UNIT, "Brownian limit, needs"),
        (jm.SDE(jm.CGMY(1, 1, 1, 2)), UNIT, "Y=2"),
        (jm.SDE(None), UNIT, "no noise and no drift"),
        (jm.SDE(jm.TemperedStable(0)), UNIT, "alpha must be strictly between"),
        (jm.SDE(jm.TemperedStable(np.nan)), UNIT, "alpha=nan"),
        (jm.SDE(jm.TemperedStable(1)), UNIT, 'normalization="stable"'),
        (jm.SDE(jm.TemperedStable([0.5, 1.5])), UNIT, "one number.*sweep"),
        (jm.SDE(jm.TemperedStable("0.5")), UNIT, "alpha must be real"),
        (jm.SDE(jm.TemperedStable(0.5, -1)), UNIT, "lam=-1"),
        (jm.SDE(jm.TemperedStable(0.5, np.inf)), UNIT, "lam=inf"),
        (jm.SDE(jm.TemperedStable(0.5, lam_left=-2)), UNIT, "lam_left=-2"),
        (jm.SDE(jm.TemperedStable(0.5, kappa=-1)), UNIT, "kappa=-1"),
        (jm.SDE(jm.TemperedStable(0.5, beta=1.5)), UNIT, "beta=1.5"),
        (jm.SDE(jm.TemperedStable(0.5, normalization="S1")), UNIT, "normalization must be one of"),
        (jm.SDE(jm.Stable(0.5, scale=0)), UNIT, "scale=0"),
        (jm.SDE(jm.CGMY(1, 0, 1, 0.5)), UNIT, "no mean to remove"),
        (jm.SDE(jm.TemperedStable(0.5, kappa=0)), UNIT, "no noise and no drift"),
        (jm.SDE(NOISE, diffusion=-1), UNIT, "diffusion=-1"),
        (
            jm.SDE(NOISE, diffusion=lambda x: x),
            UNIT,
            r"diffusion must be at least 0; got -\S+ at \(",
        ),
        (jm.SDE(NOISE, np.sqrt), UNIT, "drift must be finite"),
        (jm.SDE(NOISE, lambda x: x[:3]), UNIT, "drift.*shape"),
        (jm.SDE(NOISE, lambda x: 1j * x), UNIT, "drift must be real"),
        (jm.SDE(NOISE, lambda x: None), UNIT, "drift must be real"),
        (jm.SDE(NOISE, "-x"), UNIT, "drift must be real"),
        (jm.SDE(NOISE, lambda x: x + "1"), UNIT, "drift must work elementwise"),
        (SDE, jm.Interval(-1, abs), "end b must be a real number, not a function"),
        (jm.SDE(NOISE, amplitude=0), UNIT, "amplitude must be above 0"),
        (SDE, jm.Interval(1, 1), "a < b"),
        (SDE, jm.Interval(0, np.nan), "finite"),
        (SDE, (-1, 1), "domain must be an Interval"),
        (NOISE, UNIT, "sde must be an SDE"),
        (SDE, SQUARE, r"Independent\(noise, noise\) or Isotropic"),
        (jm.SDE(PLANAR), UNIT, "noise for 2 axes"),
        (jm.SDE(PLANAR), jm.Box(-1, 1), "Each side of a Box is a pair"),
        (jm.SDE(PLANAR, lambda x, y: -x), SQUARE, "2 component.*got 1"),
        (jm.SDE(PLANAR, lambda x, y: (x, y, x)), SQUARE, "2 component.*got 3"),
        (jm.SDE(PLANAR, lambda x: -x), SQUARE, "write lambda x, y"),
        (jm.SDE(PLANAR, diffusion=[[1, 2], [2, 1]]), SQUARE, "indefinite"),
        (jm.SDE(PLANAR, diffusion=np.array([[1, 0.5], [0, 1]])), SQUARE, "symmetric"),
        (jm.SDE(PLANAR, diffusion=np.eye(3)), SQUARE, "2×2 matrix"),
        (jm.SDE(ISOTROPIC), jm.Ball(-1), "radius=-1"),
        (jm.SDE(ISOTROPIC, amplitude=(1, 2)), DISK, "one amplitude"),
    ],
)
def test_bad_systems(sde, domain, message, method):
    with counting_compilations() as compiled, pytest.raises(ValueError, match=message):
        jm.mean_exit_time(sde, domain, method=method)
    assert not compiled


@pytest.mark.parametrize(
    ("sde", "domain", "method", "message"),
    [
        (SDE, UNIT, jm.Toeplitz(10**12), "from 4 to 4194304"),
        (SDE, UNIT, jm.Toeplitz(3), "from 4 to"),
        (SDE, UNIT, jm.Toeplitz(10.5), "whole number"),
        (SDE, UNIT, jm.Graded(10**6), "from 9 to 4097"),
        (SDE, UNIT, "graded", "method must be"),
        (SDE, UNIT, jm.Graded(foci=[0.1]), r"\(position, width\) pairs"),
        (SDE, UNIT, jm.Graded(foci=[(0, 0)]), "width"),
        (SDE, UNIT, jm.Graded(foci=[(3, 0.1)]), "lie in the domain"),
        (jm.SDE(PLANAR), SQUARE, jm.Toeplitz(10**5), "in 2D"),
        (SDE, jm.Interval(0, np.inf), jm.Toeplitz(), "Use method=Graded"),
        (jm.SDE(jm.Stable(1.5, 1)), UNIT, jm.Toeplitz(as_printed=True), "symmetric noise"),
        (jm.SDE(ISOTROPIC), DISK, jm.Toeplitz(as_printed=True), "no lattice scheme"),
        (jm.SDE(ISOTROPIC), jm.Ball(1, 3), jm.Toeplitz(), "Use method=Graded"),
        (jm.SDE(ISOTROPIC), jm.Box((0, 1), (0, 100)), jm.Toeplitz(), "16 times.*Use method=Graded"),
        (jm.SDE(ISOTROPIC), jm.Region(np.less, SQUARE), jm.Graded(), "Use method=Toeplitz"),
        (jm.SDE(PLANAR), DISK, jm.Graded(), "Use method=Toeplitz"),
        (jm.SDE(ISOTROPIC, lambda x, y: (y, -x)), DISK, jm.Graded(), "Radial"),
        (jm.SDE(ISOTROPIC, diffusion=lambda x, y: 1 + x), DISK, jm.Graded(), "r alone"),
        (jm.SDE(ISOTROPIC, diffusion=[[1, 0], [0, 2]]), DISK, jm.Graded(), "scalar diffusion"),
        (jm.SDE(ISOTROPIC), jm.Region(lambda x, y: x > 5, SQUARE), None, "region is empty"),
        (jm.SDE(ISOTROPIC), jm.Region(lambda x, y: 1 - x, SQUARE), None, "boolean"),
    ],
)
def test_what_a_method_cannot_do(sde, domain, method, message):
    with pytest.raises(ValueError, match=message):
        jm.mean_exit_time(sde, domain, method=method)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jm.escape_probability(SDE, UNIT, jm.Interval(0.5, 2)), "overlaps"),
        (lambda: jm.escape_probability(SDE, UNIT, []), "target must be"),
        (lambda: jm.escape_probability(SDE, UNIT, jm.Interval(3, 2)), "target's ends"),
        (lambda: jm.escape_probability(jm.SDE(PLANAR), SQUARE, RIGHT), "1 side"),
        (lambda: jm.escape_probability(jm.SDE(ISOTROPIC), DISK, SQUARE), "overlaps"),
        (lambda: jm.solve(jm.SDE(ISOTROPIC), jm.Ball(1, 3), exterior=np.exp), "only a number"),
        (lambda: jm.solve(SDE, UNIT, exterior=np.log), "exterior must be finite"),
        (lambda: jm.solve(SDE, UNIT, killing=-1), "killing=-1"),
        (lambda: jm.solve(SDE, UNIT, source=np.ones(5)), "source.*shape"),
        (lambda: jm.exit_time_moment(SDE, UNIT, 1.5), "k must be"),
        (
            lambda: jm.survival_probability(SDE, UNIT, [1, -1]),
            "times must be finite and at least 0",
        ),
        (lambda: jm.survival_probability(SDE, UNIT, []), "times must be a number or a list"),
        (lambda: jm.survival_probability(SDE, UNIT, [1e-30, 1]), "span"),
        (lambda: jm.mean_exit_time(SDE, UNIT, tol=0), "tol must be"),
        (lambda: jax.jit(lambda tol: jm.mean_exit_time(SDE, UNIT, tol=tol).u)(1e-6), "concrete"),
        (
            lambda: jax.grad(lambda a: jm.mean_exit_time(jm.SDE(jm.Stable(a)), UNIT)(0))(2.5),
            "alpha=2.5",
        ),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    "region",
    [
        lambda r: jm.Region(lambda x, y: x**2 + y**2 < r**2, SQUARE),
        lambda r: jm.Region(lambda x, y: x + y < 0.5, jm.Box((-1, r), (-1, 1))),
    ],
)
def test_a_mask_gives_no_silent_zero(region, wrap):
    with pytest.raises(ValueError, match="mask has no derivative"):
        jax.grad(
            wrap(
                lambda r: jm.mean_exit_time(jm.SDE(ISOTROPIC), region(r), method=jm.Toeplitz(8))(
                    0, 0
                )
            )
        )(0.8)


def test_import_is_light_and_float32_is_refused():
    program = """
import sys, jax, jaxmet as jm
assert not jax.config.jax_enable_x64 and not {"matplotlib", "xarray", "mpmath"} & set(sys.modules)
jm.mean_exit_time(jm.SDE(jm.Stable(1.5)), jm.Interval(-1, 1))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr.splitlines()[-1]
