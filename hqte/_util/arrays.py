"""Arrays: their types, small tools, and the refusal of those that cannot fit in memory."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import psutil
from numpy.typing import NDArray
from scipy import linalg
from scipy.linalg.lapack import dposv

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Array = TypeVar("Array", bound=np.ndarray)

NO_INDICES: Indices = np.empty(0, np.intp)

# Between these, a norm's square neither overflows nor loses digits.
_SAFE_NORMS = (1e-140, 1e140)
# A smaller pivot, relative to the diagonal, may hide a singular matrix from Cholesky's method.
_LEAST_PIVOT = 1e-8


@dataclass(frozen=True, eq=False)
class Outer:
    """``np.outer(left, right)``, which takes no room until it is asked for as an array."""

    left: Floats
    right: Floats

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.outer(self.left, self.right)

    def mean(self, axis: int) -> Floats:
        return self.left * self.right.mean() if axis else self.right * self.left.mean()


def read_only(array: Array) -> Array:
    """A view that cannot be written; the array's own flags stay as they are."""
    view = array.view()
    view.flags.writeable = False
    return view


def sum_of_squares(rows: Floats) -> Floats:
    """Each row's squared norm, without a temporary of the rows' size."""
    return np.einsum("ij,ij->i", rows, rows)


def norms(rows: Floats) -> Floats:
    """The Euclidean norms along the last axis, in any units."""
    found = np.sqrt(np.einsum("...j,...j->...", rows, rows))
    for index in map(tuple, np.argwhere((found < _SAFE_NORMS[0]) | (found > _SAFE_NORMS[1]))):
        found[index] = linalg.norm(rows[index], check_finite=False)  # slower, as it rescales
    return found


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """A quotient that is zero where there is nothing to divide by."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def group_sums(codes: Indices, values: Floats, n_groups: int = 0) -> Floats:
    """The sums of (k, n) values within codes 0, 1, ...; (k, groups)."""
    return np.array([np.bincount(codes, row, n_groups) for row in values], dtype=float)


def median(values: Floats) -> float:
    """That of a vector without NaNs, at a fraction of the overhead of ``np.median``."""
    if not len(values):
        return np.nan
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def solve_normal_equations(gram: Floats, products: Floats) -> Floats:
    """The coefficients of least squares; the shortest ones, if regressors are collinear."""
    factor, coef, failed = dposv(gram, products)
    if failed or factor.diagonal().min() ** 2 <= _LEAST_PIVOT * gram.diagonal().max():
        coef = np.linalg.lstsq(gram, products, rcond=None)[0]
    return coef


def without(vector: Floats, others: Floats) -> Floats:
    """The residual of least squares on a few (k, n) vectors."""
    return vector - np.linalg.lstsq(others.T, vector, rcond=None)[0] @ others


def loading_variance(tau: Floats, loading: Floats) -> Floats:
    """The variance that (T, n) loadings give to the rank scores of independent rows."""
    return tau * (1 - tau) * sum_of_squares(loading)


def effective_size(weights: Floats) -> float:
    """The number of equal weights that would be as precise as these (Kish)."""
    return float(np.abs(weights).sum() ** 2 / (weights @ weights or 1.0))


# Less is never refused, so that small fits do not pay for asking the system.
_SURELY_FITS = 2**27


class TooLargeError(MemoryError, ValueError):
    """Caught both as a failed allocation and as a request that is refused."""


def require_memory(needed: float, work: str, way_out: str) -> None:
    """Raise unless this process can have so many more bytes."""
    if needed > _SURELY_FITS and needed > (free := free_bytes()):
        raise TooLargeError(
            f"{work} would not fit in memory: it needs about {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:,.1f} GB are free. {way_out}"
        )


def free_bytes() -> float:
    """The machine's free memory and swap space, or what ``ulimit -v`` leaves if less."""
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    process = psutil.Process()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        return min(free, max(limit - process.memory_info().vms, 0))
    return free
