"""Covariates held in an array of any real type, or some rows of one.

Large arrays of the common types go through compiled kernels. The others go through NumPy, a tile
at a time, so that narrow types are never widened whole and small fits wait for no compiler.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hqte._matrix import kernels
from hqte._matrix.protocol import require_room_to_widen
from hqte._util.arrays import Floats, Indices, Mask, read_only
from hqte._util.parallel import sum_of_pieces

# A widened tile stays in a core's cache, and is long enough both ways for BLAS to run at speed.
_TILE_ENTRIES = 2**16
_TILE_WIDTH = 512
# The kernels read these types as they are. Each further one would be compiled anew.
_NARROW_TYPES = (np.int8, np.uint8, np.float32)
# BLAS first copies the matrix, which pays only with more vectors than this.
_FEW_VECTORS = 7
# Copying a row costs about what multiplying it by so many vectors does, if its block stays in the
# cache and if not. That is weighed against multiplying the rows that are left out.
_COST_OF_COPY = 8
_COST_OF_UNCACHED_COPY = 64
_MOST_CACHED_COLUMNS = 2048


@dataclass(frozen=True, eq=False)
class Dense:
    """The `Matrix` ``source[index]``. No row is in ``index`` twice.

    Unless the type is float64, other rows are never read, so they may hold NaN.
    """

    source: NDArray[Any]
    index: Indices | None = None

    splits_cheaply = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source if self.index is None else self.index), self.source.shape[1]

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.source.itemsize

    @property
    def is_float_array(self) -> bool:
        return self.source.dtype == np.float64

    def rows(self, index: Indices | Mask | slice) -> "Dense":
        if self.index is not None:
            return Dense(self.source, self.index[index])
        if isinstance(index, slice):
            return Dense(self.source[index])
        return Dense(self.source, np.arange(len(self.source))[index])

    def take(self, columns: Indices) -> Floats:
        if self.index is None and (self._by_columns or not self._is_compiled):
            return np.ascontiguousarray(self.source.T[columns], dtype=float)
        if not self._is_compiled:
            return np.ascontiguousarray(self.source[self.index, columns[:, None]], dtype=float)
        if len(columns) and not 0 <= columns.min() <= columns.max() < self.shape[1]:
            raise IndexError(f"There are {self.shape[1]} columns, and {columns} were asked for.")
        block = np.empty((len(columns), self.shape[0]))
        kernels.gather(*self._for_kernels(), np.array(columns, np.intp), block)
        return block

    def to_array(self) -> Floats:
        if not self.is_float_array:
            require_room_to_widen(self.shape)
        return self.stored().astype(float, copy=False)

    def stored(self) -> NDArray[Any]:
        """The entries in their own type."""
        return self.source if self.index is None else self.source[self.index]

    def cross(self, vectors: Floats) -> Floats:
        n, p = self.shape
        total = np.zeros((*vectors.shape[:-1], p))
        if self._is_compiled and vectors.size <= _FEW_VECTORS * n and not self._by_columns:
            few = np.array(vectors, float, order="C", ndmin=2)
            kernels.cross_by_rows(*self._for_kernels(), few, total.reshape(len(few), p))
            return total
        if self.is_float_array and self.index is None:
            return vectors @ self.source
        if self.is_float_array and self._is_compiled and self.index is not None:
            first = self.index.min()
            stretch = self.source[first : self.index.max() + 1]
            if not self._is_worth_copying(vectors.size // n, len(stretch)):
                padded = np.zeros((*vectors.shape[:-1], len(stretch)))
                padded[..., self.index - first] = vectors
                return padded @ stretch
        for rows, columns, tile in self._tiles():
            total[..., columns] += vectors[..., rows] @ tile.astype(float, copy=False)
        return total

    def dot(self, coef: Floats) -> Floats:
        if self.is_float_array:
            product = self.source @ coef
            return product if self.index is None else product[self.index]
        total = np.zeros((self.shape[0], *coef.shape[1:]))
        for rows, columns, tile in self._tiles():
            total[rows] += tile.astype(float) @ coef[columns]
        return total

    def centred_sums(self, weights: Floats, centre: Floats, *, squared: bool) -> Floats:
        total = np.zeros(len(centre))
        if self._is_compiled:
            add = kernels.sum_by_columns if self._by_columns else kernels.sum_by_rows
            add(*self._for_kernels(), centre, weights, squared, total)
            return total
        for rows, columns, tile in self._tiles():
            deviation = tile - centre[columns]
            if squared:
                deviation *= deviation
            total[columns] += weights[rows] @ deviation
        return total

    def extremes(self) -> tuple[Floats, Floats]:
        if self.is_float_array and self.index is None and self._by_columns:
            return self.source.min(axis=0), self.source.max(axis=0)
        low = np.full(self.shape[1], np.inf)
        high = -low
        if self.is_float_array and self._is_compiled:
            kernels.extremes_by_rows(*self._for_kernels(), low, high)
            return low, high
        for _, columns, tile in self._tiles():
            low[columns] = np.minimum(low[columns], tile.min(axis=0))
            high[columns] = np.maximum(high[columns], tile.max(axis=0))
        return low, high

    def moments(self, weights: Floats, centre: Floats, unit: Floats) -> Floats:
        add = kernels.moments_by_columns if self._by_columns else kernels.moments_by_rows

        def of_piece(part: slice) -> Floats:
            total = np.zeros((2, len(centre)))
            add(*self.rows(part)._for_kernels(), centre, weights[part], 1 / unit, total)
            return total

        if self._is_compiled:
            return sum_of_pieces(of_piece, *self.shape)
        total = np.zeros((2, len(centre)))
        for rows, columns, tile in self._tiles():
            distance = np.abs(tile - centre[columns]) / unit[columns]
            total[0, columns] += weights[rows] @ distance
            total[1, columns] += weights[rows] @ distance**2
        return total

    @property
    def _by_columns(self) -> bool:
        return self.source.strides[0] < self.source.strides[1]

    @property
    def _is_compiled(self) -> bool:
        if self.source.size <= _TILE_ENTRIES or not self.shape[0]:
            return False
        if self.is_float_array:
            return True
        return self.source.dtype in _NARROW_TYPES and self.source.flags.c_contiguous

    def _for_kernels(self) -> tuple[Floats, Indices]:
        # One compiled version serves the caller's data and ours.
        source = read_only(np.asarray(self.source))
        return source, np.arange(len(source)) if self.index is None else self.index

    def _is_worth_copying(self, n_vectors: int, n_padded: int) -> bool:
        n, p = self.shape
        is_cached = p <= _MOST_CACHED_COLUMNS and not self._by_columns
        cost = _COST_OF_COPY if is_cached else _COST_OF_UNCACHED_COPY
        return cost * n < n_vectors * (n_padded - n)

    def _tiles(self) -> Iterator[tuple[slice, slice, NDArray[Any]]]:
        n, p = self.shape
        height = _TILE_ENTRIES // max(min(p, _TILE_WIDTH), 1)
        width = _TILE_ENTRIES // max(min(n, height), 1)
        for top in range(0, n, height):
            rows = slice(top, top + height)
            strip = self.rows(rows).stored()
            for left in range(0, p, width):
                columns = slice(left, left + width)
                yield rows, columns, strip[:, columns]
