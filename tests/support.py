"""Reference cases and closed forms that several test files use."""

import json
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from scipy.special import gamma

import jaxmet as jm
from jaxmet.cli.formula import parse
from jaxmet.model.checks import Checks
from jaxmet.model.problem import checked_problem
from jaxmet.solver.pipeline import finest_posed

UNIT = jm.Interval(-1, 1)
SQUARE = jm.Box((-1, 1), (-1, 1))
RIGHT = jm.Interval(1, np.inf)
OFF = jm.TemperedStable(1.5, kappa=0)
GRADED, TOEPLITZ = jm.Graded(257), jm.Toeplitz(4096)


def cases(*names):
    folder = Path(__file__).with_name("data")
    return [
        case
        for name in names
        for case in json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))["cases"]
    ]


INTERVAL_CASES = cases("interval_constant_drift", "interval_variable_drift")


def drift_of(case):
    formula = parse("drift", case["drift"], ("x", "y"))
    return lambda *x: formula(**dict(zip("xy", x)))


def interval_problem(case, **changes):
    sde = jm.SDE(
        jm.TemperedStable(**{**case["noise"], **changes}), drift_of(case), case["diffusion"]
    )
    return sde, jm.Interval(*case["interval"])


def operator_of(sde, domain, method):
    return finest_posed(checked_problem(sde, domain, Checks()), method).operator


def stable(alpha, lam=0.0, kappa=1.0, **options):
    return jm.TemperedStable(alpha, lam, kappa, normalization="stable", **options)


def getoor(alpha, r, dim=1, radius=1.0):
    """The exit time from a ball for the generator −(−Δ)^(α/2)."""
    scale = gamma(dim / 2) / (2**alpha * gamma(1 + alpha / 2) * gamma((dim + alpha) / 2))
    return scale * (radius**2 - r**2) ** (alpha / 2)


def middle(domain, count=181):
    """The points that `error` speaks for."""
    return domain.a + (domain.b - domain.a) * np.linspace(0.05, 0.95, count)


def true_error(solution, exact, *points):
    return float(abs(solution(*points) - exact).max() / abs(solution.u).max())


@contextmanager
def counting_compilations():
    compiled = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    seen = []
    try:
        yield seen
    finally:  # also when the body raises, as it does under pytest.raises
        seen.extend(compiled)


def central_difference(function, point, step=1e-4):
    point = np.array(point, float)
    return np.array(
        [
            (function(point + d) - function(point - d)) / (2 * step)
            for d in step * np.eye(len(point))
        ]
    )
