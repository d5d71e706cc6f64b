"""Infinite and undefined derivatives that leave the other derivatives alone.

Plain autodiff turns 0·∞ and 0·NaN into NaN, which then spreads to every parameter and every member
of a batch. The maps here send a zero tangent or cotangent to zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.special.arrays import Numbers


def _scale_nonzero(factor: Numbers | float, tangent: Array) -> Array:
    """factor·tangent with factor·0 = 0, in forward and reverse mode."""

    def scale(_: object, v: Array) -> Array:
        return jnp.where(v == 0, 0.0, factor * v)

    # custom_linear_solve is JAX's public way to give a linear map its own transpose.
    return lax.custom_linear_solve(lambda v: v, tangent, scale, scale)


@jax.custom_jvp
def steep(x: Array) -> Array:
    """Zero, with slope +∞: what x^p, 0 < p < 1, is at x = 0."""
    return 0 * x  # not a constant, which vmap would leave unbatched beside a batched tangent


steep.defjvp(lambda primals, tangents: (steep(*primals), _scale_nonzero(jnp.inf, *tangents)))


@jax.custom_jvp
def slopeless(x: Array) -> Array:
    """Zero, with slope NaN."""
    return 0 * x


slopeless.defjvp(
    lambda primals, tangents: (slopeless(*primals), _scale_nonzero(jnp.nan, *tangents))
)


@jax.custom_jvp
def bent(x: Array) -> Array:
    """Zero, with slope 0 and curvature +∞: what x^p, 1 < p < 2, is at x = 0."""
    return 0 * x


bent.defjvp(lambda primals, tangents: (bent(*primals), steep(*primals) * tangents[0]))


@jax.custom_jvp
def substitute_unless(ok: Array, x: Array, substitute: Numbers | float) -> Array:
    """x where ok. Derivatives pass to x everywhere, so that a NaN from `nan_unless` reaches it."""
    return jnp.where(ok, x, substitute)


@substitute_unless.defjvp
def _substitute_unless_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    return substitute_unless(*primals), tangents[1]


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


def nan_unless(ok: Numbers, x: Array, causes: Numbers | float = 0.0) -> Array:
    """x where ok. Elsewhere NaN, as is every derivative in x and in the `tether` `causes`."""
    return _nan_unless(ok, x + jnp.where(ok, 0.0, causes))


@jax.custom_jvp
def _nan_unless(ok: Array, x: Array) -> Array:
    return jnp.where(ok, x, jnp.nan)


@_nan_unless.defjvp
def _nan_unless_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    ok, x = primals
    return _nan_unless(ok, x), _scale_nonzero(jnp.where(ok, 1.0, jnp.nan), tangents[1])
