"""A V-cycle: the same scheme on coarser grids, LU at the bottom, then line solves on each axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from jax import Array, lax

from jaxmet.linalg.lu import LU
from jaxmet.linalg.transfer import resample
from jaxmet.model.pytree import pytree
from jaxmet.toeplitz.matrix import GridMatrix

# By dimension: the factor between grids, and the most and the fewest cells an axis at the bottom.
_COARSENING = {1: (8, 256, 64), 2: (4, 20, 16), 3: (4, 9, 8)}


def level_sizes(cells: int, dim: int) -> list[int]:
    factor, most, fewest = _COARSENING[dim]
    sizes = [cells]
    if dim == 1 and cells > factor * most:  # the finest grid costs most: give it the fewest steps
        sizes.append(-(-cells // 4))
    while sizes[-1] > most:
        sizes.append(max(-(-sizes[-1] // factor), fewest))
    return sizes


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

        def correct(defect: Array) -> Array:
            below = Multigrid(tuple(coarser), self.bottom)
            coarse_defect = resample(defect, coarser[0].loss.shape)
            return matrix.masked(resample(below(coarse_defect, transposed), r.shape))

        lines = [partial(matrix.solve_lines, axis=a, transposed=transposed) for a in range(r.ndim)]
        steps: list[Callable[[Array], Array]] = [correct, *lines]
        first, *rest = steps[::-1] if transposed else steps

        def improve(step: Array, x: Array) -> Array:
            return x + lax.switch(step, rest, r - matrix(x, transposed))

        # A loop, so that the matvec is compiled once.
        return lax.fori_loop(0, len(rest), improve, first(r))
