"""What the means over rough cells still hide of a problem's functions, for the error estimate."""

import jax
import numpy as np

from jaxmet.mesh.cells import Examined, off_polynomial, on_nodes
from jaxmet.mesh.lines import Line, frozen, known_jumps
from jaxmet.mesh.rates import noise_rate
from jaxmet.model.problem import Samples, Unresolved
from jaxmet.special.arrays import Numbers, array_module, magnitude

_MARGIN = 4.0  # measured on tables of steps, whose error two grids largely share
_NYQUIST_DECAY = 4.0  # the shortest wave of a grid decays this much faster than `noise_rate`


def unresolved(line: Line, fine: Samples, x: Numbers, found: dict[str, Examined]) -> Unresolved:
    """Bound what the parts of the functions that a rough cell's means hide can do to an answer."""
    problem, (fine, x, found) = line.problem, frozen((fine, x, found))
    jumps, width = known_jumps(problem), (x[:, -1:] - x[:, :1])
    at_nodes = jax.tree.map(lambda field: field[:, [0, -1]], fine)
    speed = magnitude(at_nodes.fields.drift[0]).max(1)
    xp, parts = array_module(fine, x, found, jumps), x.shape[1] - 1

    def by_noise(distance: Numbers) -> Numbers:
        return noise_rate(line, jumps, at_nodes, distance[:, None]).min(1)

    def off_line(name: str) -> Numbers:
        rest = off_polynomial(found[name].values, 1)
        return xp.where(found[name].is_rough[:, None], rest, 0)

    def gathered(name: str) -> Numbers:
        """Return the largest part of a rate, times the time to cross that part."""
        rest = magnitude(off_line(name))
        height = rest.max(1)
        across = width[:, 0] * xp.maximum(rest.mean(1) / (height + 1e-300), 1 / parts)
        leaving = by_noise(across) + speed / across + at_nodes.fields.killing.min(1)
        return height / (4 * leaving)

    absolute: Numbers = np.zeros(len(x))
    relative, barrier = absolute, absolute
    if "source" in found and problem.times is None:
        absolute = gathered("source")
    elif "source" in found and problem.times is not None:
        decay = _NYQUIST_DECAY * by_noise(width[:, 0]) * frozen(problem.times).min()
        by_quadrature = parts**-3.0 / (1 + decay)  # two grids may share that error by chance
        absolute = magnitude(off_line("source")).max(1) * (xp.exp(-decay) + by_quadrature)
        if problem.forward:  # a start is normalised
            absolute, relative = relative, absolute / found["source"].size
    if "killing" in found:
        relative = relative + xp.minimum(gathered("killing"), 1)
    if "drift" in found:
        # A bump of the potential, or a narrow zone where the drift is slow, delays every path.
        rise = xp.ptp(xp.cumsum(off_line("drift"), 1), axis=1) / parts
        peclet = xp.minimum(2 * rise / (width[:, 0] * by_noise(width[:, 0]) + 2 * speed), 50)
        close = width[:, 0] / parts
        speeds = magnitude(found["drift"].values) + (close * by_noise(close))[:, None]
        slowness = xp.clip(speeds[:, [0, -1]].min(1, keepdims=True) / speeds - 1, 0, 1e6).mean(1)
        delay = _MARGIN * (xp.expm1(peclet) - peclet) + slowness
        barrier = xp.where(found["drift"].is_rough, delay, 0)
    terms = (xp.nan_to_num(term) for term in (absolute, relative, barrier))
    return Unresolved(*(on_nodes(term, term) / 2 for term in terms))
