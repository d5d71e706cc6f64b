"""The compiled part of a `Solution`: its values at points and its mean."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import AxisRule, Interpolant, interpolate
from jaxmet.model.limits import Limits
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.results.timetable import Timetable
from jaxmet.special.arrays import Numbers, Points, distance_from_origin
from jaxmet.special.singular import nan_unless, substitute_unless
from jaxmet.tracing.stages import stage

_LARGEST_EXPONENT = 700.0  # whose exponential is a float


def times_weight(values: Array, log_weight: Numbers | None) -> Array:
    """Return u from u/W. Where that is no float it is infinite, without harm to any derivative."""
    if log_weight is None:
        return values
    product = values * jnp.exp(jnp.minimum(log_weight, _LARGEST_EXPONENT))
    overflows = (log_weight > _LARGEST_EXPONENT) & (values != 0)
    return jnp.where(overflows, jnp.copysign(np.inf, lax.stop_gradient(values)), product)


@pytree
@dataclass(frozen=True)
class FarField:
    """What the error estimate's coarser grid says of the answer towards an infinite end."""

    nodes: tuple[Shares, ...]  # of that grid
    gaps: Array  # the two grids' |difference| there
    trusted: Array  # over (axis, end): up to where it is within `error` or `tol`
    skips_fronts: Array  # whether `tol` was met only off the ways of thin fronts
    # Whether traced code gives NaN beyond. Else it need not solve on the coarser grid at all.
    is_enforced: bool = static()


@pytree
@dataclass(frozen=True)
class Evaluator:
    interpolant: Interpolant
    frame: Frame
    rules: tuple[AxisRule, ...]
    limits: Limits
    causes: Numbers  # a `tether` to every number that the answer was computed from
    timetable: Timetable | None
    far_field: FarField | None  # None on a bounded domain
    radial: bool = static()  # the interpolant's one axis is a ball's diameter
    is_complex: bool = static()  # the interpolant's first axis is (real, imaginary)
    is_density: bool = static()

    @jax.jit
    def mean(self, ok: Array) -> Array:
        return nan_unless(ok, self.as_asked(self.interpolant.mean()), self.causes)

    @jax.jit
    def from_table(self, table: Array) -> Array:
        return self.limits.clip(self.as_asked(table))

    def as_asked(self, values: Array) -> Array:
        """From the interpolant's leading axes to the answer's."""
        if self.is_complex:
            return lax.complex(*values)
        return values if self.timetable is None else self.timetable(values)

    def _at(self, ok: Array, points: Points, mask: Numbers, outside: Numbers) -> Array:
        """`outside` off the frame and the mask; NaN unless `ok`, and at a point that is NaN."""
        inside = self.frame.contains(points) & mask
        if self.radial and len(points) > 1:
            values = self._by_radius(points, inside)
        else:
            values = self._inside(points, inside)
        if self.is_density:  # none lies beyond a reflecting end
            for side, x in zip(self.frame.sides, points):
                inside &= (side.a <= x) & (x <= side.b)
        values = self.as_asked(values)
        values = jnp.where(inside, values if self.is_complex else self.limits.clip(values), outside)

        defined = ~jnp.isnan(jnp.stack(points)).any(0)
        moves = (np.sqrt(2 + a) * substitute_unless(False, x, 0.0) for a, x in enumerate(points))
        return nan_unless(ok & defined, values, self.causes + jnp.expm1(sum(moves)))

    at = stage(_at, work=lambda self, ok, points, mask, outside: 100 * points[0].size)

    def _inside(self, points: Points, inside: Numbers) -> Array:
        """The interpolant, which is asked at the middle in place of a point outside."""
        places = [
            side.locate(jnp.where(inside, x, side.middle).ravel())
            for side, x in zip(self.frame.sides, points)
        ]
        values = interpolate(self.interpolant, places)
        values = values.reshape(values.shape[:-1] + inside.shape)
        return times_weight(
            values, self.frame.log_weight(tuple(jnp.where(inside, x, 0) for x in points))
        )

    def _by_radius(self, points: Points, inside: Numbers) -> Array:
        """|x| has no derivatives at the centre. There Σ u(x_i) − (N−1)u(0) has the right ones."""

        def rise(x: Array) -> Array:
            return self._inside((x,), inside) - self._inside((lax.stop_gradient(x),), inside)

        points = tuple(jnp.where(inside, x, 0.0) for x in points)
        r = distance_from_origin(points)
        at_centre = jax.vmap(rise)(jnp.where(r == 0, jnp.stack(points), 0))
        return self._inside((r,), inside) + at_centre.sum(0)
