"""Users' numbers and functions, evaluated at points and checked, outside compiled code."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import and_
from typing import NamedTuple

import numpy as np

from jaxmet.linalg.cholesky import cholesky
from jaxmet.model.checks import Checks, is_finite, real_array
from jaxmet.model.functions import Field, Radial, Unchecked, call, varies
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.special.arrays import (
    Numbers,
    Points,
    array_module,
    distance_from_origin,
    is_known,
    magnitude,
    peek,
)


class Diffusion(NamedTuple):
    diagonal: tuple[Numbers, ...]
    cross: tuple[Numbers, ...]


@pytree
@dataclass(frozen=True)
class Coefficients:
    """An equation's coefficients at the points, each a scalar or an array of the points' shape."""

    drift: tuple[Numbers, ...]
    diffusion: tuple[Numbers, ...]  # the matrix's diagonal
    cross: tuple[Numbers, ...]  # its entries above the diagonal, by rows; empty for a scalar
    amplitude: tuple[Numbers, ...]  # empty where there is none
    killing: Numbers


@dataclass(frozen=True)
class Sampler:
    """Evaluates fields at points. Off the mask `inside`, values are ignored."""

    points: Points
    checks: Checks
    inside: Numbers | None = None

    def require(self, name: str, need: str, holds: Numbers, values: Numbers) -> None:
        def message() -> str:
            if np.ndim(holds) == 0 or not is_known((self.points, holds)):
                return f"{name} must be {need}; got {name}={peek(values)}."
            index = np.unravel_index(np.argmin(peek(holds)), holds.shape)
            place = ", ".join(f"{peek(x)[index]:.6g}" for x in self.points)
            value = np.broadcast_to(peek(values), holds.shape)[index]
            return f"{name} must be {need}; got {value} at ({place})."

        self.checks.require(holds, message)

    def _values(self, name: str, values: Unchecked, unused: float = 0.0) -> Numbers:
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

    def _parts(self, values: Unchecked, depth: int) -> list[Unchecked] | None:
        """The rows of a vector (depth 1) or a matrix (depth 2); None for a scalar field."""
        if isinstance(values, tuple | list):
            return list(values)
        shape = np.shape(values)
        is_stack = len(shape) >= depth and shape[depth:] in ((), self.points[0].shape)
        return list(values) if is_stack and shape != self.points[0].shape else None

    def _components(
        self, name: str, values: Unchecked, shared: bool, unused: float = 0.0
    ) -> tuple[Numbers, ...]:
        dim, parts = len(self.points), self._parts(values, 1)
        if dim == 1 and not isinstance(values, tuple | list):
            parts = [values]
        if parts is None and shared:
            return (self._values(name, values, unused),) * dim
        if parts is None or len(parts) != dim:
            raise ValueError(
                f"{name} must have {dim} component(s), one an axis, as in lambda x, y: (-x, -y) "
                "in 2D; "
                f"got {1 if parts is None else len(parts)}."
            )
        return tuple(self._values(name, part, unused) for part in parts)

    def _full(self, parts: tuple[Numbers, ...]) -> tuple[Numbers, ...]:
        shape = self.points[0].shape
        return tuple(
            part if part.shape == shape else array_module(part).broadcast_to(part, shape)
            for part in parts
        )

    def scalar(self, name: str, field: Field) -> Numbers:
        return self._values(name, call(name, field, self.points))

    def non_negative(self, name: str, field: Field) -> Numbers:
        values = self.scalar(name, field)
        self.require(name, "at least 0", peek(values) >= 0, values)
        return values

    def drift(self, field: Field) -> tuple[Numbers, ...]:
        """Always of full shape, so that none, a number and a function share one program."""
        if isinstance(field, Radial):
            r = distance_from_origin(self.points)
            xp = array_module(r)
            # The origin gets no drift; it asks f for a radius that is safe for f(r) = 1/r.
            r = xp.where(r == 0, xp.where(r.max() > 0, r.max() / 2, 1.0), r)
            pull = self._values("drift", call("drift", field.f, (r,))) / r
            return tuple(pull * x for x in self.points)
        values = call("drift", 0.0 if field is None else field, self.points)
        return self._full(self._components("drift", values, shared=not callable(field)))

    def amplitude(self, field: Field, isotropic: bool) -> tuple[Numbers, ...]:
        if field is None:
            return ()
        parts = self._components(
            "amplitude", call("amplitude", field, self.points), shared=True, unused=1.0
        )
        if isotropic and any(part is not parts[0] for part in parts):
            raise ValueError(
                "Isotropic noise takes one amplitude, not one an axis. Use Independent noise for "
                "that."
            )
        for part in parts:
            self.require("amplitude", "above 0", peek(part) > 0, part)
        return self._full(parts) if varies(field) else parts

    def diffusion(self, field: Field) -> Diffusion:
        dim = len(self.points)
        values = call("diffusion", field, self.points)
        rows = self._parts(values, 2)
        if rows is None:
            return Diffusion((self.non_negative("diffusion", values),) * dim, ())
        entries = [self._parts(row, 1) or [] for row in rows]
        if [len(row) for row in entries] != [dim] * dim:
            raise ValueError(
                f"diffusion must be a number or a {dim}×{dim} matrix, such as [[1, 0], [0, 2]] "
                "in 2D."
            )
        matrix = [[self._values("diffusion", entry) for entry in row] for row in entries]
        self._require_covariance([[peek(entry) for entry in row] for row in matrix])
        diagonal = tuple(matrix[i][i] for i in range(dim))
        return Diffusion(diagonal, tuple(matrix[i][j] for i, j in combinations(range(dim), 2)))

    def _require_covariance(self, d: list[list[Numbers]]) -> None:
        for i, j in combinations(range(len(d)), 2):
            self.checks.require(
                magnitude(d[i][j] - d[j][i]) <= 1e-12 * (magnitude(d[i][i]) + magnitude(d[j][j])),
                f"diffusion must be a symmetric matrix: make d[{i}][{j}] equal d[{j}][{i}].",
            )
        self.checks.require(
            reduce(and_, (row[-1] > 0 for row in cholesky(d))),
            "diffusion must be positive semi-definite, not indefinite or negative. For noise "
            "B·dW, write B @ B.T.",
        )

    def coefficients(self, sde: SDE, isotropic: bool, killing: Field = 0.0) -> Coefficients:
        diffusion = self.diffusion(sde.diffusion)
        rate = self.non_negative("killing", killing)
        amplitude = self.amplitude(sde.amplitude, isotropic)
        drift = self.drift(sde.drift)
        return Coefficients(drift, diffusion.diagonal, diffusion.cross, amplitude, rate)
