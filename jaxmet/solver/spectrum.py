"""An operator's slowest modes: the norm they are sought in, and a basis that does not wander.

Vectors are complex and flat, in the `units` that make that norm Euclid's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.arnoldi import Eigenpairs, slowest
from jaxmet.linalg.eigenpairs import Kin, Pairs, coordinates, with_derivatives
from jaxmet.linalg.implicit import LinearSystem
from jaxmet.solver.question import Posed
from jaxmet.special.arrays import along

EQUAL = 1e-7  # rates this close count as one
_MOST_BLOCK = 8


def envelope(posed: Posed, power: float) -> Array:
    """1 on a bounded domain. Towards an infinite end, it falls like that power of the distance."""
    dim, result = posed.source.ndim, jnp.ones(posed.source.shape)
    for axis, (side, nodes) in enumerate(zip(posed.domain.sides, posed.grid.nodes)):
        for infinite, share in zip(side.infinite, nodes):
            if infinite:
                result *= along(share, axis, dim) ** power
    return jnp.maximum(result, 1e-100)


def probes(posed: Posed, count: int) -> Array:
    """Fixed functions without any symmetry. The first rises along x, and the second along y."""
    dim = posed.source.ndim
    slopes = np.random.default_rng(0).uniform(-2, 2, (max(count, dim), dim))
    slopes[:dim] = 2.5 * np.eye(dim) + 0.011
    z = [along(nodes.left - nodes.right, axis, dim) for axis, nodes in enumerate(posed.grid.nodes)]
    return jnp.stack([jnp.exp(sum(a * own for a, own in zip(row, z))) for row in slopes[:count]])


def search(posed: Posed, system: LinearSystem, shift: Array, sizes: Array, k: int) -> Eigenpairs:
    """From random vectors with these sizes. They differ from grid to grid, as a remnant would."""
    shape = posed.source.shape
    block = 1 if k == 1 else min(k + 1, _MOST_BLOCK)
    starts = jax.random.uniform(jax.random.key(shape[0]), (block, *shape), minval=-0.5 * (k > 1))
    starts = jnp.where(posed.operator.weights > 0, starts * sizes, 0)
    return slowest(*lax.stop_gradient((system, shift, starts)), k)


def equal_rates(rates: Array, shift: Array) -> Array:
    gaps = abs(rates[:, None] - rates)
    return gaps <= EQUAL * abs(rates) + 1e-13 * shift


def canonical(found: Eigenpairs, tests: Array, shift: Array) -> Eigenpairs:
    """Equal rates get the orthonormal vectors that are nearest to the test vectors, in turn.

    So a real rate's vector is real, and each has a definite sign.
    """
    equal = equal_rates(found.values, shift)
    is_real = abs(found.values.imag) <= EQUAL * abs(found.values) + 1e-13 * shift

    def choose(number: Array, chosen: Array) -> Array:
        earlier = equal[number] & (np.arange(len(equal)) < number)
        vector = coordinates(found.vectors, equal[number], tests[earlier.sum()]) @ found.vectors
        vector -= (earlier * (chosen.conj() @ vector)) @ chosen
        vector = jnp.where(is_real[number], vector.real, vector)
        return chosen.at[number].set(vector / (jnp.linalg.norm(vector) + 1e-300))

    vectors = lax.fori_loop(0, len(equal), choose, jnp.zeros_like(found.vectors))
    return Eigenpairs(jnp.where(is_real, found.values.real, found.values), vectors, found.residual)


class Chosen(NamedTuple):
    """The wanted modes of one grid."""

    rates: Array
    vectors: Array
    kin: Kin


def first(found: Eigenpairs, shift: Array, k: int) -> Chosen:
    kin = Kin(found.vectors, equal_rates(found.values, shift)[:k])
    return Chosen(found.values[:k], found.vectors[:k], kin)


def matching(found: Eigenpairs, rates: Array, vectors: Array) -> Chosen:
    """What a coarser grid has for a finer one's modes: it may mix or reorder close rates."""
    count = len(found.values)
    parts = jax.vmap(coordinates, (None, None, 0))(found.vectors, jnp.ones(count, bool), vectors)
    nearest = found.values[abs(parts).argmax(1)]
    blur = 2 * abs(nearest - rates) + EQUAL * abs(rates)
    close = abs(found.values - nearest[:, None]) <= jnp.minimum(blur, 0.03 * abs(rates))[:, None]
    weights = close * abs(parts) ** 2
    own_rates = weights @ found.values / weights.sum(1)
    return Chosen(own_rates, (close * parts) @ found.vectors, Kin(found.vectors, close))


def differentiable(
    system: LinearSystem, shift: Array, chosen: Chosen, shape: tuple[int, ...]
) -> Pairs:
    """`system` is shift + killing − L. The vectors get the grid's shape."""
    rates, vectors, kin = lax.stop_gradient(chosen)
    moved = with_derivatives(system, Pairs(rates + shift, vectors.reshape(-1, *shape)), kin)
    return moved._replace(values=rates + (moved.values - lax.stop_gradient(moved.values)))
