"""An orthonormal basis for chosen columns, which admits only those that bring something new."""

from dataclasses import dataclass

import numpy as np

from hqte._solvers import Columns
from hqte._typing import Floats, Indices

# A column with a smaller share of new variance is collinear up to rounding.
_COLLINEAR = 1e-12
# One with less than this share may be a rare column's numerical shadow ...
_BARELY_NEW = 0.01
# ... unless this many rows carry what is new in it, as they do for a year and its square.
_WIDELY_CARRIED = 10.0


def carried_by(vectors: Floats) -> Floats:
    """The effective number of rows on which each vector lives."""
    squares = vectors * vectors
    fourth = np.einsum("...i,...i->...", squares, squares)
    return squares.sum(axis=-1) ** 2 / np.maximum(fourth, np.finfo(float).tiny)


@dataclass(frozen=True)
class Span:
    """Some columns and, as the rows of ``basis``, their Gram-Schmidt vectors."""

    columns: Columns
    positions: Indices
    basis: Floats

    @classmethod
    def empty(cls, columns: Columns) -> "Span":
        return cls(columns, np.empty(0, np.intp), np.empty((0, columns.shape[0])))

    def __len__(self) -> int:
        return len(self.basis)

    def remainder(self, vectors: Floats) -> Floats:
        """What the span leaves of each vector."""
        return vectors - (vectors @ self.basis.T) @ self.basis

    def extended(self, positions: Indices, *, limit: float = np.inf, share: float = 0.0) -> "Span":
        """Add columns in turn, up to ``limit`` in all, if over ``share`` of each is new."""
        positions = positions[~np.isin(positions, self.positions)]
        if not len(positions):
            return self
        block = self.columns.take(positions)
        # A column that is nearly empty in this arm is measured against its size in both.
        whole = np.maximum((block * block).sum(axis=1), np.sum(self.columns.row_weight**2))
        basis, size, admitted = np.concatenate([self.basis, block]), len(self), []
        for position, column, length in zip(positions, block, whole, strict=True):
            if size + 1 > limit:
                break
            new = column - (basis[:size] @ column) @ basis[:size]
            squared = new @ new
            if squared <= max(share, _COLLINEAR) * length:
                continue
            if squared < _BARELY_NEW * length:
                if carried_by(new) < _WIDELY_CARRIED:
                    continue
                new -= (basis[:size] @ new) @ basis[:size]  # cancellation cost some digits
            basis[size] = new / np.sqrt(squared)
            size += 1
            admitted.append(position)
        chosen = np.concatenate([self.positions, np.array(admitted, np.intp)])
        return Span(self.columns, chosen, basis[:size])
