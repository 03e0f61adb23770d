"""What estimators may ask of the covariates, however those are held."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hqte._util.arrays import Floats, Indices, Mask, require_memory


class Matrix(Protocol):
    """An n x p matrix that is read, never written. All results are float64."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def nbytes(self) -> int:
        """What these rows' entries take, as they are held."""

    @property
    def splits_cheaply(self) -> bool:
        """Whether passes over runs of its rows cost no more in all than one over the whole."""

    @property
    def is_float_array(self) -> bool:
        """Whether it is held as one array of float64, which `to_array` need not make."""

    def rows(self, index: Indices | Mask | slice) -> "Matrix":
        """Some rows, as a view."""

    def take(self, columns: Indices) -> Floats:
        """A copy of some columns, one per *row* of a C-ordered (m, n) array."""

    def to_array(self) -> Floats:
        """All entries, perhaps as a view. For a large matrix, ask only for a block of rows."""

    def cross(self, vectors: Floats) -> Floats:
        """``vectors @ matrix``, for vectors of shape (n,) or (k, n)."""

    def dot(self, coef: Floats) -> Floats:
        """``matrix @ coef``, for coefficients of shape (p,) or (p, k)."""

    def centred_sums(self, weights: Floats, centre: Floats, *, squared: bool) -> Floats:
        """``weights @ (matrix - centre)``, or the same sum of its squares."""

    def extremes(self) -> tuple[Floats, Floats]:
        """Each column's least and greatest value."""

    def moments(self, weights: Floats, centre: Floats, unit: Floats) -> Floats:
        """Weighted sums of ``|matrix - centre| / unit`` and of its squares; (2, p)."""


@dataclass(frozen=True, eq=False)
class Joined:
    """The `Matrix` ``[left, right]``, by which columns are added to a design without a copy."""

    left: Matrix
    right: Matrix

    is_float_array = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self._split + self.right.shape[1]

    @property
    def nbytes(self) -> int:
        return self.left.nbytes + self.right.nbytes

    @property
    def splits_cheaply(self) -> bool:
        return self.left.splits_cheaply

    def rows(self, index: Indices | Mask | slice) -> "Joined":
        return Joined(self.left.rows(index), self.right.rows(index))

    def take(self, columns: Indices) -> Floats:
        block = np.empty((len(columns), self.shape[0]))
        on_left = columns < self._split
        block[on_left] = self.left.take(columns[on_left])
        block[~on_left] = self.right.take(columns[~on_left] - self._split)
        return block

    def to_array(self) -> Floats:
        return np.hstack([self.left.to_array(), self.right.to_array()])

    def cross(self, vectors: Floats) -> Floats:
        return np.hstack([self.left.cross(vectors), self.right.cross(vectors)])

    def dot(self, coef: Floats) -> Floats:
        return self.left.dot(coef[: self._split]) + self.right.dot(coef[self._split :])

    def centred_sums(self, weights: Floats, centre: Floats, *, squared: bool) -> Floats:
        sums = [m.centred_sums(weights, centre[own], squared=squared) for m, own in self._sides]
        return np.hstack(sums)

    def extremes(self) -> tuple[Floats, Floats]:
        low, high = np.hstack([self.left.extremes(), self.right.extremes()])
        return low, high

    def moments(self, weights: Floats, centre: Floats, unit: Floats) -> Floats:
        return np.hstack([m.moments(weights, centre[own], unit[own]) for m, own in self._sides])

    @property
    def _split(self) -> int:
        return self.left.shape[1]

    @property
    def _sides(self) -> list[tuple[Matrix, slice]]:
        return [(self.left, slice(self._split)), (self.right, slice(self._split, None))]


def require_room_to_widen(shape: tuple[int, int]) -> None:
    """Whoever asks for all entries as floats goes on to make about one more copy of them."""
    require_memory(
        2 * 8 * shape[0] * shape[1],
        f"A dense float64 copy of {shape[0]:,} rows and {shape[1]:,} columns",
        "The default method, with learner='auto' or 'linear', needs no such copy.",
    )
