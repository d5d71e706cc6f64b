"""Users' numbers and functions, evaluated at points and checked. This runs outside the compiled core."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import and_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmet.linalg.cholesky import cholesky
from jaxmet.model.checks import Checks, is_finite, is_known, peek, real_array
from jaxmet.model.functions import at_points
from jaxmet.model.noise import Isotropic
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE, Radial

Points = tuple[Any, ...]  # one array a coordinate, all of one shape


def array_module(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless something is traced."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)) else np


def along(values: Any, axis: int, dim: int) -> Any:
    """A 1D array, shaped to broadcast along one of `dim` axes."""
    return values.reshape([-1 if a == axis else 1 for a in range(dim)])


def mesh(axes: list[Any] | Points) -> Points:
    shape = [len(axis) for axis in axes]
    return tuple(array_module(x).broadcast_to(along(x, a, len(axes)), shape) for a, x in enumerate(axes))


def distance_from_origin(points: Points) -> Any:
    """|x|, with slope 0 at the origin."""
    xp, square = array_module(points), sum(x * x for x in points)
    return xp.where(square == 0, 0.0, xp.sqrt(xp.where(square == 0, 1.0, square)))


def varies(field: Any) -> bool:
    return callable(field) or isinstance(field, Radial)


def call(name: str, field: Any, points: Points) -> Any:
    """A function's values at the points; anything else as it is."""
    if isinstance(field, Radial):
        return call(name, field.f, (distance_from_origin(points),))
    if not callable(field):  # as a tuple, a constant vector or matrix cannot pass for values at the points
        return tuple(field) if getattr(field, "ndim", 0) and len(field) == len(points) else field
    return at_points(name, field, points)


@pytree
@dataclass(frozen=True)
class Coefficients:
    """An equation's coefficients at the points, each a scalar or an array of the points' shape."""

    drift: tuple[Any, ...]
    diffusion: tuple[Any, ...]  # the matrix's diagonal
    cross: tuple[Any, ...]  # its entries above the diagonal, by rows; empty for a scalar diffusion
    amplitude: tuple[Any, ...]  # empty where there is none
    killing: Any


@dataclass(frozen=True)
class Sampler:
    """Evaluates fields at points. Off the mask `inside`, values are ignored."""

    points: Points
    checks: Checks
    inside: Any = None

    def require(self, name: str, need: str, holds: Any, values: Any) -> None:
        def message() -> str:
            if np.ndim(holds) == 0 or not is_known(self.points):
                return f"{name} must be {need}; got {name}={peek(values)}."
            index = np.unravel_index(np.argmin(peek(holds)), holds.shape)
            place = ", ".join(f"{peek(x)[index]:.6g}" for x in self.points)
            return f"{name} must be {need}; got {np.broadcast_to(peek(values), holds.shape)[index]} at ({place})."

        self.checks.require(holds, message)

    def _values(self, name: str, values: Any, unused: float = 0.0) -> Any:
        values, shape = real_array(name, values), self.points[0].shape
        if values.shape not in ((), shape):
            raise ValueError(
                f"{name} must be a number, or a function that gives one value a point: "
                f"expected shape {shape} or (), got shape {values.shape}."
            )
        if self.inside is not None and values.shape:
            values = array_module(values, self.inside).where(self.inside, values, unused)
        self.require(name, "finite (not NaN or inf)", is_finite(peek(values)), values)
        return values

    def _parts(self, values: Any, depth: int) -> list[Any] | None:
        """The rows of a vector (depth 1) or a matrix (depth 2); None for a scalar field."""
        if isinstance(values, tuple | list):
            return list(values)
        shape = np.shape(values)
        is_stack = len(shape) >= depth and shape[depth:] in ((), self.points[0].shape)
        return list(values) if is_stack and shape != self.points[0].shape else None

    def _components(self, name: str, values: Any, shared: bool, unused: float = 0.0) -> tuple[Any, ...]:
        dim, parts = len(self.points), self._parts(values, 1)
        if dim == 1 and not isinstance(values, tuple | list):
            parts = [values]
        if parts is None and shared:
            return (self._values(name, values, unused),) * dim
        if parts is None or len(parts) != dim:
            raise ValueError(
                f"{name} must have {dim} component(s), one an axis, as in lambda x, y: (-x, -y) in 2D; "
                f"got {1 if parts is None else len(parts)}."
            )
        return tuple(self._values(name, part, unused) for part in parts)

    def _full(self, parts: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(array_module(part).broadcast_to(part, self.points[0].shape) for part in parts)

    def scalar(self, name: str, field: Any) -> Any:
        return self._values(name, call(name, field, self.points))

    def non_negative(self, name: str, field: Any) -> Any:
        values = self.scalar(name, field)
        self.require(name, "at least 0", peek(values) >= 0, values)
        return values

    def drift(self, field: Any) -> tuple[Any, ...]:
        """Always of full shape, so that no drift, a number and a function share one compiled program."""
        if isinstance(field, Radial):
            r = distance_from_origin(self.points)
            xp = array_module(r)
            # The origin gets no drift; it asks f for a radius that is safe for f(r) = 1/r.
            r = xp.where(r == 0, xp.where(r.max() > 0, r.max() / 2, 1.0), r)
            pull = self._values("drift", call("drift", field.f, (r,))) / r
            return tuple(pull * x for x in self.points)
        values = call("drift", 0.0 if field is None else field, self.points)
        return self._full(self._components("drift", values, shared=not callable(field)))

    def amplitude(self, field: Any, isotropic: bool) -> tuple[Any, ...]:
        if field is None:
            return ()
        parts = self._components("amplitude", call("amplitude", field, self.points), shared=True, unused=1.0)
        if isotropic and any(part is not parts[0] for part in parts):
            raise ValueError("Isotropic noise takes one amplitude, not one an axis. Use Independent noise for that.")
        for part in parts:
            self.require("amplitude", "above 0", peek(part) > 0, part)
        return self._full(parts) if varies(field) else parts

    def diffusion(self, field: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        dim, values = len(self.points), call("diffusion", field, self.points)
        rows = self._parts(values, 2)
        if rows is None:
            return (self.non_negative("diffusion", values),) * dim, ()
        entries = [self._parts(row, 1) or [] for row in rows]
        if [len(row) for row in entries] != [dim] * dim:
            raise ValueError(f"diffusion must be a number or a {dim}×{dim} matrix, such as [[1, 0], [0, 2]] in 2D.")
        d = [[self._values("diffusion", entry) for entry in row] for row in entries]
        seen = [[peek(entry) for entry in row] for row in d]
        pairs = list(combinations(range(dim), 2))
        for i, j in pairs:
            close = abs(seen[i][j] - seen[j][i]) <= 1e-12 * (abs(seen[i][i]) + abs(seen[j][j]))
            self.checks.require(close, f"diffusion must be a symmetric matrix: make d[{i}][{j}] equal d[{j}][{i}].")
        self.checks.require(
            reduce(and_, (row[-1] > 0 for row in cholesky(seen))),
            "diffusion must be positive semi-definite, not indefinite or negative. For noise B·dW, write B @ B.T.",
        )
        return tuple(d[i][i] for i in range(dim)), tuple(d[i][j] for i, j in pairs)

    def coefficients(self, sde: SDE, killing: Any = 0.0) -> Coefficients:
        diagonal, cross = self.diffusion(sde.diffusion)
        rate = self.non_negative("killing", killing)
        amplitude = self.amplitude(sde.amplitude, isinstance(sde.noise, Isotropic))
        return Coefficients(self.drift(sde.drift), diagonal, cross, amplitude, rate)
