"""Richardson extrapolation of the uniform scheme, and the estimate of what it leaves.

Away from the walls the scheme's error is c(x)·h with a smooth c. Two grids give c.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.transfer import on_coarser, resample
from jaxmet.model.limits import Limits
from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers

_SLOWEST_GAIN = 1.05
_DOUBT = 0.03  # the share of the correction that counts as error, whatever the third grid says


def _keeping_sign(u: Array, correction: Array) -> Array:
    """c / (1 + (c/u)⁴)^¼ for a c that points towards 0: smooth, nearly c, and smaller than u."""
    opposed = (jnp.sign(u) * jnp.sign(correction) < 0) & (abs(u) > 1e-100)
    share = jnp.where(opposed, correction, 0) / jnp.where(opposed, u, 1)
    squared = jnp.minimum(abs(share), 1e30) ** 2
    return correction * lax.rsqrt(jnp.sqrt(1 + squared**2))


def _off_the_edge(inside: Array) -> Array:
    """The nodes whose neighbours all lie inside."""
    result = inside
    for axis, n in enumerate(inside.shape):
        padded = jnp.pad(inside, [(int(own == axis),) * 2 for own in range(inside.ndim)])
        result &= lax.slice_in_dim(padded, 0, n, axis=axis)
        result &= lax.slice_in_dim(padded, 2, n + 2, axis=axis)
    return result


@pytree
@dataclass(frozen=True)
class Richardson:
    fading: Numbers  # whether the noise fades at a wall: the error may then fall like 1/log n
    dim: int = static()
    extrapolates: bool = static()

    def improved(
        self,
        u: Sequence[Array],
        masks: Sequence[Numbers | None],
        limits: Limits,
        to_the_walls: bool,
    ) -> Array:
        """From the values and the masks of a grid and of a coarser one."""
        fine, coarse = u
        shape, coarse_shape = fine.shape[-self.dim :], coarse.shape[-self.dim :]
        ratio = (shape[0] + 1) / (coarse_shape[0] + 1)
        change = (on_coarser(fine, coarse_shape) - coarse) / (ratio - 1)
        inside = jnp.ones(coarse_shape, bool) if masks[1] is None else jnp.asarray(masks[1])
        share = 1.0 * inside
        if not to_the_walls:
            # A layer at the edge may be thinner than the coarser cells. A mask's nodes lie at
            # every distance from it, and most of them gain.
            share = jnp.where(_off_the_edge(inside), share, 0 if masks[1] is None else share / 2)
        change *= share
        correction = jnp.asarray(resample(change, shape))
        has_one_sign = (limits.lower == 0) | (limits.upper == 0)
        return fine + jnp.where(has_one_sign, _keeping_sign(fine, correction), correction)

    def error(
        self, sizes: Sequence[int], plain: Sequence[Array], improved: Sequence[Array]
    ) -> Array:
        """difference / (gain − 1), with the gain from grid to grid that three grids show."""
        ratio = sizes[0] / sizes[1]
        if len(plain) == 1:
            return plain[0] / (jnp.where(self.fading, _SLOWEST_GAIN, ratio) - 1)
        least = jnp.where(self.fading, _SLOWEST_GAIN, ratio**0.5)
        fine, coarse = plain
        gain = jnp.clip(coarse / jnp.where(fine > 0, fine, 1.0), least, ratio**1.5)
        of_plain = fine / (jnp.where(coarse < np.inf, gain, least) - 1)
        if not improved:
            return of_plain
        correction = fine / (ratio - 1)
        left_over = improved[0] / (jnp.minimum(gain, ratio) - 1) + _DOUBT * correction
        # A third grid that misses a layer inflates that. Then the plain errors bound it.
        if_regular = jnp.maximum(of_plain, correction - of_plain)
        at_worst = jnp.clip(left_over / 4, if_regular, of_plain + correction)
        return jnp.minimum(jnp.where(self.fading, np.inf, left_over), at_worst)
