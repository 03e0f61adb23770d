"""Standard units, in which constants have a meaning whatever the data's units are."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Matrix
from hqte._nuisance.records import Settings, Tuning
from hqte._nuisance.ties import MassPoint, mass_points, rounding_widths, typical_deviation
from hqte._solvers import Columns
from hqte._util.arrays import Floats, Indices, Mask, median, ratio, sum_of_squares

# A column whose spread is below this share of its size differs from a constant by rounding.
_CONSTANT_TOLERANCE = 1e-13
# A column is rare if it lives on at most this many rows of all arms, and this share of them.
_HANDFUL = 5.0
_RARE_SHARE = 0.03
# Where a few rows make the others' deviations less than this share of the standard one, those
# others give the column its units: else it would pass for a constant among them. Deviations
# that single precision would lose beside a one are no such bulk, but the zeros of a rare dummy.
_SWAMPED = 1e-3
_BLURRED_ZERO = 1e-7
# A column marks one cluster if that holds more than this share of its variance.
_ONE_CLUSTER = 0.6
# So few columns, with this many rows for each in every arm, are cheaper to fit than to choose.
_FEW_COLUMNS = 40
_ROWS_PER_COLUMN = 8
# A dummy is thin if its rarer value has under this share of the rows.
THIN = 0.05


@dataclass(frozen=True)
class Units:
    """The map from the data's units to standard ones: ``(value - centre) / scale``."""

    centre: Floats
    scale: Floats
    span: Floats  # each column's range, in standard units
    rare: Mask  # the columns that differ from their centre in only a handful of rows
    minority: Floats  # the share of the rows on which a dummy or a rare column lives; else NaN
    varies: Mask
    intercept: int | None
    y_centre: float = 0.0
    y_scale: float = 1.0

    def with_outcome(self, sample: Sample) -> "Units":
        """The same for the columns, with the units of this sample's outcome."""
        y = sample.endog[sample.responded]
        centre = 0.0 if self.intercept is None else median(y)
        return replace(self, y_centre=centre, y_scale=typical_deviation(y))

    def profile(self, z: Floats) -> Floats:
        """Carry a design vector along."""
        return (z - self.level(z) * self.centre) / self.scale

    def level(self, z: Floats) -> float:
        """How many intercepts ``z`` holds: one for a person, none for a contrast."""
        return 0.0 if self.intercept is None else z[self.intercept] / self.scale[self.intercept]

    def coefficients(self, standard: Floats) -> Floats:
        """Return (T, p) coefficients to the data's units."""
        coef = standard * (self.y_scale / self.scale)
        if self.intercept is not None:
            shift = self.y_centre - coef @ self.centre
            coef[:, self.intercept] += shift / self.scale[self.intercept]
        return coef


def measure_units(sample: Sample) -> Units:
    """Measure each column, and the outcome, over all arms."""
    exog = sample.exog
    n, p = exog.shape
    low, high = exog.extremes()
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high - low <= _CONSTANT_TOLERANCE * size
    intercept = next(map(int, (constant & (size > 0)).nonzero()[0]), None)
    share = sample.weights / n
    # Without an intercept, centring would add one.
    centre = np.zeros(p) if intercept is None else exog.cross(share)
    size[size == 0] = 1.0
    first, second = exog.moments(share, centre, size)
    scale = np.where(constant, size, size * np.sqrt(second))
    # For a centred dummy of m rows, n first^2 / (4 second) is m.
    rare = n * first**2 <= 4 * min(_HANDFUL, _RARE_SHARE * n) * second
    # A dummy with the share m of ones lies sqrt(1 / m - 1) standard deviations from its mean at
    # most, and 2 sqrt(m (1 - m)) on average. Neither changes if its zeros are blurred by rounding.
    ones = 1 / (1 + (np.maximum(high - centre, centre - low) / scale) ** 2)
    is_dummy = ~constant & np.isclose(first**2, 4 * ones * (1 - ones) * second, rtol=1e-3, atol=0)
    if intercept is None:  # uncentred, a dummy equals its square
        ones = first
        is_dummy = ~constant & np.isclose(first, second, rtol=1e-3, atol=0)
    minority = np.where(rare & ~constant, ratio(first**2, 4 * second), np.nan)
    minority[is_dummy] = ones[is_dummy]
    for j in np.flatnonzero(rare & ~constant) if intercept is not None else ():
        (column,) = exog.take(np.array([j]))
        bulk = median(np.abs(column - (middle := median(column))))
        if _BLURRED_ZERO < bulk < _SWAMPED * scale[j]:
            centre[j] = middle
            scale[j] = bulk
            minority[j] = np.nan
    span = np.where(constant, 1.0, (high - low) / scale)
    if intercept is not None:
        centre[intercept] = 0.0
        scale[intercept] = high[intercept]
    return Units(centre, scale, span, rare, minority, ~constant, intercept).with_outcome(sample)


def are_few(sample: Sample) -> bool:
    """Whether all columns are fitted, without selection. In an experiment none is a confounder."""
    if sample.assignment is not None:
        return False
    return sample.exog.shape[1] <= min(_FEW_COLUMNS, min(sample.arm_sizes) / _ROWS_PER_COLUMN)


def are_many(columns: Mask, sample: Sample) -> bool:
    """Whether fitting the marked columns would bias a quantile by as much as its standard error."""
    return bool(np.count_nonzero(columns) ** 2 > min(sample.arm_sizes))


def thin_columns(sample: Sample, units: Units, keep: Indices) -> Mask:
    """Dummies that are adjusted for together: many thin ones, and those within one cluster.

    Rare columns count as dummies, as the slopes of small groups must.
    A quantile for each small group would be biased, and one for a cluster would hide its error.
    """
    thin = np.zeros(len(units.scale), bool)
    if not are_few(sample) and are_many(units.minority < THIN, sample):
        thin = units.minority < THIN
    if sample.clusters is not None:
        mark = np.random.default_rng(0).normal(size=sample.clusters.max() + 1)[sample.clusters]
        count, first, second = sample.exog.cross(mark ** np.arange(3)[:, None])
        is_nested = np.isclose(first**2, count * second, rtol=1e-10, atol=0)
        thin |= is_nested & ~np.isnan(units.minority)
    if not are_many(thin[keep], sample):
        thin[keep] = False
    return thin


def carried_by(vectors: Floats) -> Floats:
    """The effective number of rows on which each vector lives."""
    squares = vectors * vectors
    fourth = np.einsum("...i,...i->...", squares, squares)
    return squares.sum(axis=-1) ** 2 / np.maximum(fourth, np.finfo(float).tiny)


@dataclass(frozen=True)
class RowSet:
    """Some rows in standard units. ``columns`` already carries ``root``."""

    columns: Columns
    root: Floats  # square roots of the sampling weights, which average one
    clusters: Indices | None

    @classmethod
    def of(
        cls, matrix: Matrix, chosen: Indices, weights: Floats, clusters: Indices | None
    ) -> "RowSet":
        """Some columns of any matrix, centred and over their ranges, with zeros for the others."""
        low, high = matrix.extremes()
        scale = np.full(len(low), np.inf)
        scale[chosen] = np.where(high > low, high - low, np.inf)[chosen]
        columns = Columns.standardised(matrix, matrix.cross(weights) / len(weights), scale)
        return cls(columns.weighted(np.sqrt(weights)), np.sqrt(weights), clusters)

    @cached_property
    def membership(self) -> sparse.csr_array | None:
        """The (clusters, rows) indicator matrix."""
        if self.clusters is None:
            return None
        codes = np.unique(self.clusters, return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def totals(self, values: Floats) -> Floats:
        """Sum (k, n) values within clusters, the units that are independent."""
        return values if self.membership is None else (self.membership @ values.T).T

    def design_effects(self, values: Floats) -> Floats:
        """By what factor, of at least one, clusters raise the variance of the k sums."""
        alone = sum_of_squares(values)
        together = sum_of_squares(self.totals(values))
        return np.maximum(together / np.maximum(alone, np.finfo(float).tiny), 1.0)

    def carriers(self, vectors: Floats) -> Floats:
        """The effective number of independent rows on which each of (k, n) vectors lives."""
        repeats = 1.0 if self.clusters is None else self.design_effects(vectors)
        return carried_by(vectors) / repeats

    def across_clusters(self, positions: Indices) -> Indices:
        """Drop the columns that mark one cluster: fitting them would hide its error."""
        if self.membership is None:
            return positions
        shares = self.totals(self.columns.take(positions) ** 2)
        return positions[shares.max(axis=1) <= _ONE_CLUSTER * shares.sum(axis=1)]


@dataclass(frozen=True)
class Arm(RowSet):
    """One arm's rows, outcome and options."""

    y: Floats
    has_intercept: bool
    tuning: Tuning
    maxiter: int | None

    @cached_property
    def rounding(self) -> Floats:
        """The half-width over which each tied outcome is spread."""
        return rounding_widths(self.y)

    @cached_property
    def mass_points(self) -> list[MassPoint]:
        return mass_points(self.y, self.root**2)


@dataclass(frozen=True)
class Standardised:
    """The rows of a sample that have an outcome, in standard units, arm by arm."""

    sample: Sample
    units: Units
    order: Indices  # the rows' positions in the sample
    parts: list[slice]  # each arm's run of them
    everyone: RowSet
    arms: tuple[Arm, ...]
    thin: Mask  # the columns that are set aside, and are zero here
    kept: Indices  # those that the user keeps, if they are not thin

    def with_outcome(self, sample: Sample) -> "Standardised":
        """That of a sample which differs only in the outcome's values. No column is read again."""
        units = self.units.with_outcome(sample)
        y = (sample.endog[self.order] - units.y_centre) / units.y_scale
        arms = (replace(arm, y=y[part]) for arm, part in zip(self.arms, self.parts, strict=True))
        return replace(self, sample=sample, units=units, arms=tuple(arms))

    def columns_of(self, chosen: Mask) -> Columns:
        """The chosen columns, whether or not they are set aside, with zeros for the others."""
        return _columns(self.sample, self.units, self.order, chosen).weighted(self.everyone.root)

    @property
    def rows(self) -> Population:
        """The rows in this order, in the data's units."""
        return Population.of(self.sample, self.order)


def standardise(sample: Sample, settings: Settings, thin: Mask | None = None) -> Standardised:
    """``thin`` marks the leading columns to set aside; by default, the `thin_columns`."""
    units = measure_units(sample)
    keep = np.array(settings.keep, np.intp)
    if thin is None:
        thin = thin_columns(sample, units, keep)
    thin = np.pad(thin, (0, len(units.scale) - len(thin)))
    units = replace(units, varies=units.varies & ~thin)
    by_arm = list(map(sample.rows_of, range(sample.n_arms)))
    order = np.concatenate(by_arm)
    stops = np.cumsum(list(map(len, by_arm))).tolist()
    parts = list(map(slice, [0, *stops], stops))
    root = np.sqrt(np.concatenate([sample.weights_among(order[part]) for part in parts]))
    columns = _columns(sample, units, order, ~thin).weighted(root)
    clusters = None if sample.clusters is None else sample.clusters[order]
    y = (sample.endog[order] - units.y_centre) / units.y_scale
    arms = tuple(
        Arm(
            columns.subset(part),
            root[part],
            None if clusters is None else clusters[part],
            y[part],
            units.intercept is not None,
            settings.tuning[d > 0],
            settings.maxiter,
        )
        for d, part in enumerate(parts)
    )
    everyone = RowSet(columns, root, clusters)
    return Standardised(sample, units, order, parts, everyone, arms, thin, keep[~thin[keep]])


def _columns(sample: Sample, units: Units, order: Indices, chosen: Mask) -> Columns:
    scale = np.where(chosen, units.scale, np.inf)
    return Columns.standardised(sample.exog.rows(order), units.centre, scale)
