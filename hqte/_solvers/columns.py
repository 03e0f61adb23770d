"""A design matrix as the solvers see it: a few columns at a time, or through products."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.linalg.blas import dsyrk

from hqte._solvers.columns_kernel import sum_by_columns, sum_by_rows
from hqte._typing import Floats, Indices

# Up to this size a standardised copy is cheap to hold, and faster to read than a view.
_COPY_LIMIT_BYTES = 64 * 2**20
# Rows enough for a product of matrices to run at full speed.
_BLOCK_ROWS = 512
# A block's Gram matrix takes about this many multiplications, so that Ctrl-C is heard in between.
_WORK_PER_BLOCK = 10**10
# Beyond this many vectors, multiplying the rows that are left out costs more than copying the rest.
_MOST_PADDED = 128


@dataclass(frozen=True)
class Columns:
    """The n x p matrix ``row_weight[:, None] * (source[rows] - centre) / scale``.

    A large matrix is never formed, so a fit needs little memory beyond the design itself.
    """

    source: Floats
    row_weight: Floats
    rows: Indices | None = None  # None: ``source`` is already cut and standardised
    centre: Floats | None = None
    scale: Floats | None = None

    @classmethod
    def of(cls, matrix: Floats) -> "Columns":
        """Wrap a matrix as it is."""
        return cls(matrix, np.ones(len(matrix)))

    @classmethod
    def standardised(
        cls, source: Floats, rows: Indices, centre: Floats, scale: Floats
    ) -> "Columns":
        """Take some rows of ``source``, and shift and divide its columns."""
        if source.nbytes > _COPY_LIMIT_BYTES:
            return cls(source, np.ones(len(rows)), rows, centre, scale)
        matrix = np.ascontiguousarray(source[rows])
        matrix -= centre
        matrix /= scale
        return cls.of(matrix)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_weight), self.source.shape[1]

    def weighted(self, row_weight: Floats) -> "Columns":
        """Multiply each row by a further weight."""
        return replace(self, row_weight=self.row_weight * row_weight)

    def subset(self, part: slice) -> "Columns":
        """Keep a run of rows."""
        if self.rows is None:
            return Columns(self.source[part], self.row_weight[part])
        return replace(self, rows=self.rows[part], row_weight=self.row_weight[part])

    def take(self, positions: Indices) -> Floats:
        """Return the given columns, one per *row* of a C-ordered (m, n) array."""
        if self.rows is None or self.centre is None or self.scale is None:
            block = np.ascontiguousarray(self.source.T[positions])
        else:
            block = np.ascontiguousarray(self.source[np.ix_(self.rows, positions)].T)
            block -= self.centre[positions, None]
            block /= self.scale[positions, None]
        block *= self.row_weight
        return block

    def cross(self, vectors: Floats) -> Floats:
        """Return ``vectors @ matrix`` for vectors of shape (n,) or (k, n)."""
        vectors = vectors * self.row_weight
        if self.rows is None or self.scale is None:
            return vectors @ self.source
        if vectors.ndim == 1:
            return self._sum(vectors, squared=False) / self.scale
        if len(vectors) > _MOST_PADDED:
            blocks = self._blocks(_BLOCK_ROWS)
            return reduce(np.add, (vectors[:, part] @ block for part, block in blocks))
        padded = np.zeros((len(vectors), len(self.source)))
        padded[:, self.rows] = vectors
        shift = vectors.sum(axis=1, keepdims=True) * self.centre
        return (padded @ self.source - shift) / self.scale

    def combine(self, coefficients: Floats) -> Floats:
        """Return ``matrix @ coefficients``."""
        parts = [block @ coefficients for _, block in self._blocks(_BLOCK_ROWS)]
        return np.concatenate(parts) * self.row_weight

    @cached_property
    def gram(self) -> Floats:
        """``matrix.T @ matrix``, which is p x p."""
        p = self.shape[1]
        # BLAS adds to one triangle in place; numpy would build a second matrix for each block.
        total = np.zeros((p, p), order="F")
        for part, block in self._blocks(min(_BLOCK_ROWS, 2 * _WORK_PER_BLOCK // p**2 + 1)):
            weighted = block * self.row_weight[part, None]
            total = dsyrk(1.0, weighted.T, beta=1.0, c=total, overwrite_c=True)
        for j in range(p):
            total[j:, j] = total[j, j:]
        return total.T

    def squared_norms(self) -> Floats:
        """Return each column's sum of squares."""
        total = self._sum(self.row_weight**2, squared=True)
        return total if self.scale is None else total / self.scale**2

    def _blocks(self, height: int) -> Iterator[tuple[slice, Floats]]:
        """Runs of rows, standardised but not weighted."""
        for first in range(0, self.shape[0], height):
            part = slice(first, first + height)
            if self.rows is None or self.centre is None or self.scale is None:
                yield part, self.source[part]
            else:
                yield part, (self.source[self.rows[part]] - self.centre) / self.scale

    def _sum(self, weight: Floats, *, squared: bool) -> Floats:
        n, p = self.shape
        source = self.source.view()
        source.flags.writeable = False  # one compiled version serves the caller's data and ours
        rows = np.arange(n) if self.rows is None else self.rows
        centre, total = np.zeros(p) if self.centre is None else self.centre, np.zeros(p)
        by_columns = source.strides[0] < source.strides[1]
        (sum_by_columns if by_columns else sum_by_rows)(
            source, rows, centre, weight, squared, total
        )
        return total
