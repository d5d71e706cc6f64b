"""Cholesky factors of small matrices whose entries are arrays."""

from typing import Any

import numpy as np


def cholesky(matrix: list[list[Any]]) -> list[list[Any]]:
    """The rows of the lower triangle. A semi-definite matrix passes; an indefinite one gets NaN on the diagonal."""
    jitter = 1e-12 * sum(abs(row[i]) for i, row in enumerate(matrix)) + 1e-300
    rows: list[list[Any]] = []
    with np.errstate(all="ignore"):
        for i, entries in enumerate(matrix):
            row: list[Any] = []
            for j, above in enumerate(rows):
                row.append((entries[j] - sum(a * b for a, b in zip(row, above))) / above[j])
            rows.append([*row, (entries[i] + jitter - sum(a * a for a in row)) ** 0.5])
    return rows
