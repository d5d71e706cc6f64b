"""Find, from one start, the exit-time density g at each end of an interval and the survival S.

The start's masses m(t) are moved forward once. Then S = Σm, and g = m·(the rate of leaving there).
The curves are t·g on the left, t·g on the right, and S, which all have no units.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.domains.walls import SampledExterior, WalledOperator
from jaxmet.inputs.checks import Checks, NoChecks
from jaxmet.inputs.fields import Sampler
from jaxmet.mesh.survey import surveyed
from jaxmet.model.problem import Problem, Samples
from jaxmet.questions.density import point_masses, require_mass, start_masses
from jaxmet.questions.evolving import Evolving
from jaxmet.questions.forced_evolution import interpolated
from jaxmet.results.labels import Labels
from jaxmet.solver.levels import Values
from jaxmet.solver.question import Discretised, on_each_grid
from jaxmet.special.limits import NON_NEGATIVE, Limits
from jaxmet.tracing.derivatives import substitute_unless
from jaxmet.tracing.inspection import following_steps, tracers_in
from jaxmet.tracing.pytree import pytree, static
from jaxmet.tracing.values import Numbers, Points, detached, without_derivatives

_ROWS_AFTER_LAST = 4  # so that the stencil at the last time is not lopsided
_STEP_WIDTH = 1e-9  # of the side; a step is located more closely than this
_ROUNDING = 1e-13  # of a march


def _readouts(discrete: Discretised) -> Array:
    """Return the rates of leaving to the left and to the right, and ones, over (curve, node)."""
    operator, n = cast(WalledOperator, discrete.operator), len(discrete.source)
    rates = (operator.from_walls(1.0 * (jnp.arange(n + 2) == wall)) for wall in (0, n + 1))
    exits = discrete.domain.sides[0].exits
    return jnp.stack([*(rate * is_exit for rate, is_exit in zip(rates, exits)), jnp.ones(n)])


def _as_curves(times: Numbers, read: Array) -> Array:
    """Turn readings over (time, curve) into the `Values` of curves."""
    return (read.T * jnp.stack([times, times, jnp.ones_like(times)]))[..., None]


class Steps(NamedTuple):
    """The start's density rises by these heights at these places, which carry their derivatives."""

    x: Numbers
    heights: Numbers


def _moving_steps(problem: Problem) -> Steps | None:
    """Return the steps of the start's density, if a traced number may move one."""
    features, side = surveyed(problem).scan(0).features, detached(problem.domain.frame.sides[0])

    def start(x: Numbers) -> Numbers:
        return Sampler((x,), NoChecks()).scalar("start", problem.source) + 0 * x

    if not (len(features.position) and tracers_in(start, np.ones(1))):
        return None
    is_step = features.is_in_source & (features.strength > 0)
    x = jnp.where(is_step, features.position, side.middle)
    origin = side.b + side.length if side.infinite.left else side.a - side.length
    apart = _STEP_WIDTH * abs(x - origin)
    followed = origin + following_steps(lambda s: start(origin + s), x - origin, _STEP_WIDTH)
    return Steps(followed, jnp.where(is_step, start(x + apart) - start(x - apart), 0))


def _with_moving_steps(discrete: Discretised, masses: Array, steps: Steps) -> Array:
    """Add the derivatives of the mass that each step sweeps over, which no sample has."""
    fixed, total = lax.stop_gradient(steps.x), discrete.integral(discrete.source)
    lost = steps.heights * (steps.x - fixed) / jnp.where(total > 0, total, 1)
    places = jax.vmap(lambda x: point_masses(discrete, (x,)))((steps.x + fixed) / 2)
    return (masses - lost @ places) / (1 - lost.sum())


@pytree
class Passage(Evolving):
    """Its `times` rise from the earliest to the last that matters, and only guide the mesh."""

    point: Points | None  # the start; None if the problem's source is its density
    _: KW_ONLY
    per_doubling: int = static()  # rows of the table
    steps: Steps | None = None
    repeats_a_period: ClassVar[bool] = False

    @property
    def labels(self) -> Labels:
        return Labels("likelihood", self.times)

    @property
    def rows(self) -> Numbers:
        """Return the times of the curves without forcing, which are even in log t."""
        steps = np.arange(1 - cast(int, self.doublings) * self.per_doubling, 1) + _ROWS_AFTER_LAST
        return without_derivatives(self.times[-1]) * 2 ** (steps / self.per_doubling)

    def limits(self, samples: Samples, exterior: SampledExterior | None) -> Limits:
        return NON_NEGATIVE

    def check_samples(self, problem: Problem, samples: Samples, checks: Checks) -> None:
        super().check_samples(problem, samples, checks)
        require_mass(samples, checks)

    def fitted(self, problem: Problem) -> Self:
        return replace(self, steps=_moving_steps(problem)) if self.point is None else self

    def with_placeholders(self, valid: Numbers) -> Self:
        places = self.point, self.steps
        point, steps = jax.tree.map(lambda x: substitute_unless(valid, x, 0.0), places)
        return replace(super().with_placeholders(valid), point=point, steps=steps)

    @on_each_grid
    def evolve(self, discrete: Discretised) -> Values:
        """Move the start's masses forward, and read the three curves at the table's times."""
        start = start_masses(discrete, self.point)
        if self.steps is not None:
            start = _with_moving_steps(discrete, start, self.steps)
        if discrete.history is None:
            masses = replace(self, times=self.rows).evolved(discrete, start, forward=True)
            return replace(masses, u=_as_curves(self.rows, masses.u @ _readouts(discrete).T))

        def read(masses: Array, readouts: Array) -> Array:
            return jnp.einsum("sn,scn->sc", masses[0], readouts)

        march, times = discrete.march(), discrete.history.table.times.ravel()
        marched = march.forward(start[None], read, discrete.over_time(_readouts))
        curves = _as_curves(times, interpolated(march.slabs, times, marched.read))
        return Values(curves, marched.residual, jnp.array(_ROUNDING))

    def solve(self, grids: Sequence[Discretised]) -> Sequence[Values]:
        """Evolve to its own rows, whatever the number of trials."""
        return self.evolve(grids)
