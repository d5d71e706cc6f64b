"""Loops that stop by themselves, but ask only now and then: a GPU's host waits at each test."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def while_in_rounds(
    goes_on: Callable[[State], Array], step: Callable[[State], State], state: State, steps: int
) -> State:
    """Return what `lax.while_loop` does. The last round's spare steps are computed and dropped."""

    def step_if_needed(_: Array, now: State) -> State:
        return jax.tree.map(partial(jnp.where, goes_on(now)), step(now), now)

    one_round = partial(lax.fori_loop, 0, steps, step_if_needed) if steps > 1 else step
    return lax.while_loop(goes_on, one_round, state)
