"""Checks that raise on concrete values and, on traced ones, mark the point as invalid."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            'jaxmet needs float64. Put jax.config.update("jax_enable_x64", True) at the start of your program.'
        )


def peek(value: Any) -> Any:
    """The NumPy value where it is known, as it is in a plain call and under `grad`; else the tracer."""
    if isinstance(value, jax.core.Tracer):
        known = value.to_concrete_value()
        return value if known is None else np.asarray(known)
    return np.asarray(value)


def is_known(tree: Any) -> bool:
    return not any(isinstance(peek(leaf), jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: Any) -> bool:
    """Whether anything in it belongs to `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_values(tree: Any) -> None:
    if not is_known(tree):
        raise ValueError(
            "tol= needs concrete values, so it cannot run under jit, vmap or sweep. Give method=Graded(n) or "
            "Toeplitz(n) there and read .error."
        )


def is_finite(value: Any) -> Any:
    return abs(value) < np.inf


def real_array(name: str, value: Any) -> Any:
    """As float64, so that ints and floats share one compiled program."""
    if callable(value):
        raise ValueError(f"{name} must be a real number, not a function.")
    array = value
    try:
        if not isinstance(value, jax.Array):
            array = jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers in an array of regular shape; got {value!r}.") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real; got {value!r}.")
    if isinstance(array, jax.core.Tracer):
        return jax.lax.convert_element_type(array, np.float64)
    return np.asarray(array, np.float64)


def real_number(name: str, value: Any) -> Any:
    number = real_array(name, value)
    if number.shape != ():
        raise ValueError(
            f"{name} must be one number; got shape {number.shape}. For many values use jax.vmap or jaxmet.sweep."
        )
    return number


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a concrete whole number; got {value!r}.") from None
    if isinstance(value, bool) or not least <= number <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}; got {value!r}.")
    return number


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivative(message: str, value: Any) -> Any:
    """The value itself; differentiating it raises."""
    return value


@refuse_derivative.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


class Checks:
    """Collects the conditions that cannot be decided until a traced program runs."""

    def __init__(self) -> None:
        self.valid: Any = np.True_

    def require(self, holds: Any, message: str | Callable[[], str]) -> None:
        holds = peek(holds).all()
        if isinstance(holds, jax.core.Tracer):
            self.valid &= holds
        elif not holds:
            raise ValueError(message if isinstance(message, str) else message())

    def number(self, name: str, value: Any, need: str = "finite", test: Callable[[Any], Any] = is_finite) -> Any:
        """One finite float64 that passes `test`."""
        number = real_number(name, value)
        seen = peek(number)
        self.require(is_finite(seen) & test(seen), lambda: f"{name} must be {need}; got {name}={seen}.")
        return number

    def non_negative(self, name: str, value: Any) -> Any:
        return self.number(name, value, "finite and at least 0", lambda v: v >= 0)

    def positive(self, name: str, value: Any) -> Any:
        return self.number(name, value, "finite and above 0", lambda v: v > 0)
