"""Values outside the domain, and the right-hand side that they give.

Beyond each wall, φ is written as its value at the wall, plus steps, plus a remainder. A step costs one exact tail
of the jump measure, and the remainder a quadrature against its density.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmet.model.pytree import pytree
from jaxmet.questions.protocol import WalledOperator
from jaxmet.special.tails import density, tail


@pytree
@dataclass(frozen=True)
class Beyond:
    """φ beyond one wall. Offsets are in widths of the domain; values end in the other axes' nodes."""

    at_wall: Any
    steps: tuple[Any, Any] | None = None  # offsets, and the rise of φ at each
    remainder: tuple[Any, Any] | None = None  # offsets, and weight times (φ − at_wall) at each
    extremes: Any = None  # the least and the largest value of a function φ


Walls = tuple[tuple[Beyond, Beyond], ...]  # for each axis: right, left


def padded_walls(walls: Walls, shape: tuple[int, ...]) -> Array:
    """Zero on the nodes. An edge or corner takes the mean of the walls that meet there."""
    total = count = jnp.zeros([n + 2 for n in shape])
    for axis, sides in enumerate(walls):
        for end, side in zip((-1, 0), sides):
            face = jnp.broadcast_to(side.at_wall, shape[:axis] + shape[axis + 1 :])
            place = (slice(None),) * axis + (end,)
            total = total.at[place].add(jnp.pad(face, 1, mode="edge") if face.ndim else face)
            count = count.at[place].add(1)
    return total / jnp.maximum(count, 1)


def inflow(walls: Walls, padded: Array, operator: WalledOperator) -> Array:
    """L applied to φ extended by zero into the domain."""
    total = operator.from_walls(padded)
    for axis, sides in enumerate(walls):
        for side, beyond in enumerate(sides):
            for kernel, terms in ((tail, beyond.steps), (density, beyond.remainder)):
                if terms is not None:
                    total += operator.beyond_wall(axis, side, kernel, *terms)
    return total
