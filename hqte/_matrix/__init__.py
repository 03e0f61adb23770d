"""The one way to the covariates. No operation copies or widens a whole large matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse, vstack

from hqte._matrix.basis import (
    GRAM_COLLINEAR,
    Basis,
    combination,
    inner,
    orthonormalise,
    project_out,
    whitening,
)
from hqte._matrix.dense import Dense
from hqte._matrix.protocol import Joined, Matrix
from hqte._matrix.sparse import Sparse
from hqte._util.arrays import read_only

__all__ = [
    "GRAM_COLLINEAR",
    "Basis",
    "Dense",
    "Joined",
    "Matrix",
    "Sparse",
    "combination",
    "inner",
    "locked",
    "orthonormalise",
    "project_out",
    "stacked",
    "unwrap",
    "whitening",
    "wrap",
]


def wrap(stored: Any) -> Matrix:
    """A sparse array is copied; a dense one is used as it is."""
    return Sparse.of(stored) if issparse(stored) else Dense(stored)


def unwrap(matrix: Matrix) -> Any:
    """The entries as they are held: sparse, or dense in their own type."""
    return matrix.stored() if isinstance(matrix, Dense | Sparse) else matrix.to_array()


def stacked(top: Matrix, bottom: Matrix) -> Matrix:
    """A copy of the rows of both."""
    parts = [unwrap(top), unwrap(bottom)]
    return Sparse.of(vstack(parts)) if any(map(issparse, parts)) else Dense(np.vstack(parts))


def locked(matrix: Matrix) -> Matrix:
    """The same matrix, which `unwrap` does not let anyone write to."""
    if not isinstance(matrix, Dense) or not matrix.source.flags.writeable:
        return matrix
    return replace(matrix, source=read_only(matrix.source))
