"""Looking at a problem's coefficients before there is a grid. Nothing here has a derivative."""

from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np

from jaxmet.model.checks import Lenient
from jaxmet.model.jumps import Jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.sides import Shares, Side
from jaxmet.model.system import SDE
from jaxmet.special.arrays import (
    Numbers,
    Points,
    array_module,
    as_numpy,
    is_known,
    is_traced,
    without_derivatives,
)
from jaxmet.special.polynomials import polynomial_degree
from jaxmet.tracing.eager import is_recorded

Tree = TypeVar("Tree")
OFF_CENTRE = 0.382  # a share of a side, off any axis of symmetry
BOX_LINES = (OFF_CENTRE, 0.723)  # the shares of the other side at which a box is examined
PROBE = np.zeros(4)  # as many points as the walls take: each size compiles a function of jax.numpy
_HIGHEST_DEGREE = 8  # a higher power is steep enough to pass for a step


def frozen(tree: Tree) -> Tree:
    """As NumPy where the values are known, and without derivatives."""
    return without_derivatives(as_numpy(tree))


def with_known_values(sample: Callable[..., Tree], *axes: Numbers) -> Tree:
    """Call `sample`. Under `jit` too, what depends on no traced number is computed now."""
    with nullcontext() if is_traced(axes) else jax.ensure_compile_time_eval():
        return sample(*axes)


def at_any_shape(problem: Problem, points: Points) -> Samples:
    """Sample without checks, and give every field the points' shape."""
    shape, size = points[0].shape, points[0].size
    with np.errstate(all="ignore"):
        found = problem.sample(tuple(x.ravel() for x in points), Lenient())

    def in_shape(values: Numbers) -> Numbers:
        if values.size == size:
            return values.reshape(shape)
        return array_module(values).broadcast_to(values, shape)

    return jax.tree.map(in_shape, found)


def known_jumps(problem: Problem) -> Jumps:
    return frozen(frozen(problem.noise).jumps())


def is_concrete(problem: Problem) -> bool:
    """Whether a solve would give values, as in a plain call and under `grad`."""
    numbers = problem.noise, problem.domain.frame, problem.exterior, problem.start
    return not is_recorded() and is_known(numbers) and is_known(Line(problem, 0).at(PROBE))


def only(problem: Problem, names: Collection[str]) -> Problem:
    """Return the problem without its other fields, which may be traced or costly to evaluate."""
    kept = {name: field for name, field in problem.functions.items() if name in names}
    sde = SDE(
        problem.sde.noise, kept.get("drift"), kept.get("diffusion", 0.0), kept.get("amplitude")
    )
    return replace(
        problem, sde=sde, source=kept.get("source", 0.0), killing=kept.get("killing", 0.0)
    )


def shares_at(z: Numbers) -> Shares:
    return Shares((1 + z) / 2, (1 - z) / 2)


@dataclass(frozen=True)
class Line:
    """The problem along one axis, with the other coordinates at one share of their sides."""

    problem: Problem
    axis: int
    share: float = 0.5

    @cached_property
    def side(self) -> Side:
        return frozen(self.problem.domain.sides[self.axis])

    def samples(self, x: Numbers) -> Samples:
        """Unchecked, and every field in the shape of x."""
        across = Shares(np.array(self.share), np.array(1 - self.share))

        def constant(side: Side) -> Numbers:
            position = frozen(side).position(across)
            return array_module(position).broadcast_to(position, x.shape)

        sides = enumerate(self.problem.domain.sides)
        points = [x if axis == self.axis else constant(side) for axis, side in sides]
        return frozen(with_known_values(lambda *own: at_any_shape(self.problem, own), *points))

    def curves(self, name: str, x: Numbers) -> Numbers:
        """Return the components of one field, on a new first axis."""
        components = replace(self, problem=only(self.problem, [name])).samples(x).of(name)
        return array_module(components).stack(components)

    def is_polynomial(self, name: str) -> bool:
        """Return whether a field is one of low degree, which has no features to find."""
        try:
            return polynomial_degree(lambda x: self.curves(name, x)) <= _HIGHEST_DEGREE
        except Exception:  # JAX cannot trace it; if it fails on numbers too, the scan says so
            return False

    def at(self, z: Numbers) -> Samples:
        """At z = left share − right share."""
        return self.samples(self.side.sampled_at(self.side.position(shares_at(z))))

    def stretch(self, z: Numbers) -> Numbers:
        """dx/dz."""
        return self.side.stretch(shares_at(z))

    def amplitude(self, at: Samples) -> Numbers:
        return at.fields.amplitude[self.axis] if at.fields.amplitude else np.ones(at.source.shape)
