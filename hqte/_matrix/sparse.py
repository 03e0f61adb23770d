"""Covariates that are mostly zero. Time and memory go with the number of the other entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hqte._matrix.protocol import require_room_to_widen
from hqte._util.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Sparse:
    """The `Matrix` ``by_row[index]``. Both sources hold the same entries, each once."""

    by_row: sparse.csr_array
    by_column: sparse.csc_array
    index: Indices | None = None

    splits_cheaply = False
    is_float_array = False

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """A copy of a SciPy array or matrix of any format and real type."""
        by_row = sparse.csr_array(matrix, copy=True)
        by_row.sum_duplicates()
        by_row = by_row.astype(float, copy=False)
        return cls(by_row, by_row.tocsc())

    @property
    def shape(self) -> tuple[int, int]:
        n, p = self.by_row.shape
        return n if self.index is None else len(self.index), p

    @property
    def nbytes(self) -> int:
        return int(self._own.data.nbytes + self._own.indices.nbytes)

    def rows(self, index: Indices | Mask | slice) -> "Sparse":
        if isinstance(index, slice) and index == slice(None):
            return self
        own = np.arange(self.shape[0]) if self.index is None else self.index
        return Sparse(self.by_row, self.by_column, own[index])

    def take(self, columns: Indices) -> Floats:
        chosen = self.by_column[:, columns]
        chosen = chosen if self.index is None else chosen[self.index]
        return np.asarray(chosen.T.toarray(order="C"))

    def to_array(self) -> Floats:
        require_room_to_widen(self.shape)
        return np.asarray(self._own.toarray())

    def stored(self) -> sparse.csr_array:
        """A copy of the entries, since a sparse array cannot be made read-only."""
        return self._own.copy()

    def cross(self, vectors: Floats) -> Floats:
        return np.ascontiguousarray(vectors @ self._own)

    def dot(self, coef: Floats) -> Floats:
        return np.asarray(self._own @ coef)

    def centred_sums(self, weights: Floats, centre: Floats, *, squared: bool) -> Floats:
        entries = self._own.data - centre[self._own.indices]
        power = 2 if squared else 1
        zeros = self._weight_of_zeros(weights) * (-centre) ** power
        return self._sums(weights, entries**power) + zeros

    def extremes(self) -> tuple[Floats, Floats]:
        low = np.where(self._has_zeros, 0.0, np.inf)
        high = -low + 0.0
        np.minimum.at(low, self._own.indices, self._own.data)
        np.maximum.at(high, self._own.indices, self._own.data)
        return low, high

    def moments(self, weights: Floats, centre: Floats, unit: Floats) -> Floats:
        columns = self._own.indices
        rest = self._weight_of_zeros(weights)
        entries = np.abs(self._own.data - centre[columns]) / unit[columns]
        zero = np.abs(centre) / unit
        return np.array([self._sums(weights, entries**k) + rest * zero**k for k in (1, 2)])

    @cached_property
    def _own(self) -> sparse.csr_array:
        return self.by_row if self.index is None else self.by_row[self.index]

    @cached_property
    def _has_zeros(self) -> Mask:
        return np.bincount(self._own.indices, minlength=self.shape[1]) < self.shape[0]

    def _sums(self, weights: Floats, entries: Floats) -> Floats:
        """Each column's weighted sum, with other values in the place of its entries."""
        own = self._own
        return np.asarray(weights @ sparse.csr_array((entries, own.indices, own.indptr), own.shape))

    def _weight_of_zeros(self, weights: Floats) -> Floats:
        """Exactly none in a full column, where rounding would be multiplied by its centre."""
        return (weights.sum() - self._sums(weights, np.ones(self._own.nnz))) * self._has_zeros
