"""Running paths until they leave."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.model.checks import Checks, is_finite, is_known, peek, real_array, refuse_derivative, whole_number
from jaxmet.model.domains import Domain
from jaxmet.model.fields import Sampler, varies
from jaxmet.model.masks import contains
from jaxmet.model.noise import has_jumps
from jaxmet.model.problem import NOTHING_MOVES, Problem, checked_problem, is_zero
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.simulation.increments import channels
from jaxmet.simulation.step import Stepper, distance_table

MOST_PATHS = 10**8
_LANES = 1024  # paths in flight; a lane whose path has ended starts the next one
_STEPS_A_ROUND = 8


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Exit times and positions, one a path, with the mean time and its standard error.

    `unfinished` counts the paths still inside at a limit. Their times are ∞, and `mean` and `stderr` are then NaN.
    """

    times: Array
    positions: Array
    mean: Array
    stderr: Array
    unfinished: Array

    def __repr__(self) -> str:
        return f"Simulation(mean={self.mean}, stderr={self.stderr}, unfinished={self.unfinished})"


class _Lanes(NamedTuple):
    x: Array
    time: Array
    steps: Array
    path: Array


@partial(jax.jit, static_argnames="paths")
def _run(
    problem: Problem,
    table: Array | None,
    start: Array,
    key: Array,
    valid: Array,
    resolution: Array,
    max_time: Array,
    max_steps: int,
    paths: int,
) -> tuple[Simulation, Array]:
    noise = channels(problem.noise._jumps(problem.dim), problem.dim)
    step = Stepper(problem, noise, table, resolution)
    start, width = start[:, None], min(paths, _LANES)

    def running(lanes: _Lanes) -> Array:
        within_limits = (lanes.time < max_time) & (lanes.steps < max_steps)
        return contains(problem.domain, tuple(lanes.x)) & within_limits & (lanes.path < paths)

    def advance(lanes: _Lanes, key: Array) -> tuple[_Lanes, Array]:
        live = running(lanes)
        x, dt, fine = step(jnp.where(live, lanes.x, start), max_time - lanes.time, key)
        moved = _Lanes(x, lanes.time + dt, lanes.steps + 1, lanes.path)
        return jax.tree.map(partial(jnp.where, live), moved, lanes), fine | ~live.any()

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        lanes, started, times, positions, key, valid = state
        keys = jax.random.split(key, _STEPS_A_ROUND + 1)
        lanes, fine = lax.scan(advance, lanes, keys[1:])
        ended = ~running(lanes)
        slot = jnp.where(ended, lanes.path, paths)
        left = jnp.where(contains(problem.domain, tuple(lanes.x)), jnp.inf, lanes.time)
        times, positions = (times.at[slot].set(left, mode="drop"), positions.at[slot].set(lanes.x.T, mode="drop"))
        lanes = jax.tree.map(partial(jnp.where, ended), fresh(started + jnp.cumsum(ended) - 1), lanes)
        return lanes, jnp.minimum(started + ended.sum(), paths), times, positions, keys[0], valid & fine.all()

    def fresh(numbers: Array) -> _Lanes:
        return _Lanes(jnp.broadcast_to(start, (problem.dim, width)), jnp.zeros(width), jnp.zeros(width, int), numbers)

    state = fresh(jnp.arange(width)), width, jnp.zeros(paths), jnp.zeros((paths, problem.dim)), key, valid
    _, _, times, positions, _, valid = lax.while_loop(lambda s: (s[0].path < paths).any() & s[-1], one_round, state)
    times, positions = (jnp.where(valid, v, jnp.nan) for v in (times, positions))
    unfinished = (times == jnp.inf).sum()
    finished = jnp.where(unfinished == 0, times, jnp.nan)
    positions = positions[:, 0] if problem.dim == 1 else positions
    return Simulation(times, positions, finished.mean(), finished.std(ddof=1) / np.sqrt(paths), unfinished), valid


def _with_constants_checked(problem: Problem) -> Problem:
    """Constant coefficients checked now, while they are concrete."""
    sde, sampler = problem.sde, Sampler((np.zeros(1),) * problem.dim, Checks())
    fields = {"drift": sde.drift, "diffusion": sde.diffusion, "amplitude": sde.amplitude}
    sampler.coefficients(SDE(problem.noise, **{k: v for k, v in fields.items() if not varies(v)}))
    return replace(problem, sde=replace(sde, noise=problem.noise))


def _checked_key(key: Any) -> Array:
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()
    if not (is_typed or (getattr(key, "dtype", None) == np.uint32 and key.shape == (2,))):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    return key


def simulate(
    sde: SDE,
    domain: Domain,
    x0: Any,
    *,
    key: Array,
    paths: int = 10_000,
    resolution: float = 0.05,
    max_time: float | None = None,
    max_steps: int = 50_000,
) -> Simulation:
    """Run paths from x0 until they leave. The result has `.times`, `.positions`, `.mean`, `.stderr`, `.unfinished`.

    Args:
        resolution: jumps shorter than this share of the distance to the wall become a Gaussian, and the time
            step follows it. Lower it to lower the bias.
        max_time, max_steps: limits for each path. A plain call warns if any path is still inside at one.
    """
    checks = Checks()
    problem = checked_problem(sde, domain, checks)
    start = real_array("x0", x0).reshape(-1)
    if len(start) != problem.dim:
        raise ValueError(f"x0 must be one point with {problem.dim} coordinate(s); got {x0!r}. Use jax.vmap for many.")
    checks.require(is_finite(peek(start)), f"x0 must be finite; got x0={x0!r}.")
    checks.require(has_jumps(problem.noise) | (not (is_zero(sde.drift) and is_zero(sde.diffusion))), NOTHING_MOVES)
    resolution = checks.number("resolution", resolution, "from 1e-4 to 0.2", lambda v: (v >= 1e-4) & (v <= 0.2))
    limit = np.float64(np.inf) if max_time is None else checks.positive("max_time", max_time)
    counts = whole_number("max_steps", max_steps, 1, 10**12), whole_number("paths", paths, 2, MOST_PATHS)
    result, valid = _run(
        _with_constants_checked(problem),
        distance_table(problem.domain),
        start,
        _checked_key(key),
        checks.valid,
        resolution,
        limit,
        *counts,
    )
    checks.require(valid, "A path met a drift, diffusion or amplitude that is not finite or has the wrong sign.")
    if is_known(result.unfinished) and peek(result.unfinished):
        warnings.warn(
            f"{result.unfinished} of {paths} paths were still inside at the limit, so their times are inf and the "
            "mean is NaN. Raise max_steps or max_time, or use mean_exit_time.",
            RuntimeWarning,
            stacklevel=2,
        )
    return refuse_derivative("A simulated exit has no useful derivative. Differentiate mean_exit_time.", result)
