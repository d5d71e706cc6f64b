"""Infinite and undefined derivatives that leave the other derivatives alone.

Plain autodiff turns 0·∞ and 0·NaN into NaN, which then spreads to every parameter and every member
of a batch. The maps here send a zero tangent or cotangent to zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.special.arrays import Numbers, is_traced
from jaxmet.tracing.contexts import broadcasting, on_each_device


def _scale_nonzero(factor: Numbers | float, tangent: Array) -> Array:
    """factor·tangent with factor·0 = 0, in forward and reverse mode."""

    def scale(_: object, v: Array) -> Array:
        return jnp.where(v == 0, 0.0, factor * v)

    # custom_linear_solve is JAX's public way to give a linear map its own transpose.
    return lax.custom_linear_solve(lambda v: v, tangent, scale, scale)


def _zero_with_slope(slope: Callable[[Array, Array], Array]) -> Callable[[Numbers], Numbers]:
    """Zero, whose change is slope(x, the change of x)."""

    @jax.custom_jvp
    def zero(x: Array) -> Array:
        return 0 * x  # not a constant, which vmap would leave unbatched beside a batched tangent

    zero.defjvp(lambda primals, tangents: (zero(*primals), slope(*primals, *tangents)))
    on_devices = on_each_device(zero)
    return lambda x: on_devices(x) if is_traced(x) else np.zeros(np.shape(x))


# What x^p is at x = 0: for 0 < p < 1 it has slope +∞, and for 1 < p < 2 curvature +∞.
steep = _zero_with_slope(lambda _, change: _scale_nonzero(jnp.inf, change))
bent = _zero_with_slope(lambda x, change: change * steep(x))
slopeless = _zero_with_slope(lambda _, change: _scale_nonzero(jnp.nan, change))


@on_each_device
def substitute_unless(ok: Numbers | bool, x: Numbers, substitute: Numbers | float) -> Array:
    """x where ok. Derivatives pass to x everywhere, so that a NaN from `nan_unless` reaches it."""
    return _substitute_unless(ok, x, substitute)


@jax.custom_jvp
def _substitute_unless(ok: Array, x: Array, substitute: Numbers | float) -> Array:
    return jnp.where(ok, x, substitute)


@_substitute_unless.defjvp
@broadcasting
def _substitute_unless_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    return _substitute_unless(*primals), tangents[1]


def clip_value(x: Array, lower: Numbers | float, upper: Numbers | float) -> Array:
    """x brought within bounds that only its error can break. Its derivatives stay as they are."""
    return substitute_unless((lower <= x) & (x <= upper), x, jnp.clip(x, lower, upper))


def tether(tree: object) -> Array:
    """Zero, with a derivative of every order in every number of `tree`, finite or not."""
    total = jnp.zeros(())
    for number, leaf in enumerate(jax.tree.leaves(tree)):
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, float):
            # Uneven weights, so that the changes of two numbers do not cancel.
            weights = jnp.sqrt(2 + number + jnp.arange(leaf.size) / np.pi).reshape(leaf.shape)
            total += substitute_unless(False, (weights * leaf).sum(), 0.0)
    return jnp.expm1(total)


@on_each_device
def nan_unless(ok: Numbers, x: Array, causes: Numbers | float = 0.0) -> Array:
    """x where ok. Elsewhere NaN, as is every derivative in x and in the `tether` `causes`."""
    return _nan_unless(ok, x + jnp.where(ok, 0.0, causes))


@jax.custom_jvp
def _nan_unless(ok: Array, x: Array) -> Array:
    return jnp.where(ok, x, jnp.nan)


@_nan_unless.defjvp
@broadcasting
def _nan_unless_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    ok, x = primals
    return _nan_unless(ok, x), _scale_nonzero(jnp.where(ok, 1.0, jnp.nan), tangents[1])
