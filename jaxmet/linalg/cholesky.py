"""Cholesky factors of small matrices whose entries are arrays."""

from collections.abc import Sequence

import numpy as np

from jaxmet.special.arrays import Numbers, magnitude


def cholesky(matrix: Sequence[Sequence[Numbers]]) -> list[list[Numbers]]:
    """The rows of the lower triangle.

    A semi-definite matrix passes; an indefinite one gets NaN on the diagonal.
    """
    jitter = 1e-12 * sum(magnitude(row[i]) for i, row in enumerate(matrix)) + 1e-300
    rows: list[list[Numbers]] = []
    with np.errstate(all="ignore"):
        for i, entries in enumerate(matrix):
            row: list[Numbers] = []
            for j, above in enumerate(rows):
                row.append((entries[j] - sum(a * b for a, b in zip(row, above))) / above[j])
            rows.append([*row, (entries[i] + jitter - sum(a * a for a in row)) ** 0.5])
    return rows
