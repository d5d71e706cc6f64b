"""Which points lie in a domain."""

from functools import reduce
from operator import and_
from typing import Any

import jax
import numpy as np

from jaxmet.model.checks import refuse_derivative
from jaxmet.model.domains import Ball, Box, Region, bounds
from jaxmet.model.fields import Points, array_module, call


def region_mask(region: Region, points: Points) -> Any:
    mask = call("inside", region.inside, points)
    mask = mask if isinstance(mask, jax.core.Tracer) else np.asarray(mask)
    if mask.dtype != bool or mask.shape not in ((), points[0].shape):
        raise ValueError(
            "inside must give one boolean a point, as lambda x, y: x**2 + y**2 < 1 does; "
            f"got {mask.dtype} of shape {mask.shape}."
        )
    return array_module(mask).broadcast_to(mask, points[0].shape)


def contains(domain: Box | Ball | Region, points: Points) -> Any:
    """A ball also takes the radius alone, as a single coordinate."""
    if isinstance(domain, Ball):
        return sum((x / domain.radius) ** 2 for x in points) < 1
    in_box = reduce(and_, ((a < x) & (x < b) for x, (a, b) in zip(points, bounds(domain))))
    return in_box & region_mask(domain, points) if isinstance(domain, Region) else in_box


def forbid_shape_derivatives(region: Region) -> None:
    """A comparison drops its tangents, so a derivative through the mask would come out as zero."""
    try:
        captured = jax.make_jaxpr(lambda x, y: region.inside(x, y))(np.zeros((2, 2)), np.zeros((2, 2))).consts
    except (TypeError, ValueError):  # written in NumPy, so it cannot hold a tracer
        captured = []
    for value in [*captured, *jax.tree.leaves(region.box)]:
        if isinstance(value, jax.core.Tracer):
            refuse_derivative(
                "A Region's mask has no derivative with respect to its shape or its box. Use a Ball or a Box, "
                "rescale the coordinates so that the region stays fixed, or take finite differences.",
                value,
            )
