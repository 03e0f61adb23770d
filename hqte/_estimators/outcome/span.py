"""An orthonormal basis for chosen columns, which admits only those that bring something new."""

from dataclasses import dataclass

import numpy as np

from hqte._arrays import NO_INDICES, sum_of_squares
from hqte._estimators.outcome.standard import Stratum
from hqte._solvers import Columns
from hqte._typing import Floats, Indices

# A column with a smaller share of new variance is collinear up to rounding.
_COLLINEAR = 1e-12
# Subtracting squared lengths leaves up to this share of a column that lies in the span.
NOTHING_NEW = 1e-10
# A column with less than this share of its pooled variance new is nearly empty in the arm, or
# nearly collinear. It is admitted only if many rows carry that part, as for a year's square.
_BARELY_NEW = 0.01
# Fewer rows than this cannot give a coefficient that is close to normal.
WIDELY_CARRIED = 10.0
# So many columns share a pass over the basis. If those before it in the panel leave a column less
# than this share, its rounding errors have grown, and it gets a pass of its own.
_PANEL, _CANCELLED = 16, 0.1


@dataclass(frozen=True)
class Span:
    """Some columns and, as the rows of ``basis``, their Gram-Schmidt vectors."""

    rows: Stratum
    columns: Columns  # those of ``rows``, with further row weights
    positions: Indices
    basis: Floats

    @classmethod
    def empty(cls, rows: Stratum, columns: Columns) -> "Span":
        return cls(rows, columns, NO_INDICES, np.empty((0, columns.shape[0])))

    def __len__(self) -> int:
        return len(self.basis)

    def remainder(self, vectors: Floats) -> Floats:
        """What the span leaves of each vector."""
        return vectors - (vectors @ self.basis.T) @ self.basis

    def extended(
        self, positions: Indices, *, limit: float = np.inf, share: float = 0.0, insist: bool = False
    ) -> "Span":
        """Add columns in turn, up to ``limit`` in all, if ``share`` of their variance is new.

        With ``insist``, only a collinear column is left out.
        """
        held = set(self.positions.tolist())
        positions = np.array(
            [j for j in dict.fromkeys(positions.tolist()) if j not in held], np.intp
        )
        if not len(positions):
            return self
        block = self.columns.take(positions)
        basis, size, admitted = np.concatenate([self.basis, block]), len(self), []
        lengths, older = sum_of_squares(block), size
        for k, position in enumerate(positions):
            if size + 1 > limit:
                break
            if k % _PANEL == 0:
                block[k : k + _PANEL], older = _beyond(basis[:size], block[k : k + _PANEL]), size
            new = _beyond(basis[older:size], block[k])
            if new @ new < _CANCELLED * (block[k] @ block[k]):
                new = _beyond(basis[:size], new)
            if new @ new > _COLLINEAR * lengths[k] and (insist or self._suffices(new, share)):
                basis[size] = new / np.sqrt(new @ new)
                size += 1
                admitted.append(position)
        chosen = np.concatenate([self.positions, np.array(admitted, np.intp)])
        return Span(self.rows, self.columns, chosen, basis[:size])

    def _suffices(self, new: Floats, share: float) -> bool:
        unweighted = new / self.columns.row_weight
        variance = unweighted @ unweighted / len(new)
        enough = variance > _BARELY_NEW or self.rows.carriers(new[None])[0] > WIDELY_CARRIED
        return bool(variance > share and enough)


def _beyond(basis: Floats, vectors: Floats) -> Floats:
    """Take out the parts along ``basis``, and once more for what cancellation left."""
    for _ in range(2 if len(basis) else 0):
        vectors = vectors - (vectors @ basis.T) @ basis
    return vectors
