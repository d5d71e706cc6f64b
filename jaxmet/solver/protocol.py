"""What the pipeline needs from a method, its grids and their operators.

"Padded" values have one more entry at each end of each axis, for the walls.
"""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
from jax import Array

from jaxmet.linalg.implicit import LinearSystem
from jaxmet.linalg.lu import Rates
from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import AxisRule, Interpolant
from jaxmet.model.limits import Limits
from jaxmet.model.problem import Equation, Problem, Samples
from jaxmet.model.sides import Shares
from jaxmet.model.walls import Outside, Outskirts
from jaxmet.special.arrays import Numbers


class Operator(Protocol):
    """killing − L on the nodes of one grid, with u = 0 outside. A pytree."""

    @property
    def weights(self) -> Numbers:
        """The volume of each node's cell: mass over density. Zero off a mask, else positive."""

    @property
    def time_steps(self) -> int:
        """For each doubling of time, to match the accuracy in space."""

    @property
    def outskirts(self) -> Outskirts | None:
        """None if every end is an ordinary wall."""

    def system(self, shift: Array | float) -> LinearSystem:
        """shift + killing − L, ready to solve with or to transpose. The shift may be complex."""

    def as_rates(self) -> Rates | None:
        """The whole matrix, if it is dense and its plain inverse keeps its digits."""

    def guess(self, coarser: Array) -> Array | None:
        """A start for its solve, from the next grid's answer; None if that is of no use."""


class Grid(Protocol):
    """A pytree that holds whatever does not depend on the equation."""

    @property
    def radial(self) -> bool:
        """Whether its one axis is a ball's diameter, of which the nodes cover the right half."""

    @property
    def nodes(self) -> Sequence[Shares]:
        """On each axis."""

    @property
    def shown(self) -> tuple[slice, ...]:
        """The nodes that belong to the answer. Those far out only serve the others."""

    @property
    def unspoilt(self) -> Sequence[np.ndarray]:
        """On each axis, the nearest node to each at which a density has its digits."""

    def rules(self, domain: Frame) -> Sequence[AxisRule]:
        """For the nodes of its interpolant."""

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        """The problem's fields at the nodes."""

    def on_coarser(self, padded: Array, coarser: Self) -> Numbers:
        """The values at another grid's nodes."""

    def interpolant(self, padded: Array, inside: Numbers | None) -> Interpolant: ...


class Estimator(Protocol):
    """A pytree that knows how a method's error falls from grid to grid."""

    @property
    def extrapolates(self) -> bool: ...

    def improved(
        self,
        u: Sequence[Array],
        masks: Sequence[Numbers | None],
        limits: Limits,
        to_the_walls: bool,
    ) -> Array:
        """The first grid's values, extrapolated with the second's."""

    def error(
        self, sizes: Sequence[int], plain: Sequence[Array], improved: Sequence[Array]
    ) -> Array:
        """The answer's, from the largest differences between successive grids' values."""


class Method(Protocol):
    def estimator(self, problem: Problem) -> Estimator: ...

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot take this kind of problem, and what can."""

    def suits(self, problem: Problem) -> bool:
        """Whether it takes this kind of problem, and these numbers as far as they are known."""

    def may_fail(self, problem: Problem) -> bool:
        """Whether it may turn out unfit, so that another method should go first."""

    def size(self, problem: Problem) -> int:
        """Its n, or the default for this problem."""

    def grids(self, problem: Problem, checks: Checks) -> Sequence[Grid]:
        """The grid to solve on, then coarser ones for the error estimate."""

    def outsides(
        self, problem: Problem, grids: Any, samples: Sequence[Samples], checks: Checks
    ) -> Sequence[Outside | None]:
        """The exterior for each of its own `grids`; None where it is zero."""

    def operators(self, grids: Any, equations: Sequence[Equation]) -> Sequence[Operator]:
        """On each of its own `grids`."""

    def first(self, problem: Problem, tol: float) -> Self:
        """Where refinement towards `tol` starts."""

    def sized_for(self, problem: Problem, tol: float) -> Self:
        """What usually meets `tol`, for traced code, which cannot refine. A given n is kept."""

    def finer(self, problem: Problem, excess: float) -> Self | None:
        """What to try when the error is `excess` times too large; None if nothing can help."""
