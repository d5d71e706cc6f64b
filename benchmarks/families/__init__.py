"""Families of problems whose answers are known, for `accuracy.py` and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmet as jm

UNIT, SQUARE = jm.Interval(-1, 1), jm.Box((-1, 1), (-1, 1))
LINE, HALF_LINE = jm.Interval(-np.inf, np.inf), jm.Interval(0, np.inf)
BOTH = None, jm.Toeplitz()  # the default call, and the uniform scheme
FINE = jm.Graded(1025)
COVERED = np.linspace(-0.9, 0.9, 19)  # the part of (−1, 1) that `error` speaks for


class Reading(NamedTuple):
    """The values to compare, and what the solution says of them."""

    values: Any
    error: Any = np.nan  # a derivative has no estimate
    size: Any = 0.0  # what `error` is relative to, if that exceeds the values


class Case(NamedTuple):
    """One problem. Its numbers may be traced, so that it also runs under `vmap`."""

    ask: Callable[..., Reading]  # takes the numbers by name, and `method`
    numbers: dict[str, Any]
    truth: Any  # the values, or the `Graded` grid that gives them
    good_to: float = 0.0


class Family(NamedTuple):
    cases: Callable[[], list[Case]]
    methods: tuple[Any, ...] = (None,)


def read(solution: jm.Solution, *points: Any) -> Reading:
    """Read a solution on a bounded domain."""
    return Reading(solution(*points), solution.error, jnp.abs(solution.u).max())


def read_unbounded(solution: jm.Solution, *points: Any) -> Reading:
    """Read one that may grow without bound, beside the largest of these values."""
    return Reading(solution(*points), solution.error)


def seeded(
    ask: Callable[..., Reading],
    draw: Callable[[np.random.Generator], dict[str, Any]],
    truth: Any,
    count: int,
    methods: tuple[Any, ...] = (None,),
) -> Family:
    """Return so many drawn cases. The truth is a function of their numbers, or a fine grid."""

    def cases() -> list[Case]:
        drawn = (draw(np.random.default_rng(seed)) for seed in range(count))
        return [Case(ask, x, truth(**x) if callable(truth) else truth) for x in drawn]

    return Family(cases, methods)
