"""The paper's test problem, whose solution is u = (1 − x²)₊."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

import jaxmet as jm
from jaxmet.model.jumps import normalizing_constant
from jaxmet.special.tails import second_moment, tail


def source(alpha: Array, lam: Array, x: Array) -> Array:
    """−Lu without drift or diffusion, for λ > 0."""
    walls = jnp.stack([1 - x, 1 + x])
    right, left = tail(alpha - 1, lam, walls)
    inside = 2 * x * (left - right) + second_moment(alpha, lam, walls).sum(0)
    outside = (1 - x**2) * tail(alpha, lam, walls).sum(0)
    return normalizing_constant("tempered", alpha, 1) * (inside + outside)


@partial(jax.jit, static_argnames=("half_cells", "as_printed"))
def solve(
    alpha: Array, lam: Array, half_cells: int, as_printed: bool
) -> tuple[Array, Array, Array]:
    """For the paper's J = half_cells: the nodes, the values, and their weighted 2-norm error."""
    sde = jm.SDE(jm.TemperedStable(alpha, lam))
    method = jm.Toeplitz(2 * half_cells, as_printed=as_printed, extrapolate=False)
    solution = jm.solve(sde, jm.Interval(-1, 1), source=partial(source, alpha, lam), method=method)
    (x,) = jax.tree.leaves(solution.x)
    error = jnp.sqrt(((solution.u - (1 - x**2)) ** 2).sum() / half_cells)
    return x, solution.u, error
