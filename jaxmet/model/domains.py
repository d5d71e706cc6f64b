"""The open sets that a path leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmet.model.checks import Checks, is_finite, peek, real_number, whole_number
from jaxmet.model.pytree import pytree, static

Bounds = tuple[tuple[Any, Any], ...]  # (lower, upper) for each axis
MOST_DIMENSIONS = 64


@pytree
@dataclass(frozen=True)
class Interval:
    """a < x < b. As the target of an escape, an end may be infinite."""

    a: Any
    b: Any


@pytree
@dataclass(frozen=True, init=False)
class Box:
    """A product of intervals: `Box((a, b), (c, d), ...)`, or a list of those pairs."""

    sides: Bounds

    def __init__(self, *sides: Any) -> None:
        object.__setattr__(self, "sides", sides)


@pytree
@dataclass(frozen=True)
class Ball:
    """|x| < radius, in `dim` dimensions."""

    radius: Any = 1
    dim: int = static(default=2)


@pytree
@dataclass(frozen=True)
class Region:
    """The points of `box` where `inside(x, y)` is true. `inside` works elementwise on arrays."""

    inside: Callable[..., Any]
    box: Any


Domain = Interval | Box | Ball | Region


def _ends(side: Any) -> tuple[Any, Any]:
    if isinstance(side, Interval):
        return side.a, side.b
    try:
        lower, upper = side
    except (TypeError, ValueError):
        raise ValueError(f"Each side of a Box is a pair, as in Box((-1, 1), (0, 2)); got {side!r}.") from None
    return lower, upper


def _sides(shape: Interval | Box) -> list[Any]:
    if isinstance(shape, Interval):
        return [shape]
    if len(shape.sides) == 1 and isinstance(shape.sides[0], list | tuple | np.ndarray):
        inner = list(shape.sides[0])
        if all(isinstance(side, list | tuple | Interval) or np.ndim(side) for side in inner):
            return inner
    return list(shape.sides)


def checked_sides(shape: Interval | Box, checks: Checks, name: str = "domain", bounded: bool = True) -> Bounds:
    sides = [_ends(side) for side in _sides(shape)]
    if not sides:
        raise ValueError("A Box needs at least one side, as in Box((-1, 1), (0, 2)).")

    def checked(lower: Any, upper: Any) -> tuple[Any, Any]:
        ends = real_number(f"The {name}'s end a", lower), real_number(f"The {name}'s end b", upper)
        a, b = map(peek, ends)
        if bounded:
            checks.require(is_finite(a) & is_finite(b), lambda: f"The {name}'s ends must be finite; got ({a}, {b}).")
        checks.require(a < b, lambda: f"The {name}'s ends must have a < b; got a={a}, b={b}.")
        return ends

    return tuple(checked(*side) for side in sides)


def checked_domain(domain: Domain, checks: Checks) -> Box | Ball | Region:
    """With float64 numbers, and in one dimension as a `Box`."""
    if isinstance(domain, Interval | Box):
        return Box(*checked_sides(domain, checks))
    if isinstance(domain, Ball):
        radius = checks.positive("radius", domain.radius)
        dim = whole_number("dim", domain.dim, 1, MOST_DIMENSIONS)
        return Ball(radius, dim) if dim > 1 else Box((-radius, radius))
    if isinstance(domain, Region):
        box = Box(*domain.box) if isinstance(domain.box, tuple | list) else domain.box
        if not (callable(domain.inside) and isinstance(box, Box) and len(_sides(box)) == 2):
            raise ValueError(
                "A Region takes a function and a 2D box, as in "
                f"Region(lambda x, y: x + y < 1, Box((0, 1), (0, 1))); got {domain!r}."
            )
        return Region(domain.inside, Box(*checked_sides(box, checks)))
    raise ValueError(f"domain must be an Interval, Box, Ball or Region, such as Interval(-1, 1); got {domain!r}.")


def bounds(domain: Box | Ball | Region) -> Bounds:
    """Of the smallest box around a checked domain."""
    if isinstance(domain, Ball):
        return ((-domain.radius, domain.radius),) * domain.dim
    return domain.box.sides if isinstance(domain, Region) else domain.sides
