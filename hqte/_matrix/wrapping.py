"""From the arrays that users and saved files hold to a `Matrix`, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hqte._matrix.dense import Dense
from hqte._matrix.narrow import Narrow
from hqte._matrix.protocol import Matrix
from hqte._matrix.sparse import Sparse


def wrap(stored: Any) -> Matrix:
    """A sparse array is copied; a dense one is used as it is."""
    if sparse.issparse(stored):
        return Sparse.of(stored)
    return Dense(stored) if stored.dtype == np.float64 else Narrow(stored)


def unwrap(matrix: Matrix) -> Any:
    """The entries as they are held: sparse, or dense in their own type."""
    return matrix.stored() if isinstance(matrix, Narrow | Sparse) else matrix.to_array()


def locked(matrix: Matrix) -> Matrix:
    """The same matrix, which `unwrap` does not let anyone write to."""
    if not isinstance(matrix, Dense | Narrow):
        return matrix
    source = matrix.source.view()
    source.flags.writeable = False
    return replace(matrix, source=source)
