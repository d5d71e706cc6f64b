"""One grid with its answer: extrapolated with the next, and measured away from the walls."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import integrate
from jaxmet.model.limits import Limits
from jaxmet.solver.protocol import Estimator, Grid
from jaxmet.solver.question import Values, padded
from jaxmet.special.arrays import Numbers, along

MARGIN = 0.05  # of the width: `error` ignores what is nearer to a wall
FAR_MARGIN = 1e-3  # the same share at an infinite end: it lies 1000 scales out
TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Level:
    grid: Grid
    inside: Numbers | None
    values: Values
    domain: Frame

    @property
    def padded(self) -> Array:
        bare = padded(self.values.u, len(self.grid.nodes))
        return bare if self.values.walls is None else bare + self.values.walls

    @property
    def cells(self) -> int:
        return len(self.grid.nodes[0].left) + 1

    def improved(
        self, coarser: "Level", estimator: Estimator, limits: Limits, to_the_walls: bool = False
    ) -> "Level":
        """Extrapolated, unless the coarser solve has failed."""
        nodes = (..., *(slice(1, -1),) * len(self.grid.nodes))
        fine, coarse = self.padded[nodes], coarser.padded[nodes]  # with φ off a mask
        better = estimator.improved(
            [fine, coarse], [self.inside, coarser.inside], limits, to_the_walls
        )
        better = better if self.inside is None else jnp.where(self.inside, better, 0)
        is_usable = coarser.values.residual <= ACCEPTED_RESIDUAL

        def extrapolated(own: Array, other: Array) -> Array:
            return own + jnp.where(is_usable, own - other, 0) / (self.cells / coarser.cells - 1)

        u = jnp.where(is_usable, better, self.values.u)
        mass = jax.tree.map(extrapolated, self.values.mass, coarser.values.mass)
        rates = jax.tree.map(extrapolated, self.values.rates, coarser.values.rates)
        return replace(self, values=replace(self.values, u=u, mass=mass, rates=rates))

    def with_its_mass(self) -> "Level":
        """Extrapolation fades at the walls, and so leaves a density a little off its mass."""
        u, mass = self.values.u, self.values.mass
        if mass is None:
            return self
        found = integrate(u, self.grid.rules(self.domain))
        is_near = (found > 1e-140) & (abs(mass - found) < found / 2)
        factor = jnp.where(is_near, mass, 1) / jnp.where(is_near, found, 1)
        u *= factor.reshape(factor.shape + (1,) * len(self.grid.nodes))
        return replace(self, values=replace(self.values, u=u))

    def within(self, values: Array, margin: float, far_margin: float, otherwise: float) -> Array:
        """Values at the nodes, with `otherwise` within a margin of a wall or an infinite end."""
        nodes = self.grid.nodes
        for axis, (own, side) in enumerate(zip(nodes, self.domain.sides)):
            left, right = (far_margin if infinite else margin for infinite in side.infinite)
            if left or right:
                away = (own.left >= left - 1e-12) & (own.right >= right - 1e-12)
                values = jnp.where(along(away, axis, len(nodes)), values, otherwise)
        return values

    def off_the_walls(self, values: Array, otherwise: float) -> Array:
        """Where `error` looks."""
        return self.within(values, MARGIN, FAR_MARGIN, otherwise)

    def size(self) -> Array:
        """The largest |u|, short of where u may grow without bound."""
        sizes = jnp.maximum(abs(self.values.u), TINY)
        if self.values.is_spiky:  # what lies nearer to a wall counts only if nothing else does
            axes = tuple(range(-len(self.grid.nodes), 0))
            least_peak = self.within(sizes, 1e-3, FAR_MARGIN, 0).max(axes).min()
            return jnp.maximum(self.off_the_walls(sizes, 0).max(), 1e-2 * least_peak)
        largest = self.within(sizes, 0, MARGIN, 0).max()
        if self.values.remote is None:
            return largest
        inner = self.within(sizes, MARGIN, MARGIN, 0).max()
        return jnp.where((self.values.remote != 0).any(), inner, largest)
