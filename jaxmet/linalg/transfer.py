"""Move values between uniform grids on one box.

The last axes of an array hold a grid's interior nodes. Padded values have one more entry at each
end of each axis, for the walls.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np

from jaxmet.special.stencils import sliding_stencil
from jaxmet.tracing.values import Numbers, array_module


def _weighted(values: Numbers, rows: Numbers, weights: Numbers) -> Numbers:
    """Return Σ_k weights[j, k]·values[rows[j, k]]."""
    patches = array_module(values).take(values, rows, 0, mode="clip")
    return (patches * weights.reshape(weights.shape + (1,) * (values.ndim - 1))).sum(1)


def _under_hats(padded: Numbers, size: int) -> Numbers:
    """Resample the first axis under hats that are as wide as the coarser of the two cells."""
    xp, ratio = array_module(padded), (len(padded) - 1) / (size + 1)
    reach = max(ratio, 1.0)
    position = xp.arange(1, size + 1)[:, None] * ratio
    steps = xp.arange(1 - ceil(reach), ceil(reach) + 1, dtype=np.int32)
    nodes = xp.floor(position).astype(np.int32) + steps
    return _weighted(padded, nodes, xp.maximum(1 - abs(nodes - position) / reach, 0) / reach)


def _nested(padded: Numbers, size: int) -> Numbers:
    """Do as `_under_hats` by slices, where one grid's nodes are among the other's."""
    old_cells, rest = len(padded) - 1, padded.shape[1:]
    if size >= old_cells:
        ratio = (size + 1) // old_cells
        fraction = (np.arange(ratio) / ratio).reshape(-1, *[1] * len(rest))
        in_cells = padded[:-1, None] * (1 - fraction) + padded[1:, None] * fraction
        return in_cells.reshape(-1, *rest)[1:]
    ratio = old_cells // (size + 1)
    cells = padded[:-1].reshape(-1, ratio, *rest)
    rising = [cells[:-1, k] * (k / ratio**2) for k in range(1, ratio)]
    falling = [cells[1:, k] * ((ratio - k) / ratio**2) for k in range(1, ratio)]
    return sum(rising + falling, cells[1:, 0] / ratio)


def with_walls(values: Numbers, axis: int, are_copies: tuple[bool, bool]) -> Numbers:
    """Add the two walls of an axis. Each is 0, or a copy of its neighbour."""
    xp = array_module(values)
    for are_zeros in sorted({not is_copy for is_copy in are_copies}):
        widths = [(0, 0)] * values.ndim
        widths[axis] = (int(are_copies[0] != are_zeros), int(are_copies[1] != are_zeros))
        values = xp.pad(values, widths, mode="constant" if are_zeros else "edge")
    return values


def resample(
    values: Numbers, shape: tuple[int, ...], are_copies: Sequence[tuple[bool, bool]] = ()
) -> Numbers:
    """Interpolate linearly to a finer grid, or average to a coarser one.

    `are_copies` is as in `with_walls`, for each axis. With zero on the walls, the two directions
    are transposes, up to a factor.
    """
    xp = array_module(values)
    for axis, size in enumerate(shape, start=-len(shape)):
        coarse, fine = sorted((size + 1, values.shape[axis] + 1))
        walls = are_copies[axis] if are_copies else (False, False)
        padded = with_walls(xp.moveaxis(values, axis, 0), 0, walls)
        values = xp.moveaxis((_under_hats if fine % coarse else _nested)(padded, size), 0, axis)
    return values


def continued(padded: Numbers, are_copies: Sequence[tuple[bool, bool]]) -> Numbers:
    """Replace the values on those walls that are copies by their neighbours'."""
    for axis, (left, right) in enumerate(are_copies, start=-len(are_copies)):
        if left or right:
            size = padded.shape[axis]
            rows = np.clip(np.arange(size), int(left), size - 1 - right)
            padded = array_module(padded).take(padded, rows, axis, mode="clip")
    return padded


def on_coarser(values: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Return the values at a coarser grid's nodes, by cubics where those lie in between."""
    xp = array_module(values)
    for axis, size in enumerate(shape, start=-len(shape)):
        values, old = xp.moveaxis(values, axis, 0), values.shape[axis]
        stride, remainder = divmod(old + 1, size + 1)
        if remainder:
            position = xp.arange(1, size + 1) * (old + 1) / (size + 1) - 1
            values = _weighted(values, *sliding_stencil(position, old, min(4, old)))
        else:
            values = values[stride - 1 :: stride]
        values = xp.moveaxis(values, 0, axis)
    return values
