"""Compiled sums over some rows of a matrix, one kernel for each order of its memory.

The sums add ``weight @ (source[rows] - centre)``, or with ``squared`` its squares, to ``total``.
The moments add those of ``|source[rows] - centre| * factor`` and of its squares to its two rows.
"""

from hqte._jit import kernel
from hqte._typing import Floats, Indices


@kernel
def sum_by_rows(
    source: Floats, rows: Indices, centre: Floats, weight: Floats, squared: bool, total: Floats
) -> None:
    for k in range(len(rows)):
        row, factor = source[rows[k]], weight[k]
        for j in range(len(total)):
            deviation = row[j] - centre[j]
            total[j] += factor * deviation * (deviation if squared else 1.0)


@kernel
def sum_by_columns(
    source: Floats, rows: Indices, centre: Floats, weight: Floats, squared: bool, total: Floats
) -> None:
    for j in range(len(total)):
        column, subtotal = source[:, j], 0.0
        for k in range(len(rows)):
            deviation = column[rows[k]] - centre[j]
            subtotal += weight[k] * deviation * (deviation if squared else 1.0)
        total[j] += subtotal


@kernel
def moments_by_rows(
    source: Floats, rows: Indices, centre: Floats, weight: Floats, factor: Floats, total: Floats
) -> None:
    first, second = total[0], total[1]
    for k in range(len(rows)):
        row, share = source[rows[k]], weight[k]
        for j in range(len(centre)):
            distance = abs((row[j] - centre[j]) * factor[j])
            first[j] += share * distance
            second[j] += share * distance * distance


@kernel
def moments_by_columns(
    source: Floats, rows: Indices, centre: Floats, weight: Floats, factor: Floats, total: Floats
) -> None:
    for j in range(len(centre)):
        column, first, second = source[:, j], 0.0, 0.0
        for k in range(len(rows)):
            distance = abs((column[rows[k]] - centre[j]) * factor[j])
            first += weight[k] * distance
            second += weight[k] * distance * distance
        total[0, j] += first
        total[1, j] += second
