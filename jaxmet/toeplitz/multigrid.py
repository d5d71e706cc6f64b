"""A V-cycle: the same scheme on coarser grids, LU at the bottom, then line solves on the way up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import log2

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.lu import LU
from jaxmet.linalg.transfer import resample
from jaxmet.model.pytree import pytree
from jaxmet.toeplitz.matrix import GridMatrix

# By dimension: the factor between grids, and the most and the fewest cells an axis at the bottom.
_COARSENING = {1: (8, 256, 128), 2: (4, 20, 16), 3: (4, 9, 8)}


def _below(cells: int, dim: int) -> tuple[int, ...]:
    factor, most, fewest = _COARSENING[dim]
    if cells <= most:
        return (cells,)
    return (cells, *_below(max(-(-cells // factor), fewest), dim))


def cycles(sizes: Sequence[int], dim: int) -> list[tuple[int, ...]]:
    """The levels of each grid's cycle. The finest grid's go through the second grid."""
    levels = [_below(cells, dim) for cells in sizes]
    if len(levels[0]) > 1:
        levels[0] = (sizes[0], *levels[1])
    return levels


@pytree
@dataclass(frozen=True)
class Multigrid:
    levels: tuple[GridMatrix, ...]
    bottom: LU

    def __call__(self, r: Array, transposed: bool = False) -> Array:
        matrix, *coarser = self.levels
        r = matrix.masked(r)
        if not coarser:
            return self.bottom(r.ravel(), transposed).reshape(r.shape)
        below = Multigrid(tuple(coarser), self.bottom)

        def correct(defect: Array) -> Array:
            coarse_defect = jnp.asarray(resample(defect, coarser[0].loss.shape))
            return matrix.masked(resample(below(coarse_defect, transposed), r.shape))

        smooth = partial(_smoothed, matrix, transposed=transposed)
        first, second = (smooth, correct) if transposed else (correct, smooth)
        x = first(r)
        return x + second(r - matrix(x, transposed))


def _smoothed(matrix: GridMatrix, r: Array, transposed: bool) -> Array:
    """Line solves along each axis in turn, for the matrix without its convolutions.

    They need no FFT. A drift across the lines takes more of them on a finer grid.
    """
    if r.ndim == 1:
        return matrix.solve_lines(r, 0, transposed)

    def sweep(_: Array, x: Array) -> Array:
        for axis in range(r.ndim)[:: -1 if transposed else 1]:
            x += matrix.solve_lines(r - matrix.local(x, transposed), axis, transposed)
        return x

    return lax.fori_loop(0, max(2, round(log2(len(r))) // 2 - 1), sweep, jnp.zeros_like(r))
