"""Values on an outer grid, which keep their coordinates through `jit`, `vmap` and `jacfwd`."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, is_known, peek

if TYPE_CHECKING:
    from xarray import DataArray


class Dimension(NamedTuple):
    name: str
    coordinates: tuple[float, ...] | None  # None if they are traced


def dimension(name: str, values: Numbers) -> Dimension:
    return Dimension(name, tuple(peek(values).tolist()) if is_known(values) else None)


def _elementwise(operation: Callable[[Any, Any], Array]) -> Callable[[Gridded, Any], Gridded]:
    def method(self: Gridded, other: Any) -> Gridded:
        return replace(self, values=operation(self.values, getattr(other, "values", other)))

    return method


@pytree
@dataclass(frozen=True, eq=False)
class Gridded:
    """What `Solution.on` returns. Arithmetic keeps the coordinates; `.values` is the bare array."""

    values: Array
    dimensions: tuple[Dimension, ...] = static()

    __array_priority__ = 200
    __add__ = __radd__ = _elementwise(operator.add)
    __mul__ = __rmul__ = _elementwise(operator.mul)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(lambda a, b: b - a)
    __truediv__, __rtruediv__ = _elementwise(operator.truediv), _elementwise(lambda a, b: b / a)
    __pow__ = _elementwise(operator.pow)

    def __neg__(self) -> Gridded:
        return replace(self, values=-self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(own.name for own in self.dimensions)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        known = (own for own in self.dimensions if own.coordinates is not None)
        return {own.name: np.array(own.coordinates) for own in known}

    def __getitem__(self, index: Any) -> Array:
        return self.values[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __jax_array__(self) -> Array:
        return self.values

    def to_xarray(self) -> DataArray:
        """Axes that `vmap` has put in front are dim_0, dim_1, …."""
        import xarray

        batch = [f"dim_{i}" for i in range(self.values.ndim - len(self.dims))]
        return xarray.DataArray(np.array(self.values), self.coords, [*batch, *self.dims])
