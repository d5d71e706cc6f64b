"""Turn a problem under forcing into ordinary ones: as it is at one time, and its mean over time.

Between moving walls each node keeps its fraction of the side, so that the grid stays the same.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar, cast

import jax
import numpy as np

from jaxmet.domains.exterior import Exterior
from jaxmet.domains.geometry import BoxGeometry, Frame, Geometry
from jaxmet.domains.sides import Fractions, Side
from jaxmet.domains.targets import checked_targets
from jaxmet.inputs.checks import Checks
from jaxmet.inputs.functions import Field, Radial, call, timeless, varies
from jaxmet.linalg.radau import BEFORE_SWITCH
from jaxmet.model.forcing import Forcing, forcing_of, is_timed
from jaxmet.model.problem import Problem
from jaxmet.tracing.series import series
from jaxmet.tracing.values import Numbers, array_module, detached

AnyProblem = TypeVar("AnyProblem", bound=Problem)


def _with_fields(problem: AnyProblem, fields: Mapping[str, Field]) -> AnyProblem:
    coefficients = {name: fields[name] for name in ("drift", "diffusion", "amplitude")}
    sde = replace(problem.sde, **coefficients)
    return replace(problem, sde=sde, source=fields["source"], killing=fields["killing"])


def _frozen(forcing: Forcing, t: Numbers) -> dict[str, Field]:
    return {**forcing.given, **{name: field.frozen(t) for name, field in forcing.fields.items()}}


def with_forcing(problem: Problem, checks: Checks) -> Problem:
    """Return the problem as it is at t = 0, with what changes from there as its `forcing`."""
    if problem.source_name != "source" and is_timed(problem.source):
        raise timeless(problem.source_name)
    given = problem.functions, problem.moving_ends, problem.target
    forcing = forcing_of(*given, problem.domain, checks)
    if forcing is None:
        return problem
    return replace(_with_fields(problem, _frozen(forcing, np.zeros(()))), forcing=forcing)


def between_walls(domain: Frame, walls: Numbers) -> Frame:
    """Return an interval with these ends."""
    return BoxGeometry((domain.sides[0].with_ends(walls[0], walls[1]),))


def node_velocity(side: Side, nodes: Fractions, speeds: Numbers) -> Numbers:
    """Return how fast the nodes move, when the side's ends move at these speeds."""
    if any(side.infinite):
        return speeds[1 if side.infinite.left else 0]
    return speeds[0] * nodes.right + speeds[1] * nodes.left


def snapshot(problem: AnyProblem, t: Numbers, walls: Numbers, checks: Checks) -> AnyProblem:
    """Return the problem as it is at one time, at which the walls are where given."""
    forcing = cast(Forcing, problem.forcing)
    domain: Geometry = problem.domain
    exterior: Exterior = problem.exterior
    if forcing.moves_walls:
        domain = between_walls(domain.frame, walls)
    if forcing.target_ends:
        exterior = checked_targets(forcing.target, domain, checks, may_overlap=True, t=t)
    frozen = _with_fields(problem, _frozen(forcing, t * (1 - BEFORE_SWITCH)))
    return replace(frozen, domain=domain, exterior=exterior, is_snapshot=True)


def mean_over_time(problem: Problem, times: Numbers) -> Problem:
    """Return the problem with the means of its fields at these times, as the nodes see them.

    So a mesh for it resolves the features of all times. The weights are uneven, so that a step
    that changes its sign does not cancel.
    """
    forcing, side = cast(Forcing, problem.forcing), detached(problem.domain.sides[0])
    weights = 1 + np.sqrt(np.arange(len(times))) % 1
    weights /= weights.sum()
    walls = detached(forcing.walls_at(times, problem.domain))

    def mean(name: str, *points: Numbers) -> Field:
        def at(t: Numbers, a: Numbers, b: Numbers) -> Field:
            field = (
                forcing.fields[name].frozen(t) if name in forcing.fields else forcing.given[name]
            )
            if isinstance(field, Radial) and problem.dim > 1:  # the one point is the radius
                field = field.f
            places = points
            if forcing.moves_walls:
                places = (side.carried(points[0], side.with_ends(a, b)),)
            if isinstance(field, Radial) and name == "drift":
                return array_module(places).sign(places[0]) * call(name, field, places)
            return call(name, 0.0 if field is None else field, places)

        points = tuple(array_module(x).asarray(x) for x in points)
        rows = series(at, times, *walls).stacked(len(times))
        return jax.tree.map(lambda row: (row.T * weights).sum(-1).T, rows)

    def against_nodes(x: Numbers) -> Numbers:
        """Return the drift less the mean velocity of the nodes."""
        speeds = (walls[:, -1] - array_module(side).stack([side.a, side.b])) / times[-1]
        drift = jax.tree.leaves(mean("drift", x))[0]
        return drift - node_velocity(side, side.locate(x), speeds)

    fields = dict(problem.functions)
    for name, field in fields.items():
        is_initial = name == "source" and problem.times is not None
        if (
            name not in forcing.fields and not (forcing.moves_walls and varies(field))
        ) or is_initial:
            continue
        is_radial = isinstance(field, Radial) and problem.dim > 1
        if not varies(field):
            fields[name] = mean(name, *[np.zeros(())] * problem.dim)
        elif is_radial:
            fields[name] = Radial(lambda r, name=name: mean(name, r))
        else:
            fields[name] = lambda *x, name=name: mean(name, *x)
    if forcing.moves_walls:
        fields["drift"] = against_nodes
    return _with_fields(problem, fields)


def check_walls(walls: Numbers, side: Side, checks: Checks) -> None:
    """Refuse moving ends that are not finite."""
    finite = walls[~np.array(side.infinite)]
    checks.require(abs(detached(finite)) < np.inf, "A moving end must be finite (not NaN or inf).")
