"""The stochastic differential equation."""

from dataclasses import dataclass

from jaxmet.model.functions import Field
from jaxmet.model.functions import Radial as Radial  # pickled systems look for it here
from jaxmet.model.noise import Noise
from jaxmet.model.pytree import pytree


@pytree
@dataclass(frozen=True)
class SDE:
    """dX = drift(X) dt + √diffusion(X) dW + amplitude(X) dL, in Itô's sense.

    Functions take one argument a coordinate, and work elementwise or on one point.

    Args:
        noise: the jumps L, or None.
        drift: a number, one number an axis, a function that gives one component an axis, or
            `Radial`.
        diffusion: the d of ½d·u″: a number, a symmetric non-negative matrix, or a function that
            gives either.
        amplitude: σ > 0: a number, one number an axis, or a function that gives either. It scales
            the jumps only.
    """

    noise: Noise
    drift: Field = None
    diffusion: Field = 0
    amplitude: Field = None
