"""Problems on unbounded domains with closed forms, whose features lie 1 to 1000 scales out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxmet as jm
from families import HALF_LINE, LINE, Family, Reading, read_unbounded, seeded

OFFSETS = np.array([-4, -2, -1, -0.4, 0, 0.3, 1, 1.7, 3.5])  # of the points, in scales


class Numbers(NamedTuple):
    scale: Any  # the noise's spread in the time, or its balance with the drift
    time: Any
    place: Any  # of the feature
    half_width: Any  # of a band
    speed: Any  # in scales over the time, from −1 to 1


class Kind(NamedTuple):
    solve: Callable[..., jm.Solution]  # of a case, and `method` or `tol`
    points: Callable[[Numbers], Any]
    exact: Callable[[Numbers, np.ndarray], np.ndarray]


def random_numbers(random: np.random.Generator) -> Numbers:
    scale, time = 10 ** random.uniform(-3, 3), 10 ** random.uniform(-2, 2)
    half_width = scale * 10 ** random.uniform(-0.5, 0.7)
    place = scale * 10 ** random.uniform(0, 3) + half_width
    return Numbers(scale, time, place, half_width, random.uniform(-1, 1))


def _brownian(case: Numbers, speed: Any) -> jm.SDE:
    return jm.SDE(None, speed * case.scale / case.time, case.scale**2 / case.time)


def _band(case: Numbers) -> Callable[[Any], Any]:
    return lambda x: abs(x - case.place) < case.half_width


def _around(centre: Callable[[Numbers], Any]) -> Callable[[Numbers], Any]:
    return lambda case: centre(case) + case.scale * OFFSETS


def _on_half_line(case: Numbers) -> Any:
    near = case.place + case.scale * OFFSETS
    return jnp.concatenate([jnp.maximum(near, case.scale), case.place * np.array([0.5, 2])])


def _in_band(case: Numbers, x: np.ndarray, law: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    lower, upper = case.place - case.half_width, case.place + case.half_width
    return law((upper - x) / case.scale) - law((lower - x) / case.scale)


def _call(offset: np.ndarray) -> np.ndarray:
    """Return E (offset + Z)₊ for a standard normal Z."""
    return offset * ndtr(offset) + np.exp(-(offset**2) / 2) / np.sqrt(2 * np.pi)


def _option(case: Numbers, **options: Any) -> jm.Solution:
    variance = (0.3 + 0.25 * case.speed) ** 2 / case.time
    market = jm.SDE(None, lambda s: 0.05 / case.time * s, lambda s: variance * s**2)
    put = lambda s: jnp.maximum(case.place - s, 0)
    return jm.expectation(market, HALF_LINE, put, case.time, killing=0.05 / case.time, **options)


def _black_scholes(case: Numbers, s: np.ndarray) -> np.ndarray:
    spread = 0.3 + 0.25 * case.speed
    d = (np.log(s / case.place) + 0.05) / spread + spread / 2
    return case.place * np.exp(-0.05) * ndtr(spread - d) - s * ndtr(-d)


def _two_bumps(case: Numbers, x: Any, variance: Any) -> Any:
    bumps = (jnp.exp(-((x - centre) ** 2) / (2 * variance)) for centre in (0, case.place))
    return sum(bumps) / (2 * jnp.sqrt(2 * np.pi * variance))


def _slow_zone(case: Numbers, **options: Any) -> jm.Solution:
    drift = lambda x: jnp.where(_band(case)(x), -0.6 - 0.4 * case.speed**2, -2) * case.scale
    return jm.mean_exit_time(jm.SDE(None, drift, 2 * case.scale**2), HALF_LINE, **options)


def _slow_zone_time(case: Numbers, x: np.ndarray) -> np.ndarray:
    """In scales, u′ relaxes to 1/speed at the rate of the speed, from each piece's far side."""
    x, slow = x / case.scale, 0.6 + 0.4 * case.speed**2
    lower, upper = ((case.place + sign * case.half_width) / case.scale for sign in (-1, 1))
    slope, total = 0.5, np.maximum(x - upper, 0) / 2
    for start, end, speed in ((lower, upper, slow), (0, lower, 2)):
        reached, excess = np.clip(x, start, end), slope - 1 / speed
        layer = np.exp(speed * (reached - end)) - np.exp(speed * (start - end))
        total += (reached - start + excess * layer) / speed
        slope = 1 / speed + excess * np.exp(speed * (start - end))
    return total


def _laplace(offset: np.ndarray) -> np.ndarray:
    return 0.5 - np.sign(offset) * np.expm1(-abs(offset)) / 2


def _relaxing(case: Numbers, **options: Any) -> jm.Solution:
    variance = 2 * case.scale**2 / -np.expm1(-2) / case.time
    sde = jm.SDE(None, lambda x: -x / case.time, variance)
    return jm.expectation(sde, LINE, lambda x: x > case.place / 30, case.time, **options)


KINDS = {
    "a step, carried by a drift": Kind(
        lambda c, **o: jm.expectation(
            _brownian(c, 20 * c.speed), LINE, lambda x: x > c.place, c.time, **o
        ),
        _around(lambda c: c.place - 20 * c.speed * c.scale),
        lambda c, x: ndtr((x - c.place) / c.scale + 20 * c.speed),
    ),
    "a kink on the line": Kind(
        lambda c, **o: jm.expectation(
            _brownian(c, c.speed), LINE, lambda x: jnp.maximum(-c.place - x, 0), c.time, **o
        ),
        _around(lambda c: -c.place),
        lambda c, x: c.scale * _call((-c.place - x) / c.scale - c.speed),
    ),
    "a band before a wall": Kind(
        lambda c, **o: jm.expectation(_brownian(c, 0), HALF_LINE, _band(c), c.time, **o),
        _on_half_line,
        lambda c, x: _in_band(c, x, ndtr) - _in_band(c, -x, ndtr),
    ),
    "a band under Cauchy noise": Kind(
        lambda c, **o: jm.expectation(
            jm.SDE(jm.Stable(1, scale=c.scale / c.time)), LINE, _band(c), c.time, **o
        ),
        _around(lambda c: c.place),
        lambda c, x: _in_band(c, x, np.arctan) / np.pi,
    ),
    "a step under a linear drift": Kind(
        _relaxing,
        lambda c: np.e * (c.place / 30 + c.scale * OFFSETS),
        lambda c, x: ndtr((x / np.e - c.place / 30) / c.scale),
    ),
    "a Black–Scholes put": Kind(_option, lambda c: c.place * np.exp(OFFSETS / 8), _black_scholes),
    "a density from two bumps": Kind(
        lambda c, **o: jm.density(
            _brownian(c, 0), LINE, lambda x: _two_bumps(c, x, c.half_width**2), c.time, **o
        ),
        lambda c: jnp.concatenate([c.scale * OFFSETS, c.place + c.scale * OFFSETS]),
        lambda c, x: _two_bumps(c, x, c.half_width**2 + c.scale**2),
    ),
    "a band of source, with killing": Kind(
        lambda c, **o: jm.solve(_brownian(c, 0), LINE, source=_band(c), killing=0.5 / c.time, **o),
        _around(lambda c: c.place),
        lambda c, x: 2 * c.time * _in_band(c, x, _laplace),
    ),
    "a band of source, before a wall": Kind(
        lambda c, **o: jm.solve(
            _brownian(c, 0), HALF_LINE, source=_band(c), killing=0.5 / c.time, **o
        ),
        _on_half_line,
        lambda c, x: 2 * c.time * (_in_band(c, x, _laplace) - _in_band(c, -x, _laplace)),
    ),
    "a slow zone": Kind(_slow_zone, _on_half_line, _slow_zone_time),
}


def _family(kind: Kind) -> Family:
    def ask(method: Any, **numbers: Any) -> Reading:
        case = Numbers(**numbers)
        return read_unbounded(kind.solve(case, method=method), kind.points(case))

    def truth(**numbers: float) -> np.ndarray:
        return kind.exact(case := Numbers(**numbers), np.asarray(kind.points(case)))

    return seeded(ask, lambda random: random_numbers(random)._asdict(), truth, 12)


FAMILIES = {name: _family(kind) for name, kind in KINDS.items()}
