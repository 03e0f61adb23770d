"""The rows as every estimator sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqte._matrix import Matrix
from hqte._typing import Floats, Indices, Mask

ARM_NAMES = ("control", "treated")


@dataclass(frozen=True, eq=False)
class Sample:
    """Both arms' rows, already validated. The arrays are read, never written."""

    endog: Floats
    exog: Matrix
    treated: Mask
    column_names: tuple[str, ...]
    given_weights: Floats | None = None  # sampling weights: positive, of any scale
    clusters: Indices | None = None  # codes 0, 1, ...; a cluster may span both arms
    drawn_from: tuple[int, int] | None = None  # in a resample: the arms' sizes in the data

    @cached_property
    def weights(self) -> Floats:
        """The sampling weights, which average one; all ones if there are none."""
        return self.weights_among(slice(None))

    def weights_among(self, rows: Indices | Mask | slice) -> Floats:
        """The sampling weights of some rows, which average one among those."""
        if self.given_weights is None:
            return np.ones(len(self.endog[rows]))
        relative = self.given_weights[rows] / self.given_weights[rows].max()  # cannot overflow
        return relative / relative.mean()

    def rows_of(self, arm: int) -> Indices:
        """The positions of one arm's rows."""
        return np.flatnonzero(self.treated == bool(arm))

    @property
    def arm_sizes(self) -> tuple[int, int]:
        """The sizes that decide which rules apply, so that a resample follows those of its data."""
        n_treated = int(self.treated.sum())
        return self.drawn_from or (len(self.treated) - n_treated, n_treated)
