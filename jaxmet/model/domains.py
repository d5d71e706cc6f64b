"""The open sets that a path leaves, as users describe them, and their checks."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmet.model.checks import Checks, is_finite, real_number, whole_number
from jaxmet.model.functions import Function
from jaxmet.model.geometry import Cuboid, Geometry, Round
from jaxmet.model.pytree import pytree, static
from jaxmet.model.regions import Masked
from jaxmet.model.sides import Ends, Side, side_between
from jaxmet.special.arrays import is_known, peek

MOST_DIMENSIONS = 64
# Which ends are infinite must be known when a domain is an argument of `jit`. A type is, and unlike
# a static field it leaves the tree's structure alone: an infinite end travels as this one.
_INFINITE = np.float16


def _marked(ends: Any) -> Any:
    def mark(end: Any) -> Any:
        return _INFINITE(end) if isinstance(end, float) and np.isinf(end) else end

    return jax.tree.map(mark, ends)


@pytree
@dataclass(frozen=True)
class Reflecting:
    """An end at `a` that no path leaves through: a jump that would cross it stops on it."""

    a: Any


@pytree
@dataclass(frozen=True)
class Interval:
    """a < x < b. An end may be infinite or `Reflecting`."""

    a: Any
    b: Any
    _as_child = staticmethod(_marked)


@pytree
@dataclass(frozen=True, init=False)
class Box:
    """A product of intervals: `Box((a, b), (c, d), ...)`, or a list of those pairs."""

    sides: tuple[Any, ...]
    _as_child = staticmethod(_marked)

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

    inside: Function
    box: Any


Domain = Interval | Box | Ball | Region


def _as_interval(side: Any) -> Interval:
    if isinstance(side, Interval):
        return side
    try:
        lower, upper = side
    except (TypeError, ValueError):
        raise ValueError(
            f"Each side of a Box is a pair, as in Box((-1, 1), (0, 2)); got {side!r}."
        ) from None
    return Interval(lower, upper)


def _given_sides(shape: Interval | Box) -> list[Any]:
    """A Box may have been given its sides in one list."""
    if isinstance(shape, Interval):
        return [shape]
    if len(shape.sides) == 1 and isinstance(shape.sides[0], list | tuple | np.ndarray):
        inner = list(shape.sides[0])
        if all(isinstance(side, list | tuple | Interval) or np.ndim(side) for side in inner):
            return inner
    return list(shape.sides)


def _is_infinite(end: Any) -> bool:
    if isinstance(end, Reflecting):
        return False
    return bool(np.isinf(peek(end))) if is_known(end) else jax.numpy.result_type(end) == _INFINITE


def _checked_side(interval: Interval, checks: Checks, name: str, is_domain: bool) -> Side:
    reflects = Ends(isinstance(interval.a, Reflecting), isinstance(interval.b, Reflecting))
    lower = real_number(f"The {name}'s end a", interval.a.a if reflects.left else interval.a)
    upper = real_number(f"The {name}'s end b", interval.b.a if reflects.right else interval.b)
    a, b = peek(lower), peek(upper)
    infinite = Ends(_is_infinite(interval.a), _is_infinite(interval.b)) if is_domain else Ends()
    if is_domain:
        checks.require(
            (is_finite(a) != infinite.left) & (is_finite(b) != infinite.right),
            lambda: (
                f"The {name}'s ends must be finite, or ±inf and not Reflecting; got ({a}, {b})."
            ),
        )
    checks.require(a < b, lambda: f"The {name}'s ends must have a < b; got a={a}, b={b}.")
    return side_between(lower, upper, reflects, infinite)


def checked_sides(
    shape: Interval | Box, checks: Checks, name: str = "domain", is_domain: bool = True
) -> tuple[Side, ...]:
    intervals = [_as_interval(side) for side in _given_sides(shape)]
    if not intervals:
        raise ValueError("A Box needs at least one side, as in Box((-1, 1), (0, 2)).")
    return tuple(_checked_side(interval, checks, name, is_domain) for interval in intervals)


def refuse_reflecting(sides: tuple[Side, ...], what: str) -> tuple[Side, ...]:
    if any(any(side.reflects) for side in sides):
        raise ValueError(
            f"{what} cannot have a Reflecting end. Only an Interval or a Box that is the domain "
            "can."
        )
    return sides


def region_box(region: Region) -> Box:
    box = Box(*region.box) if isinstance(region.box, tuple | list) else region.box
    if not (callable(region.inside) and isinstance(box, Box) and len(_given_sides(box)) == 2):
        raise ValueError(
            "A Region takes a function and a 2D box, as in "
            f"Region(lambda x, y: x + y < 1, Box((0, 1), (0, 1))); got {region!r}."
        )
    return box


def checked_domain(domain: Domain, checks: Checks) -> Geometry:
    if isinstance(domain, Interval | Box):
        return Cuboid(checked_sides(domain, checks))
    if isinstance(domain, Ball):
        radius = checks.positive("radius", domain.radius)
        dim = whole_number("dim", domain.dim, 1, MOST_DIMENSIONS)
        return Round(radius, dim) if dim > 1 else Cuboid((Side(-radius, radius),))
    if isinstance(domain, Region):
        frame = Cuboid(refuse_reflecting(checked_sides(region_box(domain), checks), "A Region"))
        if not frame.is_bounded:
            raise ValueError("A Region's box must be finite. An Interval or a Box need not be.")
        return Masked(domain.inside, frame)
    raise ValueError(
        f"domain must be an Interval, Box, Ball or Region, such as Interval(-1, 1); got {domain!r}."
    )
