"""An orthonormal basis for chosen columns, which admits only those that bring something new."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hqte._arrays import NO_INDICES, sum_of_squares
from hqte._estimators.outcome.standard import Stratum
from hqte._matrix import combination, inner, project_out
from hqte._solvers import Columns
from hqte._typing import Floats, Indices, Mask

# A column with a smaller share of new variance is collinear up to rounding.
_COLLINEAR = 1e-12
# Subtracting squared lengths leaves up to this share of a column that lies in the span.
NOTHING_NEW = 1e-10
# A column with less than this share of its pooled variance new is nearly empty in the arm, or
# nearly collinear. It is admitted only if many rows carry that part, as for a year's square.
_BARELY_NEW = 0.01
# Fewer rows than this cannot give a coefficient that is close to normal.
WIDELY_CARRIED = 10.0
# So many columns share a pass over the basis, and are then made orthonormal by their Gram matrix.
_PANEL = 64
# That multiplies rounding errors. A column for which it would by more than this waits for the next.
_MOST_GROWTH = 10.0
# A projection that leaves less than this share of a squared length is repeated ("twice is enough").
_CANCELLED = 0.5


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
        return project_out(self.basis, np.array(vectors))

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
        room = int(min(len(positions), limit - len(self)))
        if room <= 0:
            return self
        basis, size = np.empty((len(self) + room, self.basis.shape[1])), len(self)
        basis[:size], admitted = self.basis, [self.positions]
        for first in range(0, len(positions), _PANEL):
            if size == len(basis):
                break
            panel = positions[first : first + _PANEL]
            block = self.columns.take(panel)
            lengths, older = sum_of_squares(block), 0
            while len(panel) and size < len(basis):
                _take_out(basis[:size], block, known=older)
                units, new = _leading_units(block[: len(basis) - size])
                fit = new > _COLLINEAR * lengths[: len(new)]
                if not insist:
                    fit &= self._suffice(units, new, share)
                count = len(fit) if fit.all() else int(fit.argmin())
                basis[size : size + count], older, size = units[:count], size, size + count
                admitted.append(panel[:count])
                rest = slice(count + (count < len(fit)), None)
                panel, block, lengths = panel[rest], block[rest], lengths[rest]
        return Span(self.rows, self.columns, np.concatenate(admitted), basis[:size])

    def _suffice(self, units: Floats, new: Floats, share: float) -> Mask:
        """Whether these unit directions, with the squared lengths ``new``, are worth fitting."""
        inverse_weight = self.columns.row_weight**-2
        variance = new * np.einsum("ji,ji,i->j", units, units, inverse_weight) / units.shape[1]
        enough = variance > _BARELY_NEW
        if not enough.all():
            enough[~enough] = self.rows.carriers(units[~enough]) > WIDELY_CARRIED
        return (variance > share) & enough


@dataclass(frozen=True)
class Stacked:
    """Each stratum's own span, as one over all their rows."""

    rows: Stratum
    spans: Sequence[Span]

    @cached_property
    def columns(self) -> Columns:
        row_weight = np.concatenate([span.columns.row_weight for span in self.spans])
        return replace(self.rows.columns, row_weight=row_weight)

    def __len__(self) -> int:
        return sum(map(len, self.spans))

    def remainder(self, vectors: Floats) -> Floats:
        """What the spans leave of each of (k, n) vectors."""
        left, ends = vectors.copy(), np.cumsum([span.basis.shape[1] for span in self.spans])
        for span, own in zip(self.spans, np.hsplit(left, ends[:-1]), strict=True):
            project_out(span.basis, own)
        return left


def _take_out(basis: Floats, block: Floats, known: int) -> None:
    """Make ``block`` orthogonal to ``basis``, as it is to the first ``known`` vectors; in place."""
    if known == len(basis):
        return
    before = sum_of_squares(block)
    project_out(basis[known:], block)
    cancelled = sum_of_squares(block) < _CANCELLED * before
    if cancelled.any():
        block[cancelled] = project_out(basis, block[cancelled])


def _leading_units(block: Floats) -> tuple[Floats, Floats]:
    """Cholesky QR of as many leading vectors as it is accurate for, which is at least one.

    Return the unit vectors, and the squared length that each brought.
    """
    gram = inner(block, block)
    count = len(gram)
    while count and (cholesky := dpotrf(gram[:count, :count], lower=True))[1]:
        count = cholesky[1] - 1  # the vectors before the first that is dependent
    if not count:
        return block[:1], np.zeros(1)
    factor = cholesky[0]
    inverse = dtrtri(factor, lower=True)[0]
    accurate = inverse**2 @ gram.diagonal()[:count] <= _MOST_GROWTH
    count = count if accurate.all() else int(accurate.argmin())
    return combination(inverse[:count, :count], block[:count]), factor.diagonal()[:count] ** 2
