"""An orthonormal basis for chosen columns, which admits only those that bring something new."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hqte._matrix import Basis, orthonormalise
from hqte._nuisance.outcome.standard import RowSet
from hqte._solvers import Columns
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, sum_of_squares

# Subtracting squared lengths leaves up to this share of a column that lies in the span.
NOTHING_NEW = 1e-10
# A column with less than this share of its pooled variance new is nearly empty in the arm, or
# nearly collinear. It is admitted only if many rows carry that part, as for a year's square.
_BARELY_NEW = 0.01
# With less than this share in the arm at all, those rows carry only rounding.
_EMPTY = 1e-8
# Fewer rows than this cannot give a coefficient that is close to normal.
WIDELY_CARRIED = 10.0
# Reading and projecting this many columns together costs little more than one.
_NARROWEST = 8
# A projection that leaves this share of a squared length has lost under a digit.
_MOSTLY_NEW = 0.1


class Found(NamedTuple):
    """Columns that a search has chosen in turn."""

    positions: Indices
    remainders: list[Floats]  # what the span, and the columns before it, leave of each
    norms: Floats  # their own squared lengths


@dataclass(frozen=True)
class Span:
    """Some columns and their Gram-Schmidt vectors."""

    rows: RowSet
    columns: Columns  # those of ``rows``, with further row weights
    positions: Indices
    basis: Basis

    @classmethod
    def empty(cls, rows: RowSet, columns: Columns) -> "Span":
        return cls(rows, columns, NO_INDICES, Basis(np.empty((0, columns.shape[0]))))

    @classmethod
    def of_constant(cls, rows: RowSet, columns: Columns) -> "Span":
        """The constant, which has no position: the design need not have one."""
        constant = columns.row_weight / np.linalg.norm(columns.row_weight)
        return cls(rows, columns, NO_INDICES, Basis(constant[None]))

    def __len__(self) -> int:
        return len(self.basis)

    def remainder(self, vectors: Floats) -> Floats:
        """What the span leaves of each vector."""
        return self.project_out(np.array(vectors))

    def project_out(self, vectors: Floats) -> Floats:
        """The same, in place."""
        return self.basis.project_out(vectors)

    def lacking(self, positions: Indices) -> Indices:
        """Those that it does not hold, each once."""
        held = set(self.positions.tolist())
        return np.array([j for j in dict.fromkeys(positions.tolist()) if j not in held], np.intp)

    def extended(
        self,
        positions: Indices,
        *,
        limit: float = np.inf,
        share: float = 0.0,
        insist: bool = False,
    ) -> "Span":
        """Add columns in turn, up to ``limit`` in all, if ``share`` of their variance is new.

        With ``insist``, only a collinear column is left out.
        """
        positions = self.lacking(positions) if len(positions) else positions
        width = int(min(len(positions), limit - len(self)))
        if width <= 0:
            return self
        vectors = self.basis.room_for(width, 1 + self.columns.shape[1])
        size = len(self.basis.vectors)
        admitted = [self.positions]
        full = size + width
        while len(positions) and size < full:
            panel = positions[: min(width, full - size)]
            block = self.columns.take(panel, out=vectors[size : size + len(panel)])
            lengths = sum_of_squares(block)
            alive, new = orthonormalise(block, Basis(vectors[:size]), lengths)
            units = block[: len(new)]
            fit = np.ones(len(new), bool)
            if not insist:
                fit = self._suffice(units, new, share, panel[alive][: len(new)])
            count = len(fit) if fit.all() else int(fit.argmin())
            admitted.append(panel[alive][:count])
            waiting = panel[alive][count + (count < len(fit)) :]
            positions = np.concatenate([waiting, positions[len(panel) :]])
            # The columns after one that fails are read again, so failures narrow the panel.
            size = size + count
            width = max(2 * count, _NARROWEST)
        basis = Basis(vectors[:size], [vectors])
        return Span(self.rows, self.columns, np.concatenate(admitted), basis)

    def admitting(self, found: Found, limit: float) -> "Span":
        """`extended`, which takes over the search's vectors if they are accurate and all enter."""
        size = len(self.basis.vectors)
        count = len(found.positions)
        new = np.array([vector @ vector for vector in found.remainders])
        is_accurate = (new > _MOSTLY_NEW * found.norms).all()
        if not (count and is_accurate and len(self) + count <= limit and self._is_ample(new, 0.0)):
            return self.extended(found.positions, limit=limit)
        vectors = self.basis.room_for(count, 1 + self.columns.shape[1])
        for k, vector in enumerate(found.remainders):
            np.divide(vector, np.sqrt(new[k]), out=vectors[size + k])
        basis = Basis(vectors[: size + count], [vectors])
        return replace(self, positions=np.append(self.positions, found.positions), basis=basis)

    def _is_ample(self, new: Floats, share: float) -> bool:
        """Whether directions of these squared lengths suffice, whichever rows carry them."""
        weight = self.columns.row_weight
        return bool((new > max(share, _BARELY_NEW) * len(weight) * weight.max() ** 2).all())

    def _suffice(self, units: Floats, new: Floats, share: float, positions: Indices) -> Mask:
        """Whether these unit directions, with the squared lengths ``new``, are worth fitting."""
        if self._is_ample(new, share):
            return np.ones(len(new), bool)
        inverse_weight = self.columns.row_weight**-2
        variance = new * np.einsum("ji,ji,i->j", units, units, inverse_weight) / units.shape[1]
        enough = variance > _BARELY_NEW
        if not enough.all():
            own = self.rows.columns.take(positions[~enough]) / self.rows.root
            is_wide = self.rows.carriers(units[~enough]) > WIDELY_CARRIED
            enough[~enough] = is_wide & (own.var(axis=1) > _EMPTY)
        return (variance > share) & enough


@dataclass(frozen=True)
class Stacked:
    """Each arm's own span, as one over all their rows."""

    rows: RowSet
    spans: Sequence[Span]

    @cached_property
    def columns(self) -> Columns:
        row_weight = np.concatenate([span.columns.row_weight for span in self.spans])
        return replace(self.rows.columns, row_weight=row_weight)

    def __len__(self) -> int:
        return sum(map(len, self.spans))

    def project_out(self, vectors: Floats) -> Floats:
        """Leave of (k, n) vectors what the spans do not explain, in place."""
        first = 0
        for span in self.spans:
            stop = first + span.columns.shape[0]
            span.project_out(vectors[:, first:stop])
            first = stop
        return vectors
