"""What passes between a sweep and the solves inside its function, whatever lies between them.

Inwards goes the effort, which questions read while they are traced. Outwards goes each solve's
status, on a named identity in the traced program, where `sweeps/harvest.py` finds it.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxmet.special.arrays import Numbers

MARK = "jaxmet status "
_effort: ContextVar[int | None] = ContextVar("effort", default=None)
_jit_key = jax.make_user_context() if hasattr(jax, "make_user_context") else None


class Outcome(IntEnum):
    SOLVED = 0
    TOO_COARSE = 1  # for `tol`
    ROUNDING = 2  # keeps it from `tol`
    IMPOSSIBLE = 3  # values outside their limits
    UNSOLVED = 4  # the linear solve failed
    DIVERGES = 5
    INVALID = 6  # and upwards: the number of the check that failed is added


class Status(NamedTuple):
    """Of one solve at one point."""

    outcome: Numbers
    error: Numbers
    alphas: Numbers  # under the tempered normalization


class About(NamedTuple):
    """What is the same at every point."""

    name: str
    tol: float | None
    grid: str
    can_refine: bool
    may_be_endless: bool
    checks: Sequence[str]  # the message of each traced check


def effort() -> int | None:
    """How many times a sweep has tried this point before; None outside a sweep."""
    return _effort.get()


@contextmanager
def with_effort(level: int) -> Iterator[None]:
    """A user's own `jit` must trace again for each effort."""
    token = _effort.set(level)
    try:
        if _jit_key is not None:
            with _jit_key(level):
                yield
        else:
            jax.clear_caches()
            yield
    finally:
        _effort.reset(token)
        if _jit_key is None:
            jax.clear_caches()


def announce(status: Status, about: About) -> Array:
    """The outcome. An answer that uses it keeps the mark alive through `grad`."""
    packed = jnp.concatenate([jnp.stack([status.outcome, status.error]), status.alphas])
    return checkpoint_name(packed, MARK + json.dumps(about))[0]


def read_about(name: str) -> About:
    return About(*json.loads(name.removeprefix(MARK)))


def read_status(packed: Numbers) -> Status:
    return Status(packed[..., 0], packed[..., 1], packed[..., 2:])
