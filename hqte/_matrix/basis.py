"""A few long vectors, as the rows of (k, n) arrays: products, projection and orthonormal bases."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hqte._matrix.kernels import dot_products
from hqte._util.arrays import Floats, Mask, ratio, sum_of_squares
from hqte._util.parallel import in_pieces, is_one_piece, sum_of_pieces

# Selection starts with up to 64 columns, and seldom ends with more than this many times as many.
_GROWTH = 8
# For so few vectors BLAS is slow, and numpy keeps other threads waiting.
_FEW_VECTORS = 4
# A vector with a smaller share of new variance is collinear up to rounding.
_COLLINEAR = 1e-12
# The same, as far as a Gram matrix can tell.
GRAM_COLLINEAR = 1e-9
# A pass multiplies rounding errors. Up to the first factor it leaves twelve digits. A vector for
# which it would exceed the second waits for the next call.
_HARMLESS = 1e3
_REPARABLE = 1e6
# A triangular matrix multiplies in bands of this many rows, which skip most of its zeros.
_BAND = 64


def inner(vectors: Floats, basis: Floats) -> Floats:
    """``vectors @ basis.T``, for vectors of shape (n,) or (k, n)."""
    s, n = basis.shape
    if is_one_piece(n, s):
        return vectors @ basis.T
    if vectors.size > _FEW_VECTORS * n or not basis.flags.c_contiguous:
        return sum_of_pieces(lambda part: vectors[..., part] @ basis[:, part].T, n, s)
    few = np.array(vectors, order="C", ndmin=2)

    def of_piece(part: slice) -> Floats:
        dots = np.empty((len(few), s))
        dot_products(few, basis, part.start, part.stop, dots)
        return dots.reshape(*vectors.shape[:-1], s)

    return sum_of_pieces(of_piece, n, s)


def combination(coef: Floats, basis: Floats, out: Floats | None = None) -> Floats:
    """``coef @ basis``, for coefficients of shape (s,) or (k, s)."""
    s, n = basis.shape
    if is_one_piece(n, s):
        return np.dot(coef, basis, out=out)
    product = np.empty((*coef.shape[:-1], n)) if out is None else out
    in_pieces(lambda part: np.matmul(coef, basis[:, part], out=product[..., part]), n, s)
    return product


def project_out(basis: Floats, vectors: Floats) -> Floats:
    """Leave of ``vectors`` what the orthonormal rows of ``basis`` do not explain, in place."""
    s, n = basis.shape
    if is_one_piece(n, breadth := max(s, vectors.size // n)):
        vectors -= vectors @ basis.T @ basis
        return vectors
    coef = inner(vectors, basis)

    def subtract(part: slice) -> None:
        vectors[..., part] -= coef @ basis[:, part]

    in_pieces(subtract, n, breadth)
    return vectors


@dataclass(frozen=True, eq=False)
class Basis:
    """The orthonormal rows of the (k, n) ``vectors``."""

    vectors: Floats
    # A longer array that starts with ``vectors``, for the first basis that builds on this one.
    spare: list[Floats] = field(default_factory=list, repr=False)

    def __len__(self) -> int:
        return len(self.vectors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, (self.vectors,)

    @cached_property
    def leverage(self) -> Floats:
        """Each row's sum of squares."""
        return sum_of_squares(self.vectors.T)

    def coordinates(self, vectors: Floats) -> Floats:
        """The products with (n,) or (k, n) vectors; (s,) or (k, s)."""
        return inner(vectors, self.vectors)

    def combination(self, coordinates: Floats, out: Floats | None = None) -> Floats:
        """The vectors that have these coordinates."""
        return combination(coordinates, self.vectors, out)

    def projection(self, vectors: Floats) -> Floats:
        """The part of each vector that lies in the span."""
        return self.combination(self.coordinates(vectors))

    def project_out(self, vectors: Floats) -> Floats:
        """Leave the other part, in place."""
        return project_out(self.vectors, vectors) if len(self.vectors) else vectors

    def room_for(self, count: int, most: int) -> Floats:
        """An array that starts with ``vectors``, and has at least ``count`` rows to fill.

        A large one has room to grow toward ``most`` rows, which takes no memory until it is used.
        """
        k, n = self.vectors.shape
        try:
            if len(array := self.spare.pop()) >= k + count:
                return array
        except IndexError:  # asking first would let two threads both see it
            pass
        array = np.empty(
            (k + count if is_one_piece(n, k + count) else min(_GROWTH * (k + count), most), n)
        )
        array[:k] = self.vectors
        return array


def whitening(gram: Floats) -> Floats:
    """The matrix that turns regressors with this Gram matrix into an orthonormal basis."""
    scaling = ratio(np.ones(len(gram)), np.sqrt(gram.diagonal()))
    values, vectors = np.linalg.eigh(gram * np.outer(scaling, scaling))
    kept = values > GRAM_COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scaling


def orthonormal_mix(values: Floats, weights: Floats | float = 1.0) -> Floats:
    """``M`` with ``M V diag(weights) V' M' = I``, for (k, n) values V of similar lengths.

    It is slower than `whitening`, whose Gram matrix would lose the cube of a year.
    """
    triangle = np.linalg.qr((values * np.sqrt(weights)).T, mode="r")
    _, lengths, vectors = np.linalg.svd(triangle, full_matrices=False)
    kept = lengths**2 > _COLLINEAR * lengths.max(initial=0.0) ** 2
    return vectors[kept] / lengths[kept, None]


def orthonormalise(block: Floats, basis: Basis, lengths: Floats) -> tuple[Mask, Floats]:
    """Turn leading rows of ``block``, of these squared lengths, into further vectors for ``basis``.

    Return which rows are not in its span. The first of those, and as many more as can be done
    accurately, become the block's first rows; also return the squared length that each brought.
    This is block Gram-Schmidt by Cholesky's factor, repeated where once loses digits.
    """
    gram = inner(basis.project_out(block), block)
    alive = gram.diagonal() > _COLLINEAR * lengths
    if not alive.all():
        block[: alive.sum()] = block[alive]
        gram = gram[np.ix_(alive, alive)]
        lengths = lengths[alive]
    new, growth = _cholesky_qr(block, gram, lengths)
    if growth > _HARMLESS:
        block = basis.project_out(block[: len(new)])
        again = _cholesky_qr(block, inner(block, block), np.ones(len(new)))[0]
        new = new[: len(again)] * again
    return alive, new


def _cholesky_qr(block: Floats, gram: Floats, lengths: Floats) -> tuple[Floats, float]:
    """Return the new squared lengths of the rows that it has turned, and the errors' growth."""
    count = len(gram)
    while count and (cholesky := dpotrf(gram[:count, :count], lower=True))[1]:
        count = cholesky[1] - 1  # the vectors before the first that is dependent
    if not count:
        return np.empty(0), 1.0
    inverse = dtrtri(cholesky[0], lower=True)[0]
    growth = inverse**2 @ lengths[:count]
    if not (reparable := growth[1:] <= _REPARABLE).all():
        count = 1 + int(reparable.argmin())

    def multiply(part: slice) -> None:
        for stop in range(count, 0, -_BAND):  # from the last, since each reads those before it
            band = slice(max(stop - _BAND, 0), stop)
            block[band, part] = inverse[band, :stop] @ block[:stop, part]

    in_pieces(multiply, block.shape[1], count)
    return cholesky[0].diagonal()[:count] ** 2, float(growth[:count].max())
