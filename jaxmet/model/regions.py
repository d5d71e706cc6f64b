"""Checked domains whose shape is a user's function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import distance_transform_edt

from jaxmet.model.checks import Checks, refuse_derivative
from jaxmet.model.cuts import Cut, cuts_by_bisection
from jaxmet.model.functions import Function, at_points
from jaxmet.model.geometry import Cuboid, Geometry
from jaxmet.model.pytree import pytree
from jaxmet.model.sides import Shares, Side
from jaxmet.model.witness import Witness, witness_inside
from jaxmet.special.arrays import (
    Numbers,
    Points,
    array_module,
    is_known,
    is_traced,
    mesh,
    peek,
    without_derivatives,
)

_PIXELS = 512  # an axis, in the table of distances


@pytree
@dataclass(frozen=True)
class Masked(Geometry):
    """The points of a 2D box where a function is true."""

    inside: Function
    box: Cuboid
    # In a solution: what the function gave when it was solved.
    witness: Witness | None = None
    solved_on: Numbers | None = None

    @property
    def sides(self) -> tuple[Side, ...]:
        return self.box.sides

    @property
    def frame(self) -> Cuboid:
        return self.box

    def contains(self, points: Points) -> Numbers:
        return self.box.contains(points) & self.mask(points)

    def mask(self, points: Points) -> Numbers:
        """The function's values; or the nearest node's, if the function has changed since."""
        if self.witness is not None and self.witness.contradicts(self.inside):
            return self._nearest_node(points)
        values = at_points("inside", self.inside, points)
        values = values if is_traced(values) else np.asarray(values)
        if values.dtype != bool or values.shape not in ((), points[0].shape):
            raise ValueError(
                "inside must give one boolean a point, as lambda x, y: x**2 + y**2 < 1 does; "
                f"got {values.dtype} of shape {values.shape}."
            )
        return array_module(values).broadcast_to(values, points[0].shape)

    def _nearest_node(self, points: Points) -> Array:
        padded = jnp.pad(jnp.asarray(self.solved_on), 1)
        shares = (jnp.clip(side.locate(x).left, 0, 1) for side, x in zip(self.sides, points))
        nodes = (jnp.round(share * (size - 1)) for share, size in zip(shares, padded.shape))
        return padded[tuple(node.astype(int) for node in nodes)]

    def node_mask(self, nodes: Sequence[Shares], points: Points) -> Numbers:
        return self.mask(points)

    def cuts(self, inside: Numbers) -> tuple[Cut, ...]:
        shares = np.linspace(0, 1, len(inside) + 2)
        nodes = [side.position(Shares(shares, shares[::-1])) for side in self.sides]
        return cuts_by_bisection(self.mask, without_derivatives(nodes), inside)

    def outline(self) -> None:
        return None

    def avoids(self, box: Sequence[Side]) -> Numbers:
        points, inside = self.probes()
        overlaps = inside & peek(Cuboid(tuple(box)).contains(points))
        return ~array_module(overlaps).any(overlaps)

    def check_mask(self, inside: Numbers | None, checks: Checks) -> None:
        assert inside is not None
        self.forbid_shape_derivatives()
        checks.require(
            peek(inside).any(),
            "The region is empty: inside(x, y) is false at every node. Check the inequality, make "
            "the box fit the region closely, or raise n.",
        )

    def forbid_shape_derivatives(self) -> None:
        """A comparison drops its tangents, so a derivative through the mask would be zero."""
        try:
            probe = np.zeros((2, 2))
            captured = jax.make_jaxpr(lambda x, y: self.inside(x, y))(probe, probe).consts
        except (TypeError, ValueError):  # written in NumPy, so it cannot hold a tracer
            captured = []
        for value in filter(is_traced, [*captured, *jax.tree.leaves(self.box)]):
            refuse_derivative(
                "A Region's mask has no derivative with respect to its shape or its box. Use a "
                "Ball or a Box, rescale the coordinates so that the region stays fixed, or take "
                "finite differences.",
                value,
            )

    def as_solved(self, inside: Numbers | None) -> "Masked":
        return replace(self, witness=witness_inside(self.inside, self.sides), solved_on=inside)

    def for_paths(self) -> "Pixels":
        with jax.ensure_compile_time_eval():
            centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
            mask = self.mask(mesh([side.a + side.length * centres for side in self.sides]))
        if not is_known((mask, self.box)):
            raise ValueError(
                "simulate needs a Region whose mask and box are concrete. Keep them out of jit "
                "and vmap."
            )
        if not mask.any():
            raise ValueError(
                "The region is empty: inside(x, y) is false throughout its box. "
                "Check the inequality."
            )
        pixel = [float(peek(side.length)) / _PIXELS for side in self.sides]
        between_centres = distance_transform_edt(np.pad(mask, 1), pixel)[1:-1, 1:-1]
        return Pixels(self.sides, between_centres - min(pixel) / 2, np.array(min(pixel)))


@pytree
@dataclass(frozen=True)
class Pixels(Cuboid):
    """A region's box, with the distance to the region's edge from each pixel."""

    distances: Numbers
    pixel: Numbers

    @property
    def blur(self) -> Numbers:
        return self.pixel

    def clearance(self, x: Array) -> Array:
        shares = (side.locate(own).left for side, own in zip(self.sides, x))
        pixel = tuple(jnp.clip((share * _PIXELS).astype(int), 0, _PIXELS - 1) for share in shares)
        return jnp.broadcast_to(self.distances[pixel], x.shape)
