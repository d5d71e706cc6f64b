"""One axis of a domain, and the map between its points and the shares that grids work in."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module, magnitude, without_derivatives

TOUCHING = 8 * np.finfo(float).eps  # ends this close count as equal, as 0.1 + 0.2 and 0.3 do
NO_HORIZON = 1e150
_MOST_EXPONENT = 200.0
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


class Coverage(NamedTuple):
    """What `error` speaks for on an unbounded side. The pairs are shares at its two ends."""

    wall: Numbers  # the factor on the margin at its wall, if it has one
    bulk: Numbers  # the largest |u| is sought up to here; farther out, u may grow without bound
    far: Numbers  # the estimate looks this far
    thin_fronts: (
        Numbers  # over (front, end): the stretches that they spoil; empty ones fill the shape
    )


# On a half-line these shares lie 19 and 999 scales out.
DEFAULT_COVERAGE = Coverage(np.ones(()), np.full(2, 0.05), np.full(2, 1e-3), np.zeros((4, 2)))


class Growth(NamedTuple):
    """The weight W = 1 + Σ e^(∓rate·(x − onset)), with a term for each end whose rate is not 0.

    An answer that grows exponentially is computed as u/W.
    """

    rates: Numbers  # leftward and rightward
    onsets: Numbers

    def exponents(self, x: Numbers) -> Numbers:
        """Return the logarithms of W's three terms, on a new first axis."""
        xp = array_module(self, x)
        left, right = (
            xp.where(rate > 0, sign * rate * (x - onset), -np.inf)
            for sign, rate, onset in zip((-1, 1), self.rates, self.onsets)
        )
        return xp.stack([xp.zeros_like(left), left, right])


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
    def infinite_directions(self) -> list[int]:
        return [sign for sign, infinite in zip((-1, 1), self.infinite) if infinite]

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

    def unit(self, x: Numbers) -> Numbers:
        """Return the length next to x that a grid without foci spends a few cells on."""
        return self.length / 2 + np.zeros(x.shape)

    def in_thin_front(self, x: Numbers) -> Numbers:
        """Return whether x lies on the way of a front that is too thin for any grid."""
        return np.zeros(x.shape, bool)

    def log_weight(self, x: Numbers) -> Numbers | None:
        """Return log W, or None where the answer is computed as it is. See `Growth`."""
        return None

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
    coverage: Coverage = DEFAULT_COVERAGE
    growth: Growth | None = None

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

    def unit(self, x: Numbers) -> Numbers:
        """Return dx/ds, where s is half the logarithm of q."""
        distance = 2 * magnitude(x - self.origin)
        return array_module(self, x).hypot(distance, self.scale) if all(self.infinite) else distance

    def in_thin_front(self, x: Numbers) -> Numbers:
        lower, upper = self.coverage.thin_fronts.T
        return ((lower < x[..., None]) & (x[..., None] < upper)).any(-1)

    def log_weight(self, x: Numbers) -> Numbers | None:
        if self.growth is None:
            return None
        return reduce(array_module(self, x).logaddexp, self.growth.exponents(x))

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

    def held_before_overflow(self) -> Self:
        """Return it with horizons at which a product of three weights is still a float."""
        if self.growth is None:
            return self
        xp, horizons = array_module(self), []
        for sign, horizon, rate, onset in zip((-1, 1), self.horizons, *self.growth):
            distance = sign * (onset - without_derivatives(self.origin)) + _MOST_EXPONENT / rate
            horizons.append(horizon._replace(distance=xp.minimum(horizon.distance, distance)))
        return replace(self, horizons=(horizons[0], horizons[1]))

    def harmless(self) -> Self:
        a = np.array(-np.inf if self.infinite.left else -1.0)
        b = np.array(np.inf if self.infinite.right else 1.0)
        return replace(self, a=a, b=b, centre=np.zeros(()), scale=np.ones(()))


def side_between(a: Numbers, b: Numbers, reflects: Ends, infinite: Ends) -> Side:
    """An unbounded one has the scale 1 until `mesh/` fits it to a problem."""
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
