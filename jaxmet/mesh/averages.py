"""Account for what a problem's functions do between the nodes of one axis, whatever the mesh.

Each cell is sampled finely. Where a polynomial fits the samples, the nodes keep their own values. A
rough cell, with a step, a kink or a narrow bump, gives its means to the nodes instead. So nothing
is lost between two nodes, and the error at a step falls like h² or h³, and not like h. A `Line` is
the problem along one axis. `Unresolved` holds the errors that the user's functions may cause
between the nodes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import numpy as np

from jaxmet.mesh.lines import Line, known_jumps, noise_rate
from jaxmet.mesh.subgrid import (
    Examined,
    cardinal_functions,
    examined,
    has_whole_stencil,
    off_polynomial,
    on_nodes,
    points_between,
    weights_at_steps,
)
from jaxmet.mesh.survey import surveyed
from jaxmet.model.problem import Problem, Samples, Unresolved
from jaxmet.special.arrays import magnitude
from jaxmet.special.stencils import BIASED, HALF_WIDTH
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import (
    Numbers,
    array_module,
    detached,
    possibly,
    with_known_values,
    without_derivatives,
)

Sample = Callable[[Numbers], Samples]  # unchecked, at points of any shape

_NOISES = ("diffusion", "amplitude")
# Where means give way to samples, the sum loses h²·f′/12 (Euler and Maclaurin). On the flank of a
# bump that is a large part of it, so the means go on for so many cells beyond a rough one.
_FLANK = 4
_MOST_FACTOR = 3.0  # by which an overshoot may change the terms that keep a row in order
_SAFETY = 4.0  # measured on tables of steps, whose error two grids largely share
_NYQUIST_DECAY = 4.0  # the shortest wave of a grid decays this much faster than `noise_rate`


class _Rule(NamedTuple):
    """This is a quadrature over the cells."""

    weights: Numbers  # over (cell, point)
    density: Numbers  # a factor on them that may be rough itself
    is_rough: Numbers  # for each cell


@jit_if_traced
def _hat_means(nodal: Numbers, found: Examined, rule: _Rule) -> Numbers:
    """Return the mean under each node's hat function, in which a smooth cell counts as the node.

    It lies between the function's least and largest values, so it keeps their sign.
    """
    xp, values = array_module(nodal, found, rule), found.values
    weights, rising = rule.weights * rule.density, np.linspace(0, 1, values.shape[1])
    left, right = weights * (1 - rising), weights * rising
    nearby = xp.convolve(xp.pad(1.0 * rule.is_rough, _FLANK), np.ones(2 * _FLANK + 1), "valid")
    gains = (
        xp.where(nearby > 0.5, (hat * (values - at_node[:, None])).sum(1), 0)
        for hat, at_node in ((left, nodal[:-1]), (right, nodal[1:]))
    )
    means = nodal + on_nodes(*gains) / on_nodes(left.sum(1), right.sum(1))
    fixed = without_derivatives(means)
    return xp.clip(fixed, found.limits.lower, found.limits.upper) + (means - fixed)


def _at_nodes(values: Numbers) -> Numbers:
    """Pick the nodes' values from an array over (cell, point)."""
    return array_module(values).append(values[:, 0], values[-1, -1])


@jit_if_traced
def _projected(nodal: Numbers, values: Numbers, weights: Numbers, is_rough: Numbers) -> Numbers:
    """Return ∫ f·φ for each node's cardinal function φ, at the nodes that a rough cell reaches.

    The sum of these values with any smooth function is its true integral with f. Next to a step
    they overshoot, by about a tenth of it.
    """
    xp, parts, n = array_module(nodal, values, weights, is_rough), values.shape[1] - 1, len(nodal)
    is_whole = has_whole_stencil(n)[:, None]
    cells = np.arange(n)[:, None] + HALF_WIDTH - np.array(BIASED)

    def gathered(by_cell: Numbers) -> Numbers:
        """Rearrange (cell, node of its stencil) into (node, cell that reaches it)."""
        padded = xp.pad(xp.where(is_whole, by_cell, 0), ((HALF_WIDTH, HALF_WIDTH), (0, 0)))
        return padded[cells, np.arange(len(BIASED))]

    integrals = gathered((weights * values) @ cardinal_functions(parts)).sum(1)
    fractions = gathered(weights @ cardinal_functions(parts)).sum(1)
    is_reached = gathered(is_rough[:, None] + np.zeros(len(BIASED))).any(1)
    return xp.where(is_reached, integrals + (1 - fractions) * nodal, nodal)


def _cell_widths(x: Numbers) -> Numbers:
    """Return the cell width as a continuous function, at each point."""
    nodes = _at_nodes(detached(x))
    xp, rising = array_module(nodes), np.linspace(0, 1, x.shape[1])
    widths = xp.maximum(xp.nan_to_num(xp.gradient(nodes)), 1e-100)
    return widths[:-1, None] * (1 - rising) + widths[1:, None] * rising


def _residence(line: Line, fine: Samples, x: Numbers) -> Numbers:
    """Return how long paths stay at each point, up to a factor.

    The equation holds in the mean with this weight. For a diffusion d, it is 1/d.
    """
    widths = _cell_widths(x)
    rates = noise_rate(line, known_jumps(line.problem), fine, widths) * widths**2
    xp = array_module(rates)
    rates = xp.where(xp.isfinite(rates) & (rates > 0), rates, 0)
    floor = without_derivatives(1e-12 * rates.max(1, keepdims=True)) + 1e-100
    return 1 / (rates + floor)


def _rules(
    line: Line, sample: Sample, x: Numbers, fine: Samples, found: dict[str, Examined]
) -> dict[str, _Rule]:
    """Return each function's rule. Where the noise is rough, so is the weight of every mean."""

    def scaled(at: Samples) -> Numbers:
        curves = [at.of(name)[0].T / detached(field.size) for name, field in found.items()]
        xp = array_module(curves)
        return xp.nan_to_num(xp.stack([curve.T for curve in curves]), posinf=0, neginf=0)

    def curves(points: Numbers) -> Numbers:
        return scaled(detached(with_known_values(sample, points)))

    is_rough = {name: detached(field.is_rough) for name, field in found.items()}
    weights = weights_at_steps(curves, x, scaled(detached(fine)), reduce(or_, is_rough.values()))
    rules = {name: _Rule(weights, np.ones(()), rough) for name, rough in is_rough.items()}
    by_noise = reduce(or_, (is_rough[name] for name in found if name in _NOISES), np.array(False))
    if possibly(by_noise):
        residence = _residence(line, fine, x)
        density = array_module(by_noise, residence).where(by_noise.any(), residence, 1.0)
        weighted = [name for name in found if name != "source" or line.problem.times is None]
        rules |= {name: _Rule(weights, density, is_rough[name] | by_noise) for name in weighted}
    return rules


def _weighted_projection(nodal: Numbers, found: Examined, rule: _Rule) -> Numbers:
    """Return the projection of f·density over that of the density."""
    if rule.density.ndim == 0:
        return _projected(nodal, found.values, rule.weights, rule.is_rough)
    density = _at_nodes(rule.density)
    total = _projected(density, rule.density, rule.weights, rule.is_rough)
    product = _projected(density * nodal, rule.density * found.values, rule.weights, rule.is_rough)
    return product / array_module(total).where(total != 0, total, 1)


def _is_safe(line: Line, x: Numbers, means: Samples, projected: dict[str, Numbers]) -> Numbers:
    """Return whether no overshoot could change the nature of a row of the matrix."""
    width, means, projected = _at_nodes(_cell_widths(x)), detached(means), detached(projected)
    rate = noise_rate(line, known_jumps(line.problem), means, width)
    xp = array_module(rate, projected)
    tests = [xp.asarray(True)]
    for name in (name for name in projected if name != "source"):
        value, mean = projected[name], means.of(name)[0]
        if name in _NOISES:
            tests.append(((mean <= _MOST_FACTOR * value) & (value <= _MOST_FACTOR * mean)).all())
        else:
            competing_rate = rate * width if name == "drift" else rate
            allowed = (magnitude(mean) + competing_rate) / _MOST_FACTOR
            tests.append((magnitude(value - mean) <= allowed).all())
    return xp.stack(tests).all()


@np.errstate(all="ignore")
def with_averages(
    unsurveyed: Problem,
    samples: Samples,
    nodes: Numbers,
    sample: Sample,
    parts: int,
    high_order: bool,
) -> Samples:
    """Replace the samples at the nodes next to rough cells by means over `parts` points a cell.

    Without `high_order` the means keep a function's bounds, as a monotone scheme needs.
    """
    if unsurveyed.skips_cells:
        return samples
    problem, line = surveyed(unsurveyed), Line(unsurveyed, 0)
    if not problem.function_names or len(nodes) < 2 or problem.scan(0).is_smooth:
        return samples
    x = points_between(nodes, parts)
    fine = with_known_values(sample, x)
    is_inner = magnitude(detached(x[:, 0]) - line.side.middle) < line.side.length
    found = {name: examined(fine.of(name)[0], x, is_inner) for name in problem.function_names}
    if not any(possibly(field.is_rough) for field in found.values()):
        return samples

    rules = _rules(line, sample, x, fine, found)
    nodal = {name: samples.of(name)[0] + np.zeros(len(nodes)) for name in found}
    by_hats = {name: _hat_means(nodal[name], found[name], rules[name]) for name in found}
    means = samples.with_fields(by_hats)
    means = replace(means, unresolved=unresolved(line, fine, x, found))
    if not high_order:
        return means
    projected = {key: _weighted_projection(nodal[key], found[key], rules[key]) for key in found}
    # The coefficients' ratios matter, so all of them are projected or none.
    is_safe = dict.fromkeys(found, _is_safe(line, x, means, projected))
    if problem.times is not None:  # it takes some time to smooth a payoff's overshoot away
        is_safe["source"] = detached(problem.times.min() > 0)
    xp = array_module(is_safe, projected, means)
    projected = {key: xp.where(is_safe[key], projected[key], means.of(key)[0]) for key in found}
    samples = means.with_fields(projected)
    return replace(samples, source=means.source, projected_source=projected.get("source"))


def unresolved(line: Line, fine: Samples, x: Numbers, found: dict[str, Examined]) -> Unresolved:
    """Bound what the parts of the functions that a rough cell's means hide can do to an answer."""
    problem, (fine, x, found) = line.problem, detached((fine, x, found))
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
        decay = _NYQUIST_DECAY * by_noise(width[:, 0]) * detached(problem.times).min()
        by_quadrature = parts**-3.0 / (1 + decay)  # two grids may share that error by chance
        absolute = magnitude(off_line("source")).max(1) * (xp.exp(-decay) + by_quadrature)
        if problem.forward:  # a start is normalised
            absolute, relative = relative, absolute / found["source"].size
    if "killing" in found:
        relative = relative + xp.minimum(gathered("killing"), 1)
    if "drift" in found:
        # A bump of the potential, or a narrow band where the drift is slow, delays every path.
        rise = xp.ptp(xp.cumsum(off_line("drift"), 1), axis=1) / parts
        peclet = xp.minimum(2 * rise / (width[:, 0] * by_noise(width[:, 0]) + 2 * speed), 50)
        close = width[:, 0] / parts
        speeds = magnitude(found["drift"].values) + (close * by_noise(close))[:, None]
        slowness = xp.clip(speeds[:, [0, -1]].min(1, keepdims=True) / speeds - 1, 0, 1e6).mean(1)
        delay = _SAFETY * (xp.expm1(peclet) - peclet) + slowness
        barrier = xp.where(found["drift"].is_rough, delay, 0)
    terms = (xp.nan_to_num(term) for term in (absolute, relative, barrier))
    return Unresolved(*(on_nodes(term, term) / 2 for term in terms))
