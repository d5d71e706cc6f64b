"""What holds for every system, on seeded ones. They all run on one size of each grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import GRADED, TOEPLITZ, stable

import jaxmet as jm

SHARES = np.array([0.1, 0.45, 0.8])
KINDS = {  # the method, the kind of the left end, the right end over the left, and the accuracy
    "graded": (GRADED, float, 1, 1e-8),
    "toeplitz": (TOEPLITZ, float, 1, 1e-7),
    "reflecting": (GRADED, jm.Reflecting, 1, 1e-8),
    "half-line": (None, float, np.inf, 1e-7),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
seeds = pytest.mark.parametrize("seed", range(3))


def problem(seed, kind, length=1.0, time=1.0, origin=0.0):
    """The system, the domain and three points, in units of length and time.

    A negative length gives the mirror image.
    """
    random, (_, left, right, _) = np.random.default_rng(seed), KINDS[kind]
    alpha, beta, push, pull, spread = random.uniform([0.4, -1, -1, 0.5, 0], [1.9, 1, 1, 2, 0.3])
    lams = random.uniform(0.1, 3, 2)[:: int(np.sign(length))]
    noise = stable(alpha, lams[0], 1 / time, beta=beta * np.sign(length), lam_left=lams[1])

    def drift(x):
        return length / time * (push - pull * (x - origin) / length)

    sde = jm.SDE(noise, drift, seed % 2 * spread * length**2 / time, abs(length))
    ends = [left(origin - length), origin + length * right][:: int(np.sign(length))]
    return sde, jm.Interval(*ends), origin + length * (2 * SHARES - 1)


def mean_time(seed, kind, **units):
    sde, domain, x = problem(seed, kind, **units)
    return jm.mean_exit_time(sde, domain, method=KINDS[kind][0])(x)


@each_kind
@seeds
def test_mirror_images_units_and_origins_keep_the_digits(seed, kind):
    usual = mean_time(seed, kind)
    for length, time, origin in ((-1, 1, 0), (1e-9, 1e6, 0), (-3e4, 1e-3, 2e5)):
        found = mean_time(seed, kind, length=length, time=time, origin=origin)
        assert_allclose(found, time * usual, KINDS[kind][-1])


@each_kind
@seeds
def test_the_sides_sum_to_one(seed, kind):
    sde, domain, x = problem(seed, kind)
    parts = [(-np.inf, -1.5), (-1.5, -1), (1, 1.2), (1.2, np.inf)][
        : 2 if kind == "half-line" else 4
    ]
    asked = {"sde": sde, "domain": domain, "method": KINDS[kind][0]}
    chances = [jm.escape_probability(**asked, target=jm.Interval(*ends))(x) for ends in parts]
    assert np.min(chances) >= 0
    assert_allclose(np.sum(chances, 0), 1, KINDS[kind][-1])


@pytest.mark.parametrize("kind", ["graded", "reflecting"])
@seeds
def test_the_survival_integrates_to_the_mean_time(seed, kind):
    """By the trapezoid rule in log t, from where S = 1 to where it has died away."""
    (sde, domain, x), mean = problem(seed, kind), mean_time(seed, kind)
    times, step = np.linspace(-17, np.log(40 * mean.max()), 241, retstep=True)
    survival = jm.survival_probability(sde, domain, np.exp(times), method=GRADED)(x)
    assert_allclose(step * np.exp(times) @ survival, mean, 1e-6)
