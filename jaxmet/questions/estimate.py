"""How far the solutions on two grids are apart, where `error` looks."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import convolution
from jaxmet.model.fields import mesh
from jaxmet.questions.protocol import Grid, Interpolant
from jaxmet.questions.solution import interpolate

MARGIN = 0.05  # of the width: `error` ignores what is nearer to a wall


def _away_from_walls(inside: Array) -> Array:
    """A mask less its margin; all of it, if that leaves nothing."""
    offsets = mesh([np.arange(1 - n, n) / (n + 1) for n in inside.shape])
    nearby = convolution(jnp.asarray(sum(x**2 for x in offsets) < MARGIN**2, float), tuple(range(inside.ndim)))
    core = nearby(1.0 - inside) < 0.5
    return jnp.where(core.any(), core, inside)


def _shares(grid: Grid) -> list[Array]:
    return [jnp.stack(mesh(shares), -1).reshape(-1, len(shares)) for shares in zip(*grid.nodes)]


def counted(grid: Grid, inside: Array | None) -> Array:
    """Which nodes, in one row, `error` speaks for."""
    away = (jnp.minimum(*_shares(grid)) >= MARGIN - 1e-12).all(1)
    return away if inside is None else away & _away_from_walls(inside).ravel()


def difference(finer: Interpolant, u: Array, grid: Grid, inside: Array | None) -> Array:
    """The largest, over the nodes of the coarser grid, which holds u. It is ∞ if that grid misses the domain."""
    values = interpolate(finer, *_shares(grid))
    return abs(jnp.where(counted(grid, inside), abs(values - u.reshape(values.shape)), -jnp.inf).max())
