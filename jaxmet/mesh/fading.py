"""Whether a wall may be out of reach: the noise fades there, or the drift grows without bound."""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from jaxmet.mesh.lines import OFF_CENTRE, Line, only
from jaxmet.model.functions import is_zero, varies
from jaxmet.model.problem import Problem
from jaxmet.model.sides import Ends, Shares
from jaxmet.special.arrays import Numbers, is_known, magnitude

_DEPTHS = np.array([1e-8, 1e-5])  # shares of the side
_FADED = 0.8  # between those depths: a power above 0.03


def _at_walls(line: Line, exits: Ends) -> Numbers:
    """Return whether the noise fades, or the drift blows up, at any of these ends."""
    from_left = np.array([_DEPTHS, 1 - _DEPTHS])
    is_exit = np.array(exits)
    at = line.samples(line.side.position(Shares(from_left[is_exit].T, from_left[::-1][is_exit].T)))
    noises = at.fields.diffusion[line.axis], line.amplitude(at)
    signs = [nearer < _FADED * farther for nearer, farther in noises]
    nearer, farther = magnitude(at.fields.drift[line.axis])
    # On a box, suspecting every traced drift would cost each solve a second GMRES to compile.
    if line.problem.dim == 1 or is_known(nearer):
        signs.append(nearer > 100 * farther)
    return reduce(or_, signs).any()


def with_fading(problem: Problem) -> Problem:
    """With `fading` set. The edge of a `Region` is not examined."""
    sde, domain = problem.sde, problem.domain
    has_walls = domain.is_box or domain.is_ball
    if not (has_walls and any(map(varies, (sde.drift, sde.diffusion, sde.amplitude)))):
        return problem
    jumps = problem.noise.has_jumps
    if problem.dim == 1 and is_known(jumps) and not jumps and is_zero(sde.diffusion):
        return replace(problem, fading=np.array(True))  # a drift alone may come to rest at a wall

    shapes = only(problem, set(problem.function_names) - {"source", "killing"})
    share = 0.5 if domain.is_ball else OFF_CENTRE
    signs = [
        _at_walls(Line(shapes, axis, share), side.exits)
        for axis, side in enumerate(domain.sides[: 1 if domain.is_ball else None])
        if any(side.exits)
    ]
    return replace(problem, fading=reduce(or_, signs, np.array(False)))
