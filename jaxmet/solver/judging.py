"""The pipeline's last stage: estimate the error, and turn a failed answer into NaN."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.model.geometry import Frame, Geometry
from jaxmet.model.limits import Limits
from jaxmet.model.problem import Unresolved
from jaxmet.model.pytree import pytree
from jaxmet.results.evaluation import Evaluator, FarField, times_weight
from jaxmet.solver.estimate import gives_up_fronts, node_gaps, trusted_ranges, verdict
from jaxmet.solver.levels import Level
from jaxmet.solver.protocol import Estimator, Grid
from jaxmet.solver.question import Values
from jaxmet.solver.status import About, Outcome, Status, announce
from jaxmet.special.arrays import Numbers, mesh
from jaxmet.special.singular import nan_unless
from jaxmet.tracing.stages import stage

_FAR_TOL = 1e-6  # beyond what `error` covers, if no `tol` is given


@pytree
@dataclass(frozen=True)
class Standards:
    """What an answer is judged by."""

    valid: Numbers  # whether the input was
    passed: Numbers  # see `Checks`
    estimator: Estimator
    tol: Numbers | None  # in traced code
    unresolved: Unresolved
    aim: Numbers | None  # on an unbounded domain, `tol` in plain calls too


@pytree
@dataclass(frozen=True)
class Judged:
    """The numerical fields of a `Solution`."""

    x: Array | tuple[Array, ...]
    u: Array
    converged: Array
    residual: Array
    error: Array
    outcome: Array
    evaluator: Evaluator
    rates: Array | None
    rounding: Array  # the part of the error that bounds it
    estimate: Array  # the error, where the answer has failed too


def coordinates(grid: Grid, domain: Geometry) -> list[Numbers]:
    return [side.position(nodes) for side, nodes in zip(domain.sides, grid.nodes)]


def _in_order(modes: Values, dim: int) -> Values:
    """Extrapolation may swap rates that are nearly equal."""
    assert modes.rates is not None
    rates = lax.stop_gradient(modes.rates)
    order = jnp.argsort(rates.real * (1 + 1e-13 * np.arange(len(rates))) + 1e-9 * rates.imag)
    return replace(modes, u=jnp.take(modes.u, order, -1 - dim), rates=modes.rates[order])


@stage
def judge(
    grids: list[Grid],
    domain: Frame,
    masks: list[Numbers | None],
    values: list[Values],
    standards: Standards,
    limits: Limits,
    causes: Numbers,
) -> Judged:
    """The answer must keep its `limits`, and `causes` is a `tether` to the input."""
    unmoved = [Level(*own, domain) for own in lax.stop_gradient(list(zip(grids, masks, values)))]
    gaps = None if domain.is_bounded else node_gaps(*unmoved[:2])
    skips_fronts = jnp.array(False)
    if gaps is not None and standards.aim is not None:
        skips_fronts = gives_up_fronts(unmoved[1], gaps, standards.aim)
        unmoved = [replace(level, skips_fronts=skips_fronts) for level in unmoved]
    found = verdict(unmoved, limits, standards.estimator, standards.tol, standards.unresolved)
    outcome = jnp.where(standards.valid, found.outcome, int(Outcome.INVALID) + standards.passed)
    error = lax.stop_gradient(found.error)
    converged = outcome == int(Outcome.SOLVED)

    finest = Level(grids[0], masks[0], values[0], domain)
    shown, radial = finest.grid.shown, finest.grid.radial
    if standards.estimator.extrapolates:
        second = Level(grids[1], masks[1], values[1], domain)
        finest = finest.improved(second, standards.estimator, limits).with_its_mass()
    x = [jnp.asarray(axis)[own] for axis, own in zip(coordinates(finest.grid, domain), shown)]
    if radial:  # the first node is the centre, but for rounding
        x[0] = x[0].at[0].set(0)
    if finest.values.rates is not None:
        finest = replace(finest, values=_in_order(finest.values, len(shown)))
    answer, is_density = finest.values, finest.values.mass is not None
    u = answer.u[(..., *np.ix_(*finest.grid.unspoilt))] if is_density else answer.u
    u = times_weight(u, domain.log_weight(mesh(finest.coordinates)))
    if standards.aim is not None:
        u = jnp.where(skips_fronts & unmoved[0].in_thin_front, np.nan, u)
    u = limits.clip(u[(..., *shown)])
    interpolant = finest.grid.interpolant(finest.padded, finest.inside)
    far_field = None
    if gaps is not None:
        far_tol = _FAR_TOL if standards.aim is None else standards.aim
        far_field = FarField(
            nodes=tuple(unmoved[1].grid.nodes),
            gaps=gaps,
            trusted=trusted_ranges(unmoved[1], gaps, jnp.maximum(3 * error, far_tol)),
            skips_fronts=skips_fronts,
            is_enforced=standards.tol is not None or domain.has_weight,
        )
    evaluator = Evaluator(
        interpolant=interpolant,
        frame=domain,
        rules=tuple(finest.grid.rules(domain)),
        limits=limits,
        causes=causes,
        timetable=answer.timetable,
        far_field=far_field,
        radial=radial,
        is_complex=answer.is_complex,
        is_density=is_density,
    )

    def if_converged(array: Array) -> Array:
        return nan_unless(converged, array, causes)

    return Judged(
        x=x[0] if len(x) == 1 else tuple(x),
        u=if_converged(lax.complex(*u) if answer.is_complex else u),
        converged=converged,
        residual=jnp.where(standards.valid, unmoved[0].values.residual, jnp.nan),
        error=jnp.where(converged, error, jnp.nan),
        outcome=outcome,
        evaluator=evaluator,
        rates=jax.tree.map(if_converged, answer.rates),
        rounding=unmoved[0].values.rounding,
        estimate=error,
    )


def announced(judged: Judged, about: About, alphas: Sequence[Numbers]) -> Judged:
    """Mark the status for a sweep. The answers depend on the mark, or `grad` would drop it."""
    status = Status(judged.outcome, judged.estimate, lax.stop_gradient(jnp.array(alphas, float)))
    outcome = announce(status, about)
    u, error, rates = jax.tree.map(
        lambda x: x + 0 * outcome, (judged.u, judged.error, judged.rates)
    )
    return replace(judged, u=u, error=error, rates=rates, converged=outcome == int(Outcome.SOLVED))
