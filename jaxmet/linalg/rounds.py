"""Loops that stop by themselves, but ask only now and then: a GPU's host waits at each test."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def one_round(
    goes_on: Callable[[State], Array], step: Callable[[State], State], steps: int, state: State
) -> State:
    """Take so many steps, and drop those that come after `goes_on` has ceased to hold."""

    def step_if_needed(_: Array, now: State) -> State:
        return jax.tree.map(partial(jnp.where, goes_on(now)), step(now), now)

    return lax.fori_loop(0, steps, step_if_needed, state)


def while_in_rounds(
    goes_on: Callable[[State], Array], step: Callable[[State], State], state: State, steps: int
) -> State:
    """Return what `lax.while_loop` does, with one test for so many steps."""
    body = partial(one_round, goes_on, step, steps) if steps > 1 else step
    return lax.while_loop(goes_on, body, state)
