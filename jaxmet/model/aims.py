"""From the shapes that a user gives as a target to an exterior, with their checks."""

from typing import Any

import jax

from jaxmet.model.checks import Checks, refuse_derivative
from jaxmet.model.domains import (
    Box,
    Interval,
    Region,
    checked_sides,
    refuse_reflecting,
    region_box,
)
from jaxmet.model.exterior import Exterior
from jaxmet.model.geometry import Cuboid, Geometry
from jaxmet.model.patches import Patches, Union
from jaxmet.model.regions import Masked
from jaxmet.model.sides import Side
from jaxmet.model.targets import Targets
from jaxmet.special.arrays import is_known, is_traced, peek

MOST_TARGETS = 32


def _checked_box(shape: Interval | Box | Region, dim: int, checks: Checks) -> tuple[Side, ...]:
    given = region_box(shape) if isinstance(shape, Region) else shape
    box = refuse_reflecting(checked_sides(given, checks, "target", is_domain=False), "A target")
    if len(box) != dim:
        raise ValueError(f"target has {len(box)} side(s), but the domain has {dim}; got {shape!r}.")
    return box


def _checked_shape(
    shape: Interval | Box | Region, box: tuple[Side, ...], domain: Geometry, checks: Checks
) -> Geometry:
    if not isinstance(shape, Region):
        named = repr(shape) if is_known(shape) else "one"
        message = f"target must lie outside the domain, but {named} overlaps it."
        checks.require(domain.avoids(box), message)
        return Cuboid(box)
    region = Masked(shape.inside, Cuboid(box))
    region.forbid_shape_derivatives()
    points, inside = domain.probes()
    checks.require(
        ~(inside & peek(region.contains(points))),
        "target must lie outside the domain, but a Region overlaps it. Add that to its "
        "inequality, as in lambda x, y: (y > 0) & (x**2 + y**2 >= 1).",
    )
    return region


def checked_targets(target: Any, domain: Geometry, checks: Checks) -> Exterior:
    given = list(target) if isinstance(target, list | tuple) else [target]
    are_shapes = all(isinstance(shape, Interval | Box | Region) for shape in given)
    if not (are_shapes and 1 <= len(given) <= MOST_TARGETS):
        raise ValueError(
            f"target must be an Interval or a Box, a Region, or a list of 1 to {MOST_TARGETS} of "
            f"them, such as Interval(1, float('inf')); got {target!r}."
        )
    boxes = tuple(_checked_box(shape, domain.dim, checks) for shape in given)
    shapes = tuple(_checked_shape(*pair, domain, checks) for pair in zip(given, boxes))
    if all(shape.is_box for shape in shapes):
        return Targets(boxes)
    for end in filter(is_traced, jax.tree.leaves(boxes)):
        refuse_derivative(
            "In a list with a Region, a target has no derivative with respect to its ends. Ask for "
            "the boxes in a call of their own, and add the two answers.",
            end,
        )
    return Patches(Union(shapes), frames=Targets(boxes))
