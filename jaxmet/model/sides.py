"""One axis of a domain, and the map between its points and the shares that grids work in."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module, magnitude

TOUCHING = 8 * np.finfo(float).eps  # ends this close count as equal, as 0.1 + 0.2 and 0.3 do
NO_HORIZON = 1e150
_ON_WALL = 1e-100  # stands for the share 0, whose logarithm a grid may take


class Shares(NamedTuple):
    """A place on an axis, as the shares of it that lie to the left and to the right.

    They sum to 1. Both are kept, so that a place next to either end keeps its digits. Only `Side`
    knows which point they stand for.
    """

    left: Numbers
    right: Numbers


class Ends(NamedTuple):
    """Whether something holds at each end of an axis."""

    left: bool = False
    right: bool = False


class Horizon(NamedTuple):
    """How far from a side's origin the user's functions stay within float64."""

    distance: Numbers
    drift_power: Numbers  # of the distance, with which the drift is continued beyond it


@pytree
@dataclass(frozen=True)
class Side:
    """a < x < b. A point beyond a reflecting end stands for the end itself."""

    a: Numbers
    b: Numbers
    reflects: Ends = static(default=Ends())
    infinite: Ends = static(default=Ends())

    @property
    def exits(self) -> Ends:
        """Where a path can leave."""
        return Ends(*(not (held or far) for held, far in zip(self.reflects, self.infinite)))

    @property
    def length(self) -> Numbers:
        """The unit in which grids measure this axis."""
        return self.b - self.a

    @property
    def middle(self) -> Numbers:
        """Where the two shares are equal."""
        return (self.a + self.b) / 2

    @property
    def size(self) -> Numbers:
        """Of the coordinates of its walls, which sets their rounding."""
        return magnitude(self.a) + magnitude(self.b)

    @property
    def slack(self) -> Numbers:
        return TOUCHING * self.size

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

    def stretch(self, shares: Shares) -> Numbers:
        """dx/dz, for z = left share − right share."""
        return self.length / 2

    def sampled_at(self, x: Numbers, caution: float = 1.0) -> Numbers:
        """Where a user's function is asked for its value at x."""
        return x

    def drift_growth(self, x: Numbers, caution: float = 1.0) -> Numbers:
        """What turns the drift that was `sampled_at` x into the one at x."""
        return np.ones(x.shape)

    def harmless(self) -> Self:
        """One of the same kind that is certainly valid."""
        return replace(self, a=np.array(-1.0), b=np.array(1.0))


@pytree
@dataclass(frozen=True, kw_only=True)
class Unbounded(Side):
    """A half-line or the line.

    With q = left share / right share, x is a + scale·q, or b − scale/q, or on the line
    centre + scale·(q − 1/q)/4. The scale and the centre only say where nodes go.
    """

    centre: Numbers
    scale: Numbers
    horizons: tuple[Horizon, Horizon]  # leftward and rightward

    @property
    def origin(self) -> Numbers:
        if all(self.infinite):
            return self.centre
        return self.a if self.infinite.right else self.b

    @property
    def length(self) -> Numbers:
        return 2 * self.scale

    @property
    def middle(self) -> Numbers:
        return self.origin + (self.infinite.right - self.infinite.left) * self.scale

    @property
    def size(self) -> Numbers:
        return magnitude(self.origin)

    def position(self, shares: Shares) -> Numbers:
        ratio = shares.left / shares.right
        if all(self.infinite):
            return self.origin + self.scale * (ratio - 1 / ratio) / 4
        return self.origin + self.scale * (ratio if self.infinite.right else -1 / ratio)

    def locate(self, x: Numbers) -> Shares:
        xp = array_module(self, x)
        offset = (x - self.origin) / self.scale
        if all(self.infinite):
            ratio = xp.exp(xp.arcsinh(2 * offset))
            return Shares(ratio / (1 + ratio), 1 / (1 + ratio))
        distance = offset if self.infinite.right else -offset
        distance = xp.where(distance > 0, distance, _ON_WALL)
        near, far = distance / (1 + distance), 1 / (1 + distance)
        return Shares(near, far) if self.infinite.right else Shares(far, near)

    def stretch(self, shares: Shares) -> Numbers:
        if all(self.infinite):
            return self.scale * (shares.left**-2 + shares.right**-2) / 8
        return self.scale / (2 * (shares.right if self.infinite.right else shares.left) ** 2)

    def sampled_at(self, x: Numbers, caution: float = 1.0) -> Numbers:
        """Within the horizon over `caution`, and off the wall by more than rounding."""
        xp = array_module(self, x)
        off_wall = np.finfo(float).eps * self.size
        left, right = (horizon.distance / caution for horizon in self.horizons)
        lowest = self.origin + (-left if self.infinite.left else off_wall)
        highest = self.origin + (right if self.infinite.right else -off_wall)
        return xp.where(x < lowest, lowest, xp.where(x > highest, highest, x))

    def drift_growth(self, x: Numbers, caution: float = 1.0) -> Numbers:
        xp, (left, right) = array_module(self, x), self.horizons
        offset = x - self.origin
        horizon = Horizon(*(xp.where(offset < 0, *pair) for pair in zip(left, right)))
        beyond = xp.maximum(magnitude(offset) * caution / horizon.distance, 1)
        return beyond**horizon.drift_power

    def harmless(self) -> Self:
        a = np.array(-np.inf if self.infinite.left else -1.0)
        b = np.array(np.inf if self.infinite.right else 1.0)
        return replace(self, a=a, b=b, centre=np.zeros(()), scale=np.ones(()))


def side_between(a: Numbers, b: Numbers, reflects: Ends, infinite: Ends) -> Side:
    """An unbounded one has the scale 1 until `scales.py` fits it to a problem."""
    if not any(infinite):
        return Side(a, b, reflects)
    horizon = Horizon(np.array(NO_HORIZON), np.zeros(()))
    return Unbounded(
        np.array(-np.inf) if infinite.left else a,
        np.array(np.inf) if infinite.right else b,
        reflects,
        infinite,
        centre=np.zeros(()),
        scale=np.ones(()),
        horizons=(horizon, horizon),
    )
