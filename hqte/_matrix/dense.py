"""Covariates held in an array, or some rows of one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from hqte._matrix.dense_kernel import (
    cross_by_rows,
    gather,
    moments_by_columns,
    moments_by_rows,
    sum_by_columns,
    sum_by_rows,
)
from hqte._typing import Floats, Indices, Mask

# BLAS first copies the matrix, which pays only with more vectors than this.
FEW_VECTORS = 7
# Rows enough for a product of matrices to run at full speed.
_BLOCK_ROWS = 256
# Beyond this many vectors, multiplying the rows that are left out costs more than copying the rest.
_MOST_PADDED = 128
# So it does for any number, if a third of the rows are left out and a block stays in the cache.
_MOST_KEPT, _MOST_CACHED_COLUMNS = 2 / 3, 2048


@dataclass(frozen=True, eq=False)
class Dense:
    """The `Matrix` ``source[index]``. No row is in ``index`` twice."""

    source: Floats
    index: Indices | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source if self.index is None else self.index), self.source.shape[1]

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.source.itemsize

    def rows(self, index: Indices | Mask | slice) -> "Dense":
        if self.index is not None:
            return Dense(self.source, self.index[index])
        if isinstance(index, slice):
            return Dense(self.source[index])
        return Dense(self.source, np.arange(len(self.source))[index])

    def take(self, columns: Indices) -> Floats:
        if self.index is None and self._by_columns:
            return np.ascontiguousarray(self.source.T[columns], dtype=float)
        block = np.empty((len(columns), self.shape[0]))
        if len(columns) and not 0 <= columns.min() <= columns.max() < self.shape[1]:
            raise IndexError(f"There are {self.shape[1]} columns, and {columns} were asked for.")
        gather(*self._for_kernels(), np.array(columns, np.intp), block)
        return block

    def to_array(self) -> Floats:
        return self.source if self.index is None else self.source[self.index]

    def cross(self, vectors: Floats) -> Floats:
        if vectors.size <= FEW_VECTORS * self.shape[0] and not self._by_columns:
            few = np.array(vectors, float, order="C", ndmin=2)
            totals = np.zeros((len(few), self.shape[1]))
            cross_by_rows(*self._for_kernels(), few, totals)
            return totals.reshape(*vectors.shape[:-1], self.shape[1])
        if self.index is None:
            return vectors @ self.source
        if vectors.ndim == 2 and (len(vectors) > _MOST_PADDED or self._is_cheap_to_gather):
            blocks = self._blocks(_BLOCK_ROWS)
            return reduce(np.add, (vectors[:, part] @ block for part, block in blocks))
        padded = np.zeros((*vectors.shape[:-1], len(self.source)))
        padded[..., self.index] = vectors
        return padded @ self.source

    def dot(self, coef: Floats) -> Floats:
        product = self.source @ coef
        return product if self.index is None else product[self.index]

    def centred_sums(self, weights: Floats, centre: Floats, *, squared: bool) -> Floats:
        total = np.zeros(len(centre))
        add = sum_by_columns if self._by_columns else sum_by_rows
        add(*self._for_kernels(), centre, weights, squared, total)
        return total

    def extremes(self) -> tuple[Floats, Floats]:
        if self.index is None:
            return self.source.min(axis=0), self.source.max(axis=0)
        ends = np.array([(b.min(axis=0), b.max(axis=0)) for _, b in self._blocks(_BLOCK_ROWS)])
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)

    def moments(self, weights: Floats, centre: Floats, unit: Floats) -> Floats:
        total = np.zeros((2, len(centre)))
        add = moments_by_columns if self._by_columns else moments_by_rows
        add(*self._for_kernels(), centre, weights, 1 / unit, total)
        return total

    def _for_kernels(self) -> tuple[Floats, Indices]:
        source = self.source.view(np.ndarray)
        source.flags.writeable = False  # one compiled version serves the caller's data and ours
        return source, np.arange(len(source)) if self.index is None else self.index

    @property
    def _by_columns(self) -> bool:
        return self.source.strides[0] < self.source.strides[1]

    @property
    def _is_cheap_to_gather(self) -> bool:
        n, p = self.shape
        return (
            0 < n < _MOST_KEPT * len(self.source)
            and p <= _MOST_CACHED_COLUMNS
            and not self._by_columns
        )

    def _blocks(self, height: int) -> Iterator[tuple[slice, Floats]]:
        for first in range(0, self.shape[0], height):
            part = slice(first, first + height)
            yield part, self.rows(part).to_array()
