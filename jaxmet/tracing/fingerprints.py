"""Recognising a program that has been seen before, from its operations alone."""

from collections.abc import Hashable
from hashlib import blake2b
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxmet.tracing.jaxprs import as_body, once_per_jaxpr

# These parameters are made afresh by each trace, and play no part in the values.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Fingerprint:
    """Two jaxprs that get the very same one compute the same values from the same inputs."""


_in_use: WeakValueDictionary[Hashable, Fingerprint] = WeakValueDictionary()


def _of_array(array: jax.Array | np.ndarray) -> Hashable:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    numbers = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.dtype, array.shape, blake2b(numbers.tobytes()).digest()


def _of_value(value: object) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    if isinstance(value, float | complex | np.generic):
        return type(value).__name__, repr(value)  # 0.0 equals −0.0, and NaN equals nothing
    try:
        if hasattr(value, "__array__") or isinstance(value, jax.Array):
            return _of_array(value)  # type: ignore[arg-type]
        hash(value)
    except (TypeError, RuntimeError):  # it cannot be read, so it must match nothing
        return object()
    return type(value), value


@once_per_jaxpr
def fingerprint(closed: Jaxpr | ClosedJaxpr) -> Fingerprint:
    """Return the fingerprint of a jaxpr's operations, shapes and constants."""
    jaxpr, constants = as_body(closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict[Var, Hashable] = {var: number for number, var in enumerate(inputs)}

    def of_atom(atom: Var | Literal) -> Hashable:
        return (atom.aval, _of_value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(var.aval for var in inputs), _of_value(constants)]
    for equation in jaxpr.eqns:
        names = sorted(equation.params.keys() - _DERIVATIVE_RULES)
        parameters = tuple((name, _of_value(equation.params[name])) for name in names)
        parts.append((equation.primitive, parameters, tuple(map(of_atom, equation.invars))))
        numbers.update((var, (len(parts), k)) for k, var in enumerate(equation.outvars))
    parts.append(tuple(map(of_atom, jaxpr.outvars)))
    return _in_use.setdefault(tuple(parts), Fingerprint())
