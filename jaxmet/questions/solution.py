"""The answer to a question."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.model.checks import Checks, is_known, peek, real_array
from jaxmet.model.domains import Ball, Box, Region, bounds
from jaxmet.model.fields import Points, array_module, call, distance_from_origin, varies
from jaxmet.model.masks import contains, region_mask
from jaxmet.model.pytree import pytree, static
from jaxmet.model.witness import Witness
from jaxmet.questions import display
from jaxmet.questions.limits import Limits
from jaxmet.questions.protocol import Interpolant
from jaxmet.questions.targets import Targets
from jaxmet.special.singular import nan_unless, substitute_unless

_CHANGED_EXTERIOR = (
    "The exterior function has changed since this solution was computed, so its values outside the domain are lost. "
    "Bind what it closes over, as in lambda x, k=k: k * x."
)
_POINTS_AT_ONCE = 2**14  # bounds the memory of the stencils


@pytree
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A function on the domain. Call it anywhere: `sol(x)` or `sol(x, y)`.

    Attributes:
        x: the nodes: an array in 1D, one array an axis otherwise, and the radii for `Graded` on a ball.
        u: the values at the nodes, 0 off a mask. A survival probability has time as its first axis.
        converged: false where the input was bad or the solve failed; every value is then NaN.
        residual: the linear solver's relative residual.
        error: an estimate of the largest error at 5% of the width or more from the walls, over the largest |u|.
    """

    x: Any
    u: Array
    converged: Array
    residual: Array
    error: Array
    _rounding: Array
    _limits: Limits
    _causes: Array  # a tether to every number that was given
    _witness: Witness | None  # of a Region's mask, or else of the exterior
    _interpolant: Interpolant
    _domain: Box | Ball | Region
    _exterior: Any
    _times: Array | None
    _radial: bool = static()
    _name: str = static()
    _method: tuple[str, int] = static()

    def __call__(self, *coordinates: Any) -> Array:
        """The values at points, which broadcast. On a radial solution, `sol(r)` works too."""
        dim = len(bounds(self._domain))
        if len(coordinates) != dim and not (self._radial and len(coordinates) == 1):
            raise ValueError(
                f"This solution takes {dim} coordinate(s), each a number or an array; got {len(coordinates)}."
            )
        if len(coordinates) < dim and isinstance(coordinates[0], tuple) and len(coordinates[0]) == dim:
            listed = ", ".join(map(str, coordinates[0]))
            warnings.warn(
                f"sol(({listed})) reads the tuple as {dim} radii. For one point write sol({listed}); "
                "for radii, pass a list or an array.",
                RuntimeWarning,
                stacklevel=2,
            )
        points = tuple(real_array("A coordinate", x) for x in coordinates)
        points = tuple(array_module(points).broadcast_arrays(*points))
        return self._over_batch(lambda solution: solution._at(points))

    def _mask(self, points: Points) -> Any:
        """A Region's, as it was when solved: from the nearest nodes if its function has changed since."""
        if not isinstance(self._domain, Region):
            return np.True_
        if self._witness is None or not self._witness.contradicts(self._domain.inside):
            return region_mask(self._domain, points)
        mask = self._interpolant.inside  # type: ignore[attr-defined]
        shares = [(x - a) / (b - a) for x, (a, b) in zip(points, bounds(self._domain))]
        return mask[tuple(jnp.round(jnp.clip(s, 0, 1) * (n - 1)).astype(int) for s, n in zip(shares, mask.shape))]

    def _at(self, points: Points) -> Array:
        mask = self._mask(points)
        exterior, box = self._exterior, self._domain.box if isinstance(self._domain, Region) else self._domain
        if varies(exterior):  # asked at a point outside instead of those inside, where it may be undefined
            (a, b), *_ = bounds(box)
            first = jnp.where(contains(box, points), 2 * b - a, points[0])
            exterior = real_array("exterior", call("exterior", exterior, (first, *points[1:])))
            if self._witness is not None and self._witness.contradicts(self._exterior):
                Checks().require(contains(box, points), _CHANGED_EXTERIOR)
                exterior = np.nan
        return _evaluate(
            self._interpolant, box, exterior, self.converged, self._limits, self._causes, points, mask, self._radial
        )

    def mean(self) -> Array:
        """The average over the domain."""
        return self._over_batch(lambda solution: _mean(solution._interpolant, solution.converged, solution._causes))

    def _over_batch(self, function: Callable[["Solution"], Array]) -> Array:
        """A solution that `vmap` returned has batch axes in front."""
        for _ in range(np.ndim(self.converged)):
            function = jax.vmap(function)
        return function(self)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw a curve, or a map with the domain's outline, and return the axes. `style` goes to matplotlib."""
        return display.plot(self, ax, style)

    def to_xarray(self) -> Any:
        """The values at the nodes as a labelled `xarray.DataArray`, with `error` among its attributes."""
        return display.to_xarray(self)

    def __repr__(self) -> str:
        summary = self.u, self.converged, self.error
        if not all(isinstance(v, Array | np.ndarray) for v in summary) or not is_known(summary):
            return f"Solution({self._name}, abstract)"
        u, converged, error = map(peek, summary)
        good = u[converged]
        if good.size == 0:
            return f"Solution({self._name}, shape={u.shape}, converged=False)"
        batch = f", converged={converged.sum()}/{converged.size}" if converged.ndim else ""
        figures = f"max={good.max():.6g}, error={error[converged].max():.1e}"
        return f"Solution({self._name}, shape={u.shape}, {figures}{batch})"


@jax.jit
def _mean(interpolant: Interpolant, ok: Array, causes: Array) -> Array:
    return nan_unless(ok, interpolant.mean(), causes)


def interpolate(interpolant: Interpolant, left: Array, right: Array) -> Array:
    """At many points, whose shares are the rows of `left` and `right`. The points come last."""
    if len(left) > _POINTS_AT_ONCE:
        return jnp.moveaxis(lax.map(lambda pair: interpolant(*pair), (left, right), batch_size=_POINTS_AT_ONCE), 0, -1)
    return jax.vmap(interpolant, out_axes=-1)(left, right)


@partial(jax.jit, static_argnames="radial")
def _evaluate(
    interpolant: Interpolant,
    domain: Box | Ball,
    exterior: Any,
    ok: Array,
    limits: Limits,
    causes: Array,
    points: Points,
    mask: Any,
    radial: bool,
) -> Array:
    inside, defined = contains(domain, points) & mask, ~jnp.isnan(jnp.stack(points)).any(0)
    outside = exterior.holds(points).astype(float) if isinstance(exterior, Targets) else exterior
    a, b = jnp.array(bounds(domain)).T[:, : 1 if radial else None]

    def values_at(coordinates: Points) -> Array:
        x = jnp.where(inside[..., None], jnp.stack(coordinates, -1), (a + b) / 2).reshape(-1, len(a))
        values = interpolate(interpolant, (x - a) / (b - a), (b - x) / (b - a))
        return values.reshape(values.shape[:-1] + inside.shape)

    if radial and len(points) > 1:
        # |x| has no derivatives at the centre. There u(x₁) + … + u(x_N) − (N−1)u(0) has the right ones.
        points = tuple(jnp.where(inside, x, 0.0) for x in points)
        r = distance_from_origin(points)
        centre = jax.vmap(lambda x: values_at((x,)) - values_at((lax.stop_gradient(x),)))(
            jnp.where(r == 0, jnp.stack(points), 0)
        )
        values = values_at((r,)) + centre.sum(0)
    else:
        values = values_at(points)
    causes += jnp.expm1(sum(np.sqrt(2 + axis) * substitute_unless(False, x, 0.0) for axis, x in enumerate(points)))
    return nan_unless(ok & defined, jnp.where(inside, limits.clip(values), outside), causes)
