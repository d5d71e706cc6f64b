"""What a problem's functions do between the nodes of one axis, whatever the planner has found.

Each cell is sampled finely. Where a polynomial fits the samples, the nodes keep their own values.
A rough cell, with a step, a kink or a narrow bump, gives its means to the nodes instead. So nothing
is lost between two nodes, and the error at a step falls like h² or h³, and not like h.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from jaxmet.mesh.cells import Examined, examined, on_nodes
from jaxmet.mesh.lines import Line, frozen, known_jumps, with_known_values
from jaxmet.mesh.rates import noise_rate
from jaxmet.mesh.subgrid import (
    cardinal_functions,
    has_whole_stencil,
    points_between,
    weights_at_steps,
)
from jaxmet.mesh.survey import surveyed
from jaxmet.mesh.unresolved import unresolved
from jaxmet.model.problem import Problem, Samples
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    is_traced,
    jit_if_traced,
    magnitude,
    without_derivatives,
)
from jaxmet.special.stencils import BIASED, HALF_WIDTH

Sample = Callable[[Numbers], Samples]  # unchecked, at points of any shape

_NOISES = ("diffusion", "amplitude")
_MOST_FACTOR = 3.0  # by which an overshoot may change the terms that keep a row in order


class _Rule(NamedTuple):
    """A quadrature over the cells."""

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
    gains = (
        xp.where(rule.is_rough, (hat * (values - own[:, None])).sum(1), 0)
        for hat, own in ((left, nodal[:-1]), (right, nodal[1:]))
    )
    means = nodal + on_nodes(*gains) / on_nodes(left.sum(1), right.sum(1))
    fixed = without_derivatives(means)
    return xp.clip(fixed, found.limits.lower, found.limits.upper) + (means - fixed)


def _at_nodes(values: Numbers) -> Numbers:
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
        """From (cell, node of its stencil) to (node, cell that reaches it)."""
        padded = xp.pad(xp.where(is_whole, by_cell, 0), ((HALF_WIDTH, HALF_WIDTH), (0, 0)))
        return padded[cells, np.arange(len(BIASED))]

    integrals = gathered((weights * values) @ cardinal_functions(parts)).sum(1)
    shares = gathered(weights @ cardinal_functions(parts)).sum(1)
    is_reached = gathered(is_rough[:, None] + np.zeros(len(BIASED))).any(1)
    return xp.where(is_reached, integrals + (1 - shares) * nodal, nodal)


def _cell_widths(x: Numbers) -> Numbers:
    """Return a width at each point that has no steps."""
    nodes = _at_nodes(frozen(x))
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
        curves = [at.of(name)[0].T / frozen(own.size) for name, own in found.items()]
        xp = array_module(curves)
        return xp.nan_to_num(xp.stack([curve.T for curve in curves]), posinf=0, neginf=0)

    def curves(points: Numbers) -> Numbers:
        return scaled(frozen(with_known_values(sample, points)))

    is_rough = {name: frozen(own.is_rough) for name, own in found.items()}
    weights = weights_at_steps(curves, x, scaled(frozen(fine)), reduce(or_, is_rough.values()))
    rules = {name: _Rule(weights, np.ones(()), own) for name, own in is_rough.items()}
    by_noise = reduce(or_, (is_rough[name] for name in found if name in _NOISES), np.array(False))
    if is_traced(by_noise) or by_noise.any():
        residence = _residence(line, fine, x)
        density = array_module(by_noise, residence).where(by_noise.any(), residence, 1.0)
        weighted = [name for name in found if name != "source" or line.problem.times is None]
        rules |= {name: _Rule(weights, density, is_rough[name] | by_noise) for name in weighted}
    return rules


def _weighted_projection(nodal: Numbers, found: Examined, rule: _Rule) -> Numbers:
    if rule.density.ndim == 0:
        return _projected(nodal, found.values, rule.weights, rule.is_rough)
    density = _at_nodes(rule.density)
    total = _projected(density, rule.density, rule.weights, rule.is_rough)
    product = _projected(density * nodal, rule.density * found.values, rule.weights, rule.is_rough)
    return product / array_module(total).where(total != 0, total, 1)


def _is_safe(line: Line, x: Numbers, means: Samples, projected: dict[str, Numbers]) -> Numbers:
    """Return whether no overshoot could change the nature of a row of the matrix."""
    width, means, projected = _at_nodes(_cell_widths(x)), frozen(means), frozen(projected)
    rate = noise_rate(line, known_jumps(line.problem), means, width)
    xp = array_module(rate, projected)
    tests = [xp.asarray(True)]
    for name in (name for name in projected if name != "source"):
        value, mean = projected[name], means.of(name)[0]
        if name in _NOISES:
            tests.append(((mean <= _MOST_FACTOR * value) & (value <= _MOST_FACTOR * mean)).all())
        else:
            rival = rate * width if name == "drift" else rate
            tests.append(
                (magnitude(value - mean) <= (magnitude(mean) + rival) / _MOST_FACTOR).all()
            )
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
    problem, line = surveyed(unsurveyed), Line(unsurveyed, 0)
    if not problem.function_names or len(nodes) < 2 or problem.scan(0).is_smooth:
        return samples
    x = points_between(nodes, parts)
    fine = with_known_values(sample, x)
    is_inner = magnitude(frozen(x[:, 0]) - line.side.middle) < line.side.length
    found = {name: examined(fine.of(name)[0], x, is_inner) for name in problem.function_names}
    is_rough = frozen([own.is_rough for own in found.values()])
    if not is_traced(is_rough) and not np.any(is_rough):
        return samples

    rules = _rules(line, sample, x, fine, found)
    nodal = {name: samples.of(name)[0] + np.zeros(len(nodes)) for name in found}
    means = samples.with_fields(
        {name: _hat_means(nodal[name], found[name], rules[name]) for name in found}
    )
    means = replace(means, unresolved=unresolved(line, fine, x, found))
    if not high_order:
        return means
    projected = {
        name: _weighted_projection(nodal[name], found[name], rules[name]) for name in found
    }
    # The coefficients' ratios matter, so all of them are projected or none.
    is_safe = dict.fromkeys(found, _is_safe(line, x, means, projected))
    if problem.times is not None:  # it takes some time to smooth a payoff's overshoot away
        is_safe["source"] = frozen(problem.times.min() > 0)
    xp = array_module(is_safe, projected, means)
    projected = {
        name: xp.where(is_safe[name], projected[name], means.of(name)[0]) for name in found
    }
    return replace(
        means.with_fields(projected), source=means.source, projected_source=projected.get("source")
    )
