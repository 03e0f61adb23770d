"""The rows as every estimator sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hqte._matrix import Matrix
from hqte._util.arrays import Floats, Indices, Mask, group_sums, read_only

ARM_NAMES = ("control", "treated")
# The optional fields of a sample that the user fills, each with a value per row.
ROLES = ("event", "lower", "upper", "instrument")


def name_arms(labels: Sequence[str]) -> tuple[str, ...]:
    """What messages call the arms, as in "the treated arm" or, of several, "the 'aide' arm"."""
    return ARM_NAMES if len(labels) == 2 else ("control", *map(repr, labels[1:]))


@dataclass(frozen=True)
class Names:
    """What the user calls the parts of a sample other than its columns."""

    endog: str
    treatment: str
    roles: Mapping[str, str]  # of those `ROLES` that are in use


class Categories(NamedTuple):
    """A factor that is coded by dummies, which follow an intercept in column 0."""

    variable: str
    is_column: bool  # whether the data have a column of that name, with these labels
    start: int  # of the dummies
    labels: tuple[str, ...]  # as messages quote them: the reference, then each dummy's


@dataclass(frozen=True, eq=False)
class Assignment:
    """A declared randomisation: of the instrument if there is one, and else of the arms."""

    blocks: Indices  # codes 0, 1, ...; all zero if there are no blocks
    propensities: Floats | None = None  # (K, n), if they were given

    @cached_property
    def has_fixed_counts(self) -> bool:
        """Whether the arms' numbers are fixed in each block; any given must be even there."""
        if self.propensities is None:
            return True
        first = np.unique(self.blocks, return_index=True)[1]
        is_even = np.allclose(self.propensities, self.propensities[:, first[self.blocks]])
        return is_even and bool(self.blocks.any())

    @property
    def words(self) -> str:
        blocks = f" within {self.blocks.max() + 1:,} blocks" * bool(self.blocks.any())
        return f"randomised{blocks}" + " with known propensities" * (self.propensities is not None)

    @property
    def has_blocks(self) -> bool:
        return bool(self.blocks.any()) and self.has_fixed_counts

    def subset(self, rows: Indices) -> "Assignment":
        """That of some rows. The blocks are numbered anew."""
        given = None if self.propensities is None else self.propensities[:, rows]
        return Assignment(np.unique(self.blocks[rows], return_inverse=True)[1], given)


class Survey(Protocol):
    """The strata or the replicate weights of a survey."""

    @property
    def df(self) -> float: ...

    def scores(self, values: Floats, loading: Floats) -> Floats:
        """From (k, n) influence values and loadings, a (k, r) root of their sums' covariance."""


@dataclass(frozen=True, eq=False)
class Sample:
    """All arms' rows, already validated. The arrays are read, never written."""

    endog: Floats  # NaN in a row that did not respond
    exog: Matrix
    arm: Indices  # 0 to K - 1; 0 is the control arm
    column_names: tuple[str, ...]
    given_weights: Floats | None = None  # sampling weights: positive, of any scale
    clusters: Indices | None = None  # codes 0, 1, ...; a cluster may span several arms
    drawn_from: tuple[int, ...] | None = None  # in a resample: the arms' sizes in the data
    event: Mask | None = None  # False where the outcome is right-censored
    lower: Floats | None = None  # each row's floor, or -inf; ``endog == lower`` where it binds
    upper: Floats | None = None  # each row's ceiling, or inf; ``endog == upper`` where it binds
    instrument: Mask | None = None
    origin: Indices | None = None  # in a subset: the rows' positions in the whole
    categories: tuple[Categories, ...] = ()
    arm_labels: tuple[str, ...] = ("0", "1")  # the treatment's values, as text
    assignment: Assignment | None = None  # None if the treatment has to be modelled
    units: Indices | None = None  # rows or clusters, numbered alike for a model's several outcomes
    survey: Survey | None = None  # belongs to a fit, as clusters do; a subset has none

    def __post_init__(self) -> None:
        object.__setattr__(self, "arm", np.asarray(self.arm, dtype=np.intp))

    @classmethod
    def outside(
        cls, exog: Matrix, column_names: tuple[str, ...], weights: Floats | None = None
    ) -> "Sample":
        """Rows that were not in the study, and so have neither an arm nor an outcome."""
        n_rows = exog.shape[0]
        return cls(np.full(n_rows, np.nan), exog, np.full(n_rows, -1), column_names, weights)

    @property
    def is_outside(self) -> bool:
        return bool(self.arm[0] < 0)

    @property
    def n_arms(self) -> int:
        return len(self.arm_labels)

    @property
    def arm_names(self) -> tuple[str, ...]:
        return name_arms(self.arm_labels)

    @cached_property
    def treated(self) -> Mask:
        """For what compares two arms by its nature, such as an instrument."""
        return read_only(self.arm > 0)

    @cached_property
    def responded(self) -> Mask:
        """The rows that have an outcome. The others count only in the population."""
        return ~np.isnan(self.endog)

    @property
    def assigned(self) -> Indices:
        """What an experiment randomises: the instrument if there is one, and else the arm."""
        return self.arm if self.instrument is None else self.instrument.astype(np.intp)

    @cached_property
    def assigned_units(self) -> Indices:
        """Each row's unit of randomisation: its cluster, if each has one arm and one block."""
        assert self.assignment is not None
        if self.clusters is not None:
            first = np.unique(self.clusters, return_index=True)[1][self.clusters]
            if all((own == own[first]).all() for own in (self.assigned, self.assignment.blocks)):
                return self.clusters
        return np.arange(len(self.arm))

    @property
    def is_complete_trial(self) -> bool:
        """Whether each arm's outcomes are those of a random part of all rows."""
        return self.assignment is not None and bool(self.responded.all())

    @property
    def everyone_complies(self) -> bool:
        """Whether the treatment is the instrument in every row."""
        return bool(np.all(self.instrument == self.treated))

    @property
    def has_independent_rows(self) -> bool:
        is_blocked = self.assignment is not None and self.assignment.has_blocks
        return self.clusters is None and self.survey is None and not is_blocked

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

    @property
    def roles(self) -> list[str]:
        """Those of the `ROLES` that are in use."""
        return [role for role in ROLES if getattr(self, role) is not None]

    def totals(self, values: Floats) -> Floats:
        """(k, n) values, summed within the units that are independent: clusters, or else rows."""
        if self.clusters is None:
            return values
        return group_sums(self.clusters, values)

    def rows_of(self, arm: int) -> Indices:
        """The positions of one arm's rows that have an outcome."""
        return np.flatnonzero((self.arm == arm) & self.responded)

    def subset(self, rows: Indices | Mask, weights: Floats | None = None) -> "Sample":
        """Some distinct rows, as a fold or a resample. The covariates are not copied.

        ``weights``, one for each of those rows, multiply their sampling weights: a resample
        passes how often each was drawn. Clusters are numbered anew, in their old order.
        """
        rows = np.arange(len(self.endog))[rows]
        if np.bincount(rows).max(initial=0) > 1:
            raise ValueError("A subset takes each row once; give repeats as weights.")
        if self.given_weights is not None:
            own = self.given_weights[rows]
            weights = own if weights is None else own * weights
        clusters = self.clusters
        if clusters is not None:
            clusters = np.unique(clusters[rows], return_inverse=True)[1]
        return replace(
            self,
            endog=self.endog[rows],
            exog=self.exog.rows(rows),
            arm=self.arm[rows],
            assignment=self.assignment and self.assignment.subset(rows),
            survey=None,
            origin=rows,
            units=None,
            given_weights=None if weights is None else np.asarray(weights, dtype=np.float64),
            clusters=clusters,
            **{role: getattr(self, role)[rows] for role in self.roles},
        )

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        """The sizes that decide which rules apply, so that a resample follows those of its data."""
        return self.drawn_from or tuple(len(self.rows_of(arm)) for arm in range(self.n_arms))
