"""What the questions need from a method.

Positions are given as shares of an axis's width, from the left wall and from the right one, so that a point next
to either wall keeps its digits. "Padded" values have one more entry at each end of each axis, for the walls.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jax import Array

from jaxmet.linalg.implicit import LinearSystem
from jaxmet.model.checks import Checks
from jaxmet.model.fields import Coefficients
from jaxmet.model.jumps import Jumps
from jaxmet.model.problem import Problem


class Interpolant(Protocol):
    """A pytree. Leading axes of its values, such as time, pass through."""

    def __call__(self, left: Array, right: Array) -> Array:
        """The value at one point inside."""

    def mean(self) -> Array: ...


class Operator(Protocol):
    def system(self, shift: Array | float) -> LinearSystem:
        """shift + killing − L on the nodes, with u = 0 outside. The shift may be complex."""


class WalledOperator(Operator, Protocol):
    """On an interval, or a box with independent noise. Side 0 is the right wall."""

    def from_walls(self, padded: Array) -> Array:
        """L applied to values that are zero on the nodes, and beyond each wall equal to the wall's."""

    def beyond_wall(self, axis: int, side: int, kernel: Callable[..., Array], offsets: Array, weights: Array) -> Array:
        """Σ_q weights[q, other axes]·rate·kernel(α, λ, distance to the wall + offsets[q]), in widths."""


class Grid(Protocol):
    """A pytree that holds whatever does not depend on the equation."""

    @property
    def radial(self) -> bool:
        """Whether its one axis is a ball's diameter, of which the nodes cover the right half."""

    @property
    def nodes(self) -> list[tuple[Any, Any]]:
        """The two shares of every node, for each axis."""

    @property
    def time_steps(self) -> int:
        """For each doubling of time, to match the accuracy in space."""

    def operator(self, jumps: Jumps, widths: Array, fields: Coefficients, inside: Any) -> Any: ...

    def interpolant(self, padded: Array, inside: Any) -> Interpolant: ...


class Method(Protocol):
    def _refusal(self, problem: Problem) -> str | None:
        """Why it cannot take this kind of problem, and what can."""

    def _size(self, problem: Problem) -> int:
        """Its n, or the default for this problem."""

    def _grids(self, problem: Problem, checks: Checks) -> Sequence[Grid]:
        """The grid to solve on, then coarser ones for the error estimate."""

    @staticmethod
    def _estimate(grids: Any, differences: list[Array]) -> Array:
        """The first grid's error, from the differences between successive grids."""

    def _first(self, problem: Problem, features: Callable[[], Any]) -> "Method":
        """Where refinement starts. `features()` lists (position, width) pairs to resolve, for each axis."""

    def _finer(self, problem: Problem, excess: float) -> "Method | None":
        """What to try when the error is `excess` times too large; None where more nodes cannot help."""
