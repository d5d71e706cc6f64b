"""The answer to a question."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmet.model.checks import real_array
from jaxmet.model.exterior import Exterior
from jaxmet.model.geometry import Geometry
from jaxmet.model.pytree import pytree, static
from jaxmet.results import data, integrals, peaks, pictures
from jaxmet.results.evaluation import Evaluator
from jaxmet.results.gridded import Dimension, Gridded, dimension
from jaxmet.results.labels import Labels, Provenance
from jaxmet.results.reach import within_reach
from jaxmet.special.arrays import Points, array_module, is_known, mesh, peek
from jaxmet.tracing.contexts import broadcasting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

Result = TypeVar("Result")


class _AtNodes:
    """The field `u`. For very many times it holds a table, which is expanded when it is read."""

    def __get__(self, solution: Solution | None, owner: type) -> Array | Self:
        if solution is None:
            return self
        stored, timetable = solution._u, solution._evaluator.timetable
        if timetable is None or stored.shape[np.ndim(solution.converged)] == timetable.count:
            return stored
        return solution._over_batch(lambda own: own._evaluator.from_table(own._u))

    def __set__(self, solution: Solution, values: Array) -> None:
        vars(solution)["u"] = values


@pytree
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A function on the domain. Call it anywhere: `sol(x)` or `sol(x, y)`.

    Attributes:
        x: the nodes: an array in 1D, one array an axis otherwise, and the radii for `Graded` on
            a ball.
        u: the values at the nodes, 0 off a mask. Time, or the mode, is the first axis.
        converged: false where the input was bad or the solve failed; every value is then NaN.
        residual: the linear solver's relative residual.
        error: an estimate of the largest error at 5% of the width or more from the walls, over
            the largest |u|.
    """

    x: Array | tuple[Array, ...]
    u: Array
    converged: Array
    residual: Array
    error: Array
    _rounding: Array  # the part of `error` that bounds rounding
    _outcome: Array  # why it has failed, if it has
    _evaluator: Evaluator
    _domain: Geometry
    _exterior: Exterior
    _labels: Labels
    _provenance: Provenance = static()
    _rates: Array | None = None

    @property
    def _u(self) -> Array:
        """As it is stored."""
        return vars(self)["u"]

    @property
    def rates(self) -> Array:
        """Of the modes that `decay_modes` gives."""
        if self._rates is None:
            raise AttributeError(f"Only decay_modes gives rates; this is a {self._labels.name}.")
        return self._rates

    def __call__(self, *coordinates: Any) -> Array:
        """The values at points, which broadcast. On a radial solution, `sol(r)` works too."""
        dim = self._domain.dim
        if self._evaluator.radial and len(coordinates) == 1:
            _warn_if_a_point(coordinates[0], dim)
        elif len(coordinates) != dim:
            raise ValueError(
                f"This solution takes {dim} coordinate(s), each a number or an array; "
                f"got {len(coordinates)}."
            )
        arrays = [real_array("A coordinate", x) for x in coordinates]
        points = tuple(array_module(arrays).broadcast_arrays(*arrays))
        return self._over_batch(lambda solution: solution._at(points))

    def _at(self, points: Points) -> Array:
        mask = self._domain.mask(points)
        outside = self._exterior.at(self._domain, points)
        points = within_reach(self._evaluator, jax.tree.leaves(self.x), points)
        return self._evaluator.at(self.converged, points, mask, outside)

    def on(self, **axes: Any) -> Gridded:
        """The values on the outer grid of `x`, `y` and `z` (or `r`), with their coordinates.

        Time, or the mode, comes first. A coordinate that is one number gives no axis.
        """
        names = list("xyz"[: self._domain.dim])
        if self._evaluator.radial and (set(axes) == {"r"} or self._domain.dim > 3):
            names = ["r"]
        if set(axes) != set(names):
            wanted = ", ".join(f"{name}=…" for name in names)
            raise ValueError(f"Here it is solution.on({wanted}); got {', '.join(axes) or 'none'}.")
        arrays = {name: real_array(name, axes[name]) for name in names}
        if any(x.ndim > 1 for x in arrays.values()):
            raise ValueError("on takes numbers and 1D lists. For other points use solution(x, y).")
        lists = {name: x for name, x in arrays.items() if x.ndim}
        grid = arrays | dict(zip(lists, mesh(list(lists.values()))))
        dimensions = [dimension(name, x) for name, x in lists.items()]
        times = self._labels.times
        if times is not None and times.ndim > np.ndim(self.converged):
            shared = times.ndim == 1
            dimensions.insert(0, dimension("time", times) if shared else Dimension("time", None))
        if self._labels.modes:
            dimensions.insert(0, dimension("mode", np.arange(self._labels.modes)))
        return Gridded(self(*grid.values()), tuple(dimensions))

    def mean(self) -> Array:
        """The average over the domain."""
        if not self._domain.is_bounded:
            raise ValueError("An unbounded domain has no mean. Average sol(x) over points of it.")
        return self._over_batch(lambda solution: solution._evaluator.mean(solution.converged))

    def integral(self, f: Any = None) -> Array:
        """∫ f·u over the domain, for a function or a number f. Mass on a reflecting wall counts."""
        return self._over_batch(
            lambda own: integrals.integral(own._evaluator, own._domain, own.converged, f)
        )

    def argmax(self) -> Array | tuple[Array, ...]:
        """Where u is largest, between nodes too: at each time, or for each mode.

        It has the form of `x`: an array in 1D, a radius on a radial solution, and else one array an
        axis. For a density it is the most probable position.
        """

        def peak(own: Solution) -> Array | tuple[Array, ...]:
            places = peaks.argmax(own._evaluator, own.converged, jax.tree.leaves(own.x), own.u)
            return places[0] if len(places) == 1 else tuple(places)

        return self._over_batch(peak)

    @broadcasting
    def _over_batch(self, function: Callable[[Solution], Result]) -> Result:
        """A solution that `vmap` returned has batch axes in front."""
        for _ in range(np.ndim(self.converged)):
            function = jax.vmap(function)
        return function(self)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw a curve, or a map with contour lines at `levels`. Other `style` is matplotlib's.

        A density at many times comes with its most probable path, and modes lie side by side.
        """
        self._require_one()
        return pictures.plot(self, ax, style, pictures.Shown(self, self._labels.name))

    def to_xarray(self) -> DataArray:
        """The values at the nodes as labelled data, with `error` among its attributes."""
        self._require_one()
        return data.to_xarray(self)

    def _require_one(self) -> None:
        if not is_known(self._u) or np.ndim(self.converged):
            raise ValueError(
                "This needs one concrete solution. Call it outside jit; from a batch, take one "
                "with jax.tree.map(lambda a: a[i], solution)."
            )

    def __repr__(self) -> str:
        name, summary = self._labels.name, (self._u, self.converged, self.error)
        if not all(isinstance(v, Array | np.ndarray) for v in summary) or not is_known(summary):
            return f"Solution({name}, abstract)"
        u, converged, error = map(peek, summary)
        good, shape = u[converged], jax.eval_shape(lambda: self.u).shape
        if good.size == 0:
            return f"Solution({name}, shape={shape}, converged=False)"
        batch = f", converged={converged.sum()}/{converged.size}" if converged.ndim else ""
        size = f"max={np.nanmax(good.real):.6g}"
        if self._rates is not None and not converged.ndim:
            size = "rates=" + np.array2string(np.asarray(self._rates), precision=6, separator=", ")
        figures = f"{size}, error={error[converged].max():.1e}"
        return f"Solution({name}, shape={shape}, {figures}{batch})"


Solution.u = _AtNodes()  # type: ignore[assignment, misc]


def _warn_if_a_point(radii: Any, dim: int) -> None:
    if isinstance(radii, tuple) and len(radii) == dim:
        listed = ", ".join(map(str, radii))
        warnings.warn(
            f"sol(({listed})) reads the tuple as {dim} radii. For one point write sol({listed}); "
            "for radii, pass a list or an array.",
            RuntimeWarning,
            stacklevel=3,
        )
