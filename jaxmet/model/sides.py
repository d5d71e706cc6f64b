"""One axis of a domain, and the map between its points and the shares that grids work in."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module

_ON_WALL = 1e-100  # stands for the share 0, whose logarithm a grid may take


class Shares(NamedTuple):
    """A place on an axis, as the shares of it that lie to the left and to the right.

    They sum to 1. Both are kept, so that a place next to either end keeps its digits. Only `Side`
    knows which point they stand for.
    """

    left: Numbers
    right: Numbers


class Reflects(NamedTuple):
    """Whether each end stops a path, in place of ending it."""

    left: bool = False
    right: bool = False


@pytree
@dataclass(frozen=True)
class Side:
    """a < x < b. A point beyond a reflecting end stands for the end itself."""

    a: Numbers
    b: Numbers
    reflects: Reflects = static(default=Reflects())

    @property
    def length(self) -> Numbers:
        """The unit in which grids measure this axis."""
        return self.b - self.a

    @property
    def middle(self) -> Numbers:
        return (self.a + self.b) / 2

    def contains(self, x: Numbers) -> Numbers:
        return (self.reflects.left | (self.a < x)) & (self.reflects.right | (x < self.b))

    def held(self, x: Numbers) -> Numbers:
        """x, stopped at a reflecting end."""
        xp = array_module(self, x)
        x = xp.where(x < self.a, self.a, x) if self.reflects.left else x
        return xp.where(x > self.b, self.b, x) if self.reflects.right else x

    def position(self, shares: Shares) -> Numbers:
        return self.a * shares.right + self.b * shares.left

    def locate(self, x: Numbers) -> Shares:
        shares = Shares((x - self.a) / self.length, (self.b - x) / self.length)
        if not any(self.reflects):
            return shares
        xp = array_module(shares)
        return Shares(*(xp.where(share > 0, xp.minimum(share, 1), _ON_WALL) for share in shares))
