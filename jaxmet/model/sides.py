"""One axis of a domain, and the map between its points and the shares that grids work in."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxmet.model.pytree import pytree
from jaxmet.special.arrays import Numbers


class Shares(NamedTuple):
    """A place on an axis, as the shares of it that lie to the left and to the right.

    They sum to 1. Both are kept, so that a place next to either end keeps its digits. Only `Side`
    knows which point they stand for.
    """

    left: Numbers
    right: Numbers


@pytree
@dataclass(frozen=True)
class Side:
    """a < x < b."""

    a: Numbers
    b: Numbers

    @property
    def length(self) -> Numbers:
        """The unit in which grids measure this axis."""
        return self.b - self.a

    @property
    def middle(self) -> Numbers:
        return (self.a + self.b) / 2

    def contains(self, x: Numbers) -> Numbers:
        return (self.a < x) & (x < self.b)

    def position(self, shares: Shares) -> Numbers:
        return self.a * shares.right + self.b * shares.left

    def locate(self, x: Numbers) -> Shares:
        return Shares((x - self.a) / self.length, (self.b - x) / self.length)
