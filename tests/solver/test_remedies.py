"""Whatever a refusal recommends takes that very problem."""

import re
from itertools import product

import numpy as np
import pytest
from support import SQUARE, UNIT, stable

import jaxmet as jm
from jaxmet.solver import answer

DISK = jm.Region(lambda x, y: x**2 + y**2 < 1, SQUARE)
DOMAINS = {
    "interval": (UNIT, 1),
    "half-line": (jm.Interval(-1, np.inf), 1),
    "square": (SQUARE, 2),
    "strip": (jm.Box((-1, 1), (-np.inf, np.inf)), 2),
    "reflecting square": (jm.Box((jm.Reflecting(-1), 1), (-1, 1)), 2),
    "region": (DISK, 2),
    "reflecting region": (jm.Region(DISK.inside, [(jm.Reflecting(0), 1), (-1, 1)]), 2),
    "disk": (jm.Ball(), 2),
    "cube": (jm.Box(*[(-1, 1)] * 3), 3),
    "ball": (jm.Ball(1, 3), 3),
}
METHODS = None, jm.Toeplitz(), jm.Toeplitz(as_printed=True), jm.Graded()


class Accepted(Exception):
    pass


def systems(dim):
    noises = jm.Isotropic(1.5, 1.0), jm.Independent(*[stable(1.5, 1.0, beta=0.5)] * dim)
    amplitudes = (
        None,
        lambda *x: 1 + sum(own**2 for own in x) ** 0.5 / 9,
        lambda *x: 2 + x[0] / (1 + abs(x[0])),
    )
    for noise, drift, amplitude in product(noises, (None, (0.5,) * dim), amplitudes):
        yield jm.SDE(noise, drift, amplitude=amplitude)


@pytest.mark.parametrize(("domain", "dim"), DOMAINS.values(), ids=DOMAINS)
def test_a_named_method_accepts_the_problem(domain, dim, monkeypatch):
    def accept(*arguments):
        raise Accepted

    def refusal(sde, method):
        with pytest.raises((Accepted, ValueError)) as caught:
            jm.mean_exit_time(sde, domain, method=method)
        return None if caught.type is Accepted else str(caught.value)

    monkeypatch.setattr(answer, "solve_with", accept)
    for sde, method in product(systems(dim), METHODS):
        if message := refusal(sde, method):
            named = re.search(r"Use method=(\w+)\(\)", message)
            if named:
                assert refusal(sde, getattr(jm, named[1])()) is None, message
            else:
                assert "simulate" in message and refusal(sde, None), message
