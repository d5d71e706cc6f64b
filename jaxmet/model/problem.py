"""A checked system and domain: what a method is asked to discretise."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxmet.model.checks import Checks, require_x64
from jaxmet.model.domains import Ball, Bounds, Box, Domain, Region, bounds, checked_domain
from jaxmet.model.fields import varies
from jaxmet.model.functions import takes
from jaxmet.model.noise import Independent, Isotropic, checked_noise
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE, Radial

NOTHING_MOVES = "There is no noise and no drift, so nothing ever leaves. Give kappa > 0, diffusion > 0 or a drift."


@pytree
@dataclass(frozen=True)
class Problem:
    sde: SDE
    noise: Independent | Isotropic
    domain: Box | Ball | Region

    @property
    def bounds(self) -> Bounds:
        return bounds(self.domain)

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @property
    def has_axes(self) -> bool:
        """An interval, or a box with independent noise: every jump that leaves crosses one flat wall."""
        return isinstance(self.domain, Box) and isinstance(self.noise, Independent)

    def scalar_field(self, field: Any) -> Any:
        """On a ball, a function of one argument is a function of r."""
        if isinstance(self.domain, Ball) and callable(field) and not takes(field, self.dim) and takes(field, 1):
            return Radial(field)
        return field


def is_zero(field: Any) -> bool:
    """Known, before tracing, to be zero everywhere and to have no derivative."""
    leaves = jax.tree.leaves(field)
    return not varies(field) and all(not isinstance(v, jax.core.Tracer) and np.all(v == 0) for v in leaves)


def checked_problem(sde: SDE, domain: Domain, checks: Checks) -> Problem:
    require_x64()
    if not isinstance(sde, SDE):
        raise ValueError(f"sde must be an SDE, such as SDE(TemperedStable(1.5), drift=lambda x: -x); got {sde!r}.")
    checked = checked_domain(domain, checks)
    problem = Problem(sde, checked_noise(sde.noise, len(bounds(checked)), checks), checked)
    diffusion, amplitude = map(problem.scalar_field, (sde.diffusion, sde.amplitude))
    return replace(problem, sde=replace(sde, diffusion=diffusion, amplitude=amplitude))
