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
from jaxmet.model.sides import Side, Unbounded
from jaxmet.solver.protocol import Estimator, Grid
from jaxmet.solver.question import Values, padded
from jaxmet.special.arrays import Numbers, along, mesh

MARGIN = 0.05  # of the width: `error` ignores what is nearer to a wall
SPIKE_MARGIN = 1e-3  # a density may be unbounded nearer to a wall
_LARGEST_EXPONENT = 600.0  # of a weight, so that its product with a value is still a float
TINY = np.finfo(float).tiny


def end_margins(side: Side, margin: float, bulk: bool = False) -> list[Numbers | float]:
    """Return the share that is left out at each end: a wall's margin, or what is not covered."""
    if not isinstance(side, Unbounded):
        return [margin, margin]
    ends = side.coverage.bulk if bulk else side.coverage.far
    wall = margin * side.coverage.wall
    return [end if infinite else wall for end, infinite in zip(ends, side.infinite)]


@dataclass(frozen=True)
class Level:
    grid: Grid
    inside: Numbers | None
    values: Values
    domain: Frame
    skips_fronts: Numbers | bool = False  # whether `error` leaves out the ways of thin fronts

    @property
    def padded(self) -> Array:
        bare = padded(self.values.u, len(self.grid.nodes))
        return bare if self.values.walls is None else bare + self.values.walls

    @property
    def coordinates(self) -> list[Numbers]:
        return [side.position(nodes) for side, nodes in zip(self.domain.sides, self.grid.nodes)]

    @property
    def in_thin_front(self) -> Numbers:
        return self.domain.in_thin_front(mesh(self.coordinates))

    def weighted(self, values: Numbers) -> Array:
        """Return values at the nodes in the units of the answer, which may be computed as u/W."""
        log_weight = self.domain.log_weight(mesh(self.coordinates))
        if log_weight is None:
            return jnp.asarray(values)
        return jnp.asarray(values) * jnp.exp(jnp.minimum(log_weight, _LARGEST_EXPONENT))

    @property
    def u(self) -> Array:
        return self.weighted(self.values.u)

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

    def covers(self, axis: int, margin: float, bulk: bool = False) -> Numbers:
        """Return which nodes lie off the walls by a margin, and within the side's coverage."""
        nodes, side = self.grid.nodes[axis], self.domain.sides[axis]
        margins = end_margins(side, margin, bulk)
        is_skipped = self.skips_fronts & side.in_thin_front(self.coordinates[axis])
        return (
            ~is_skipped
            & (nodes.left >= margins[0] * (1 - 1e-11))
            & (nodes.right >= margins[1] * (1 - 1e-11))
        )

    def within(self, values: Array, margin: float, otherwise: float, bulk: bool = False) -> Array:
        """Return values at the nodes, with `otherwise` at those that it does not cover."""
        dim = len(self.grid.nodes)
        for axis, side in enumerate(self.domain.sides[:dim]):
            if margin or any(side.infinite):
                values = jnp.where(
                    along(self.covers(axis, margin, bulk), axis, dim), values, otherwise
                )
        return values

    def off_the_walls(self, values: Array, otherwise: float) -> Array:
        """Where `error` looks."""
        return self.within(values, MARGIN, otherwise)

    def size(self) -> Array:
        """The largest |u|, short of where u may grow without bound."""
        sizes = jnp.maximum(abs(self.u), TINY)
        if self.values.is_spiky:  # what lies nearer to a wall counts only if nothing else does
            axes = tuple(range(-len(self.grid.nodes), 0))
            least_peak = self.within(sizes, SPIKE_MARGIN, 0).max(axes).min()
            return jnp.maximum(self.off_the_walls(sizes, 0).max(), 1e-2 * least_peak)
        largest = self.within(sizes, 0, 0, bulk=True).max()
        if self.values.remote is None:
            return largest
        inner = self.within(sizes, MARGIN, 0, bulk=True).max()
        return jnp.where((self.values.remote != 0).any(), inner, largest)

    def against_growth(self, errors: Numbers) -> Array:
        """Far out, where u outgrows its `size`, an error counts in proportion to u."""
        if self.domain.is_bounded:
            return jnp.asarray(errors)
        return self.weighted(errors) / jnp.maximum(abs(self.u) / self.size(), 1)
