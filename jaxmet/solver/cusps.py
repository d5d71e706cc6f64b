"""Derivatives that a grid would give as finite numbers, though they are not."""

import jax.numpy as jnp
from jax import Array

from jaxmet.model.fields import Coefficients
from jaxmet.model.jumps import Jumps
from jaxmet.special.singular import bent, slopeless, steep
from jaxmet.tracing.stages import stage


@stage
def diffusion_cusp(jumps: Jumps, fields: Coefficients, grows_with_exit_time: bool) -> Array:
    """Zero, with the slope of log u in a diffusion that is 0, where that slope is not finite.

    Diffusion d makes a layer at the walls, d^(1/(2−α)) wide. For α > 1 its effect is of order d.
    For α ≤ 1 the effect is larger, unless a drift crosses the wall; and then the layer is thinner
    than any grid.
    """
    cusp = jnp.zeros(())
    for axis, diffusion in enumerate(fields.diffusion):
        own = jumps.on_axis(axis)
        jumping = own.rate.sum() > 0
        symmetric = (jnp.ptp(own.rate) == 0) & (jnp.ptp(own.lam) == 0)
        driftless = symmetric & (fields.drift[axis] == 0).all()
        finite = (jumping & (own.alpha > 1)) | (jumps.diffusion(axis, ()) > 0)
        minus_infinity = grows_with_exit_time & jumping & ((own.alpha == 1) | driftless)

        absent = jnp.where((diffusion == 0).all(), diffusion.mean(), 0.0)
        cusp -= steep(jnp.where(~finite & minus_infinity, absent, 0.0))
        cusp += slopeless(jnp.where(~finite & ~minus_infinity, absent, 0.0))
        cusp -= bent(jnp.where(finite & (own.alpha <= 1.5), absent, 0.0))
    return cusp
