"""Build the Fokker–Planck operator on a ball's radius: L*p = jumps − div(f·p) + ½Δ(d·p).

Elsewhere densities move by the generator's transpose. Here that would not do: the chords meet the
radial nodes unevenly, and the centre has no volume.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.graded.axis import Axis, Flow, band_matrix, first_derivative, transport
from jaxmet.graded.chords import Chords, radial_rates
from jaxmet.model.problem import Equation
from jaxmet.noise.measure import JumpMeasure
from jaxmet.special.stencils import chebyshev_nodes, chebyshev_weights
from jaxmet.tracing.values import Numbers


def _on_radius(diameter: Axis, band: Numbers, parity: int) -> Array:
    """Fold a band on the diameter into a matrix on the radius, for an even or an odd function."""
    n = (diameter.spacing.n + 1) // 2
    rows = jnp.asarray(band_matrix(diameter, band))[n - 1 :]
    return rows[:, n:-1] + parity * jnp.pad(rows[:, n - 1 : 0 : -1], ((0, 0), (1, 0)))


def _local(diameter: Axis, dim: int, velocity: Numbers, diffusion: Numbers) -> Array:
    """Return the matrix of −div(f·p) + ½Δ(d·p). Here div g = g′ + (N−1)g/r, or N·g′ at r = 0."""
    n = len(velocity)
    centre = np.arange(n) == 0
    r = (diameter.nodes.left - diameter.nodes.right + 1e-300)[n - 1 :]
    over_r = jnp.where(centre, 0, (dim - 1) / r)
    times = np.where(centre, dim, 1)[:, None]
    slope = first_derivative(diameter)
    half_second = _on_radius(diameter, transport(diameter, Flow(0.0, 0.0), 1.0), 1)
    spreading = times * half_second + over_r[:, None] / 2 * _on_radius(diameter, slope, 1)

    velocity = jnp.where(centre, 0, velocity)
    outward = jnp.pad(velocity, (n - 1, 0)) > 0
    # A flux comes from behind, so the stencil looks against the drift.
    upwind = transport(diameter, Flow(1.0 * ~outward, -1.0 * outward), 0.0)
    is_centre = np.pad(centre, (n - 1, 0))[:, None]
    divergence = times * _on_radius(diameter, jnp.where(is_centre, slope, upwind), -1)
    return spreading * diffusion - (divergence + jnp.diag(over_r)) * velocity


def _symmetric(chords: Chords, jumps: JumpMeasure) -> Array:
    """Return the generator of isotropic jumps, which is its own adjoint."""
    rates = radial_rates(chords, jumps)
    return rates.between - jnp.diag(rates.between.sum(1) + rates.leaving)


def _by_amplitude(chords: Chords, jumps: JumpMeasure, amplitude: Numbers) -> Array:
    """Return the jumps' adjoint, by Chebyshev interpolation between constant amplitudes.

    A jump has the amplitude of the place that it leaves.
    """
    count, logs = len(amplitude) // 6 + 2, jnp.log(amplitude)
    lowest, highest = lax.stop_gradient((logs.min() - 0.01, logs.max() + 0.01))
    levels = lowest + (highest - lowest) * chebyshev_nodes(count)
    weights = jnp.asarray(chebyshev_weights((logs - lowest) / (highest - lowest), count)).T

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        level, weight = term
        strength = weight * jnp.exp(jumps.index * (logs - level))
        return total + _symmetric(chords, jumps.scaled(jnp.exp(level))) * strength, None

    return lax.scan(add, jnp.zeros((len(logs),) * 2), (levels, weights))[0]


def radial_adjoint(diameter: Axis, chords: Chords, equation: Equation) -> Array:
    """Return the matrix of L* on the nodes of the radius."""
    fields, radius = equation.fields, equation.domain.lengths[0] / 2
    velocity, diffusion = fields.drift[0] / radius, fields.diffusion[0] / radius**2
    local = _local(diameter, equation.domain.dim, velocity, diffusion)
    jumps = equation.jumps.on_axis(0).scaled(1 / radius)
    if fields.amplitude:
        return local + _by_amplitude(chords, jumps, fields.amplitude[0])
    return local + _symmetric(chords, jumps)
