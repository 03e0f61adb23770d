"""A rule in the user's own variables: where those may be split, and which leaf a row reaches."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hqte._data.covariates import Covariates
from hqte._data.frames import as_floats, is_missing, is_numeric, normalize
from hqte._data.messages import label, listing
from hqte._data.profiles.features import levels_of
from hqte._estimands.rules.search import FEWEST_IN_LEAF, Path
from hqte._util.arrays import Floats, Indices, Mask

# A number is split between this many bins of equal size,
N_BINS = 32
# and under a budget twice as many, and also where either end holds these multiples of it.
_NEAR_BUDGET = np.array([0.5, 0.8, 0.9, 0.95, 0.99])


@dataclass(frozen=True)
class Condition:
    """That a number is at most ``cut``, or a factor among ``categories``; or the opposite."""

    variable: str
    holds: bool
    cut: float = np.nan
    categories: tuple[str, ...] = ()
    is_date: bool = False  # whether the cut counts days since 1970

    def __str__(self) -> str:
        if self.categories:
            listed = ", ".join(map(_quoted, self.categories))
            if len(self.categories) == 1:
                return f"{self.variable} {'==' if self.holds else '!='} {listed}"
            return f"{self.variable} {'in' if self.holds else 'not in'} ({listed})"
        cut = (
            pd.Timestamp(self.cut, unit="D").round("ms")
            if self.is_date
            else repr(self.cut).removesuffix(".0")
        )
        return f"{self.variable} {'<=' if self.holds else '>'} {cut}"

    def takes_gaps(self, fill: float | str | None) -> bool:
        if fill is None:
            return False
        return (
            fill in self.categories if isinstance(fill, str) else fill <= self.cut
        ) == self.holds

    def met_by(self, column: pd.Series, fill: float | str | None) -> Mask:
        """Unless it has a ``fill``, a gap meets neither a condition nor its opposite."""
        present = ~is_missing(column)
        met = np.full(len(column), self.takes_gaps(fill))
        if self.categories:
            met[present] = np.isin(_labels(column[present]), self.categories) == self.holds
        else:
            numbers = _numbers(column[present], self.variable, self.is_date)
            met[present] = (numbers <= self.cut) == self.holds
        return met


@dataclass(frozen=True)
class Leaf:
    conditions: tuple[Condition, ...]
    arm: int
    share: float = np.nan  # of the population


@dataclass(frozen=True)
class Tree:
    leaves: tuple[Leaf, ...]
    # How many rows each category has, in the factors that it splits.
    categories: dict[str, dict[str, int]]
    # What stood for a variable's gaps when it was learned: a number, or a category's label.
    fills: dict[str, float | str]
    partly_listed: tuple[str, ...] = ()  # the factors whose rare categories a file withholds
    is_withheld: bool = False  # whether numbers stand in for some of the names in its conditions

    def in_words(self, leaf: Leaf) -> str:
        texts = (
            f"({each} or missing)" if each.takes_gaps(self.fills.get(each.variable)) else str(each)
            for each in leaf.conditions
        )
        return " and ".join(texts) or "everyone"

    @property
    def variables(self) -> list[str]:
        used = (condition.variable for leaf in self.leaves for condition in leaf.conditions)
        return list(dict.fromkeys(used))

    def unlisted(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """By factor, any labels in these rows that it does not know."""
        found = {
            name: np.setdiff1d(_labels(frame[name][~is_missing(frame[name])]), list(known))
            for name, known in self.categories.items()
        }
        return {name: new for name, new in found.items() if len(new)}

    def arms(self, frame: pd.DataFrame) -> Indices:
        """Each row's arm; -1 where a variable on its way is missing."""
        if self.is_withheld:
            raise ValueError(
                "This rule depends on which cluster a row is in, and a file saved with "
                "remove_data=True does not name clusters. Load one that was saved with its data."
            )
        if absent := [name for name in self.variables if name not in frame.columns]:
            raise ValueError(f"data lacks {listing(absent)}, on which the rule depends.")
        for name, new in self.unlisted(frame).items():
            if name not in self.partly_listed:
                raise ValueError(
                    f"The column {name!r} has {listing(new)}, which the rule has not seen. Its "
                    f"categories are {listing(self.categories[name])}. Correct those rows, or "
                    "leave them out."
                )
        arms = np.full(len(frame), -1)
        for leaf in self.leaves:
            reached = np.ones(len(frame), bool)
            for condition in leaf.conditions:
                reached &= condition.met_by(
                    frame[condition.variable], self.fills.get(condition.variable)
                )
            arms[reached] = leaf.arm
        return arms


@dataclass(frozen=True, eq=False)
class Binned:
    """One variable in all rows. Its bins depend on no outcome, so all folds may share them."""

    name: str
    codes: np.ndarray  # a number's bin, or a factor's category, where 0 pools the rare ones
    gaps: Floats  # (bins - 1, 2): the values on either side of each of a number's splits
    # A factor's, with their counts: by code from 1, then the rare ones.
    categories: dict[str, int] = field(default_factory=dict)
    is_date: bool = False
    fill: float | str | None = None

    def ordered(self, rows: Indices, scores: Floats, shares: Floats) -> Indices:
        """The bin of each code. Categories are ranked by the (k, m) scores of some rows.

        The best split of a factor is one of those in this order (Breiman and others, 1984).
        """
        size = int(self.codes.max()) + 1
        if not self.categories:
            return np.arange(size)
        centred = scores - (scores @ shares)[:, None]
        mass = np.bincount(self.codes[rows], shares, size)
        sums = np.array([np.bincount(self.codes[rows], own * shares, size) for own in centred])
        means = sums / np.where(mass > 0, mass, 1)
        leading = np.linalg.eigh(sums @ means.T)[1][:, -1]
        ranks = np.argsort(np.argsort(leading @ means, kind="stable"))
        return ranks * min(size, N_BINS) // size

    def condition(self, goes_left: Mask, is_left: bool) -> Condition:
        """For a split that sends some codes left. Rare categories are never named."""
        if not self.categories:
            cut = _roundest(*self.gaps[goes_left.sum() - 1].tolist())
            return Condition(self.name, is_left, cut, is_date=self.is_date)
        has_rare = len(self.categories) >= len(goes_left)
        share = goes_left[1:].mean()
        names_left = not goes_left[0] if has_rare else is_left if share == 0.5 else share < 0.5
        named = np.flatnonzero(goes_left[1:] == names_left)
        categories = tuple(np.array(list(self.categories))[named].tolist())
        return Condition(self.name, bool(is_left == names_left), categories=categories)


def bin_variables(
    covariates: Covariates, names: Iterable[str], budget: float | None
) -> list[Binned]:
    """Those of the variables that can be split."""
    levels = np.arange(1, N_BINS) / N_BINS
    if budget is not None:
        levels = np.arange(1, 2 * N_BINS) / (2 * N_BINS)
        levels = np.r_[levels, budget * _NEAR_BUDGET, 1 - budget * _NEAR_BUDGET]
    found = []
    for name in names:
        column = covariates.filled(name)
        is_number = levels_of(covariates, name) is None
        binned = _binned_number(name, column, levels) if is_number else _binned_factor(name, column)
        if name in covariates.variables.gaps:
            filled = pd.Series([covariates.fill(name)])
            values = _numbers(filled, name, binned.is_date) if is_number else _labels(filled)
            binned = replace(binned, fill=values[0].item())
        found.append(binned)
    return [each for each in found if each.codes.min() < each.codes.max()]


def tree_of(
    leaves: Sequence[tuple[Path, int]], variables: Sequence[Binned], orders: Sequence[Indices]
) -> Tree:
    """The leaves of `best_tree`, whose bins were the ``orders`` of the variables' codes."""

    def conditions(path: Path) -> tuple[Condition, ...]:
        # A later cut in the same direction makes an earlier one idle.
        kept = {}
        for step, (j, last_bin, is_left) in enumerate(path):
            key = step if variables[j].categories else (j, is_left)
            kept[key] = variables[j].condition(orders[j] <= last_bin, is_left)
        return tuple(kept.values())

    splits = {j for path, _ in leaves for j, _, _ in path}
    used = [variables[j] for j in sorted(splits)]
    return Tree(
        tuple(Leaf(conditions(path), arm) for path, arm in leaves),
        categories={each.name: each.categories for each in used if each.categories},
        fills={each.name: each.fill for each in used if each.fill is not None},
    )


def _binned_number(name: str, column: pd.Series, levels: Floats) -> Binned:
    is_date = column.dtype.kind == "M"
    values = _numbers(column, name, is_date)
    order = np.argsort(values)
    ordered = values[order]
    # A run of ties that holds a level may be split off on either side.
    at_levels = ordered[(levels * len(values)).astype(np.intp)]
    first, stop = (np.searchsorted(ordered, at_levels, side) for side in ("left", "right"))
    starts = np.unique(np.r_[first, stop[stop - first > len(values) / len(levels)]])
    starts = starts[(starts > 0) & (starts < len(values))]
    codes = np.empty(len(values), np.uint8)
    codes[order] = np.repeat(np.arange(len(starts) + 1), np.diff(np.r_[0, starts, len(values)]))
    gaps = np.column_stack([ordered[starts - 1], ordered[starts]])
    return Binned(name, codes, gaps, is_date=is_date)


def _binned_factor(name: str, column: pd.Series) -> Binned:
    labels, codes, counts = np.unique(_labels(column), return_inverse=True, return_counts=True)
    common = counts >= FEWEST_IN_LEAF
    order = np.argsort(~common, kind="stable")
    categories = dict(zip(labels[order].tolist(), counts[order].tolist(), strict=True))
    return Binned(name, (np.cumsum(common) * common)[codes], np.empty((0, 2)), categories)


def _labels(column: pd.Series) -> np.ndarray:
    codes, values = pd.factorize(normalize(column))
    return np.array([label(value) for value in values], dtype=str)[codes]


def _quoted(category: str) -> str:
    return category if category in ("True", "False") or category.isdigit() else repr(category)


def _numbers(column: pd.Series, name: str, is_date: bool) -> Floats:
    """Dates and durations count in days."""
    if is_date:
        if is_numeric(column) and len(column):
            raise ValueError(f"The column {name!r} holds numbers, and the rule needs dates.")
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    return as_floats(column, f"The column {name!r}")


def _roundest(low: float, high: float) -> float:
    """The cut between two adjacent values that has the fewest digits."""
    if low.is_integer() and high == low + 1:
        return low
    cuts = (float(f"{low / 2 + high / 2:.{digits}g}") for digits in range(1, 18))
    return next((cut for cut in cuts if low < cut < high), low)
