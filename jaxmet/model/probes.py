"""Looking at a problem's coefficients before there is a grid. Nothing here has a derivative."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import numpy as np

from jaxmet.model.checks import Lenient
from jaxmet.model.functions import varies
from jaxmet.model.jumps import Jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.sides import Shares, Side
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    is_known,
    is_traced,
    peek,
    without_derivatives,
)

Tree = TypeVar("Tree")


def frozen(tree: Tree) -> Tree:
    """As NumPy where the values are known, and without derivatives."""
    return without_derivatives(jax.tree.map(peek, tree))


def known_if_possible(compute: Callable[[], Tree]) -> Tree:
    """Under `jit` too, what depends on no traced number is computed now."""
    with jax.ensure_compile_time_eval():
        return frozen(compute())


def known_jumps(problem: Problem) -> Jumps:
    return frozen(frozen(problem.noise).jumps())


def is_concrete(problem: Problem) -> bool:
    """Whether a solve would give values, as in a plain call and under `grad`."""
    middle = Line(problem, 0).at(np.zeros(3))
    numbers = middle, problem.noise, problem.domain.frame, problem.exterior, problem.start
    return is_known((numbers, jax.device_put(0.0)))


def only_functions(problem: Problem) -> Problem:
    """Without the fields that are numbers, which have no shape to find, though they be traced."""
    sde = problem.sde
    sde = replace(
        sde,
        drift=sde.drift if varies(sde.drift) else None,
        diffusion=sde.diffusion if varies(sde.diffusion) else 0.0,
        amplitude=sde.amplitude if varies(sde.amplitude) else None,
    )
    source = problem.source if varies(problem.source) else 0.0
    killing = problem.killing if varies(problem.killing) else 0.0
    return replace(problem, sde=sde, source=source, killing=killing)


def shares_at(z: Numbers) -> Shares:
    return Shares((1 + z) / 2, (1 - z) / 2)


@dataclass(frozen=True)
class Line:
    """The problem along one axis, with the other coordinates at one share of their sides."""

    problem: Problem
    axis: int
    share: float = 0.5

    @property
    def side(self) -> Side:
        return frozen(self.problem.domain.sides[self.axis])

    def samples(self, x: Numbers) -> Samples:
        """Unchecked, and every field in the shape of x."""
        across = Shares(np.array(self.share), np.array(1 - self.share))
        others = [side.position(across) for side in frozen(self.problem.domain.sides)]
        coordinates = [x if axis == self.axis else own for axis, own in enumerate(others)]
        points = tuple(array_module(own).broadcast_to(own, x.shape).ravel() for own in coordinates)

        def sample() -> Samples:
            with np.errstate(all="ignore"):
                return self.problem.sample(points, Lenient())

        def shaped(values: Numbers) -> Numbers:
            return array_module(values).broadcast_to(values, (x.size,)).reshape(x.shape)

        found = frozen(sample()) if is_traced(points) else known_if_possible(sample)
        return jax.tree.map(shaped, found)

    def at(self, z: Numbers) -> Samples:
        """At z = left share − right share."""
        return self.samples(self.side.sampled_at(self.side.position(shares_at(z))))

    def stretch(self, z: Numbers) -> Numbers:
        """dx/dz."""
        return self.side.stretch(shares_at(z))

    def amplitude(self, at: Samples) -> Numbers:
        return at.fields.amplitude[self.axis] if at.fields.amplitude else np.ones(at.source.shape)
