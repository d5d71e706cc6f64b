"""What the pipeline needs from a question."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import integrate
from jaxmet.model.limits import Limits
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.walls import Inflow, Outside
from jaxmet.results.labels import Labels
from jaxmet.results.timetable import Timetable
from jaxmet.solver.protocol import Grid, Operator
from jaxmet.special.arrays import Numbers, mesh
from jaxmet.special.singular import substitute_unless
from jaxmet.tracing.stages import stage

Result = TypeVar("Result")


@pytree
@dataclass(frozen=True)
class Posed:
    """A problem on one grid, as a question receives it."""

    grid: Grid
    operator: Operator
    inside: Numbers | None  # the mask
    source: Array  # at the nodes, and 0 off a mask
    domain: Frame
    coordinates: list[Numbers]  # of the nodes, on each axis
    outside: Outside | None  # None where the exterior is zero
    unweighted: Operator | None = None  # if the unknown is u/W and there is an exterior: that of u

    def inflow(self) -> Inflow:
        assert self.outside is not None
        operator = self.unweighted or self.operator
        inflow = self.outside.inflow(operator, self.domain.sides, self.coordinates)
        log_weight = self.domain.log_weight(mesh(self.coordinates))
        if log_weight is None:
            return inflow
        factor = jnp.exp(-log_weight)
        return Inflow(inflow.rate * factor, inflow.padded * jnp.pad(factor, 1, mode="edge"))

    def integral(self, values: Array) -> Array:
        """Over the domain, of values at the nodes."""
        interpolant = self.grid.interpolant(padded(values, len(self.grid.nodes)), self.inside)
        return integrate(interpolant.nodal, self.grid.rules(self.domain))


def padded(values: Array, dim: int) -> Array:
    """With 0 on the walls."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - dim) + [(1, 1)] * dim)


@pytree
@dataclass(frozen=True)
class Values:
    """A question's answer on one grid. Axes such as time come before the grid's."""

    u: Array
    residual: Array  # the worst of its linear solves
    rounding: Array  # a bound on the relative error that rounding causes
    walls: Array | None = None  # padded, and zero on the nodes; None if zero on the walls too
    remote: Array | None = None  # see `from_outskirts`
    truncation: Array | float = 0.0  # a relative error that a coarser grid would share
    timetable: Timetable | None = None  # if u is a table over time, how to read it
    uncertainty: Array | None = None  # at each node, an absolute error of reading that table
    mass: Array | None = None  # if u is a density, the sum of the nodes' masses
    far_masses: Array | None = None  # of a stationary density, in the zones of the outskirts
    rates: Array | None = None  # of modes
    is_complex: bool = static(default=False)  # then u's first axis is (real, imaginary)
    is_spiky: bool = static(default=False)  # it may be unbounded at a wall, or at early times


class Question(ABC):
    """A pytree, whose leaves are its own numbers. Its fields are those of the `Problem`."""

    # Whether the answer falls when paths leave sooner, which gives some derivatives their sign.
    grows_with_exit_time: ClassVar[bool] = False
    needs_exit: ClassVar[bool] = True  # else it has an answer on a closed domain too
    keeps_exterior: ClassVar[bool] = True  # as its value outside; else that is 0

    @property
    @abstractmethod
    def labels(self) -> Labels: ...

    @abstractmethod
    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        """The range that the true answer keeps."""

    def check(self, problem: Problem, checks: Checks) -> None:  # noqa: B027
        """What can be asked only once the problem's scales are known."""

    def fitted(self, problem: Problem) -> Self:
        """With what it takes from those scales."""
        return self

    def harmless(self, valid: Numbers) -> Self:
        """With numbers that cannot give NaN, at a point whose input is not valid."""
        return jax.tree.map(lambda leaf: substitute_unless(valid, leaf, 0.5), self)

    @abstractmethod
    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        """On each grid. Functions made by `on_each_grid` do the work."""


def on_each_grid(function: Callable[..., Result]) -> Callable[..., list[Result]]:
    """Compile a function of one grid into one that takes lists, with an entry for each grid.

    The last grid has no derivatives: it only serves the error estimate.
    """

    @stage
    @wraps(function)
    def on_all(*lists: Sequence[object]) -> list[Result]:
        *finer, coarsest = zip(*lists, strict=True)
        return [*(function(*own) for own in finer), function(*lax.stop_gradient(coarsest))]

    return on_all
