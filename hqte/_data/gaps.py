"""Gaps in covariates: each is filled with a typical value, and marked by an indicator column.

This is the missing-indicator method.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from hqte._data.messages import Note, count_rows, enumeration, listing
from hqte._data.sample import Sample
from hqte._matrix import Matrix, unwrap, wrap
from hqte._util.arrays import Floats, Indices, Mask
from hqte.exceptions import MissingValueWarning

# An arm lacks a gap if it has under this share of the rows that it would have at the common rate,
_LACKING = 0.1
# and chance leaves it so few less often than this.
_CHANCE = 1e-3
_MOST_NESTED = 3


@dataclass(frozen=True, eq=False)
class Gap:
    """The rows in which a variable was missing."""

    rows: Mask
    indicator: int | None  # the design column that marks them, unless an arm has no such rows


@dataclass(frozen=True, eq=False)
class Filling:
    """How each variable's gaps are filled. Those that are missing together share an indicator.

    A gap that an arm lacks gets none, for that arm could not be balanced on it. Nor may one value
    give it away, so its rows take the values of donors from their own arm (a hot deck).
    """

    missing: dict[str, Mask]
    columns: dict[str, Mask]  # the indicators
    places: dict[str, int]  # by variable, its indicator's among those
    donors: dict[str, Indices]  # by variable without an indicator, one for each row of its gap
    notes: list[Note]

    @classmethod
    def of(cls, missing: dict[str, Mask], arms: Mapping[str, Mask], responded: Mask) -> "Filling":
        """From the rows of each variable's gap, of each arm, and of the outcomes."""
        patterns: dict[bytes, list[str]] = {}
        for name, rows in missing.items():
            patterns.setdefault(np.packbits(rows).tobytes(), []).append(name)
        respondents = {name: rows & responded for name, rows in arms.items()}
        found = cls(missing, {}, {}, {}, [])
        marks = [missing[names[0]] for names in patterns.values()]
        for names, rows, inner in zip(patterns.values(), marks, _nested(marks), strict=True):
            # Beside the indicator of a gap within it, this one would mark the rest of its rows.
            parts = [rows, *(rows & ~marks[j] for j in inner)]
            if lacking := next(filter(None, (_arm_without(p, respondents) for p in parts)), None):
                found.donors.update(dict.fromkeys(names, _draw_donors(rows, arms.values())))
                found.notes.append(_unmarked(names, lacking))
            else:
                found.places.update(dict.fromkeys(names, len(found.columns)))
                found.columns[f"missing({names[0]})"] = rows
        return found

    def gaps(self, n_columns: int) -> dict[str, Gap]:
        """For a design that has so many columns of its own."""
        places = {name: n_columns + place for name, place in self.places.items()}
        return {name: Gap(rows, places.get(name)) for name, rows in self.missing.items()}

    def with_donated(self, frame: pd.DataFrame, kept: Indices) -> pd.DataFrame:
        """The user's frame with the donors' values."""
        columns = {}
        for name, donors in self.donors.items():
            source = np.arange(len(frame))
            source[kept[self.missing[name]]] = kept[donors]
            columns[name] = frame[name].array[source]
        return frame.assign(**columns) if columns else frame

    def filled_matrix(self, exog: Matrix, names: Sequence[str]) -> Matrix:
        """A copy with a donor's value or the column's mean in place of each NaN."""
        stored: Any = unwrap(exog).copy()
        for name, donors in self.donors.items():
            j = names.index(name)
            stored[np.flatnonzero(self.missing[name]), j] = exog.take(np.r_[j])[0, donors]
        if not sparse.issparse(stored):
            fill_with_means(stored)
            return wrap(stored)
        gap = np.isnan(stored.data)
        columns = stored.indices[gap]
        stored.data[gap] = 0
        counts = exog.shape[0] - np.bincount(columns, minlength=len(names))
        stored.data[gap] = stored.sum(axis=0)[columns] / counts[columns]
        return wrap(stored)

    def appended_to(self, exog: Matrix) -> Matrix:
        """The design with these columns, held as it was."""
        if not self.columns:
            return exog
        stored = unwrap(exog)
        columns = np.column_stack(list(self.columns.values()))
        if sparse.issparse(stored):
            return wrap(sparse.hstack([stored, sparse.csr_array(columns)]))
        return wrap(np.hstack([stored, columns]))


def _nested(gaps: list[Mask]) -> list[Indices]:
    """For each gap, the few largest of the smaller ones that lie mostly within it."""
    if not gaps:
        return []
    marks = sparse.csr_array(np.array(gaps), dtype=np.int32)
    shared = (marks @ marks.T).toarray()
    sizes = shared.diagonal()
    shared = shared * ((2 * shared > sizes) & (sizes < sizes[:, None]))
    return [np.argsort(-own)[: min(np.count_nonzero(own), _MOST_NESTED)] for own in shared]


def _arm_without(gap: Mask, respondents: Mapping[str, Mask]) -> str | None:
    """An arm that has next to no outcomes in these rows. It could not be balanced on them."""
    for name, members in respondents.items():
        own = gap[members]
        is_short = own.mean() < _LACKING * gap.mean()
        if is_short and stats.binom.cdf(own.sum(), len(own), gap.mean()) < _CHANCE:
            return name
    return None


def _draw_donors(gap: Mask, arms: Iterable[Mask]) -> Indices:
    rng = np.random.default_rng(0)
    donors = np.zeros(len(gap), np.intp)
    for members in arms:
        known = np.flatnonzero(members & ~gap if (members & ~gap).any() else ~gap)
        donors[members & gap] = np.resize(rng.permutation(known), int(np.sum(members & gap)))
    return donors[gap]


def _unmarked(names: list[str], arm: str) -> Note:
    return Note(
        MissingValueWarning,
        f"The {arm} arm has hardly any outcomes in rows like those that lack {listing(names)}, so "
        "those gaps take random recorded values, without an indicator. Leave that out of the "
        "covariates if the treatment may have caused them.",
    )


def typical_row(known: pd.Series) -> int:
    """One with the number nearest to the mean, or else with the commonest label."""
    if known.dtype.kind in "ifmM":
        return int((known - known.mean()).abs().argmin())
    codes = pd.factorize(known.astype(str), sort=True)[0]
    return int(np.argmax(codes == np.bincount(codes).argmax()))


def filled_column(known: pd.Series, gap: Mask) -> pd.Series:
    """A raw variable from its known values. The gaps take one of those, which any term accepts."""
    positions = np.where(gap, typical_row(known), np.cumsum(~gap) - 1)
    return known.iloc[positions].reset_index(drop=True)


@np.errstate(invalid="ignore")  # infinities get their own error
def fill_with_means(block: Floats) -> None:
    """Put each column's mean in place of its NaNs."""
    for j in np.flatnonzero(np.isnan(block).any(axis=0)):
        gap = np.isnan(block[:, j])
        block[gap, j] = block[~gap, j].mean(dtype=np.float64)


def describe_gaps(sample: Sample, gaps: Mapping[str, Gap], endog_name: str) -> Iterator[str]:
    """For the summary: what was filled and who is missing, and the assumption that goes with it."""

    def by_arm(rows: Mask) -> str:
        counts = np.bincount(sample.arm[rows], minlength=sample.n_arms)
        sizes = np.bincount(sample.arm)
        arms = zip(counts, sizes, sample.arm_names, strict=True)
        shares = ", ".join(f"{count:,} of {size:,} {name}" for count, size, name in arms)
        return f"{count_rows(int(counts.sum()))} ({shares})"

    if gaps:
        counts = Counter({name: int(gap.rows.sum()) for name, gap in gaps.items()})
        counted = enumeration(f"{name!r} ({count:,})" for name, count in counts.most_common())
        rows = np.any([gap.rows for gap in gaps.values()], axis=0)
        yield (
            f"Missing covariates were filled in {by_arm(rows)}: {counted}. Filling cannot remove "
            "confounding by the values that are missing."
        )
    if not sample.responded.all():
        given = "arm" if sample.instrument is None else "instrument, arm"
        yield (
            f"The outcome {endog_name!r} is missing in {by_arm(~sample.responded)}. They stay in "
            f"the population, and are assumed to be missing at random given {given} and covariates."
        )
