"""Samples that admit no estimate, by any method."""

import numpy as np

from hqte._data import Design
from hqte._data.sample import Sample
from hqte._nuisance.outcome.standard import THIN, are_few
from hqte._nuisance.records import Settings
from hqte._util.arrays import Indices, Mask
from hqte.exceptions import EstimationError

# A quantile and its density need a few rows each. A resample has fewer distinct rows.
FEWEST_ROWS = 8
_FEWEST_DRAWN = 2
# The article's methods work in the outcome's own units, and square them and their inverses.
_WIDEST_SCALE = 1e100
# With this many pairs of copies for each row, the variance is by that share too small, and a 95%
# interval misses in 7.5% of samples.
_MOST_PAIRS = 0.2
# Copies are this many times as common as independent ties in outcome and covariates would be.
_BEYOND_CHANCE = 10
# Rows whose random mixtures of columns agree to this many digits have the same covariates.
_SAME_DIGITS = 10


def fewest_rows(sample: Sample) -> int:
    """Those that a group needs in each arm, or with each value of an instrument."""
    return FEWEST_ROWS if sample.drawn_from is None else _FEWEST_DRAWN


def check_sample(sample: Sample, settings: Settings) -> None:
    """Refuse an arm that is too small, or whose outcome is constant or out of scale."""
    for d, name in enumerate(sample.arm_names):
        y = sample.endog[sample.rows_of(d)]
        if len(y) < FEWEST_ROWS:
            raise EstimationError(
                f"The {name} arm has {len(y)} rows; a quantile and its standard error need at "
                f"least {FEWEST_ROWS}. Check the treatment's coding and the dropped rows."
            )
        if y.min() == y.max():
            raise EstimationError(
                f"The outcome is constant ({y[0]:g}) in the {name} arm, so its quantiles have no "
                "density. Check the outcome, or describe the other arm alone."
            )
        span = y.max() - y.min()
        if settings.method != "rank-score" and not 1 / _WIDEST_SCALE < span < _WIDEST_SCALE:
            raise EstimationError(
                f"The outcome spans {span:.3g} in the {name} arm, a scale that "
                f"method={settings.method!r} cannot compute with. Rescale the outcome, or use "
                "the default method."
            )
        if 2 * len(settings.keep) > sample.arm_sizes[d] or len(settings.keep) + 1 >= len(y):
            raise EstimationError(
                f"keep names {len(settings.keep)} columns, but the {name} arm has only {len(y)} "
                "rows. Keep at most half as many columns as rows."
            )
    if sample.clusters is None and sample.survey is None and sample.origin is None:
        _refuse_copies(sample)


def _refuse_copies(sample: Sample) -> None:
    """Refuse rows that repeat others, in outcome and covariates, far more often than by chance."""
    rows = np.flatnonzero(sample.responded)
    outcomes = np.unique(sample.endog[rows], return_inverse=True)[1]
    same_outcome = _pairs(outcomes)
    if same_outcome < _MOST_PAIRS * len(rows):
        return
    low, high = sample.exog.extremes()
    mix = np.random.default_rng(0).normal(size=len(low)) / np.where(high > low, high - low, np.inf)
    key = np.round(sample.exog.dot(mix)[rows], _SAME_DIGITS)
    covariates = np.unique(key, return_inverse=True)[1] * sample.n_arms + sample.arm[rows]
    same_covariates = _pairs(covariates)
    both = covariates * len(rows) + outcomes
    by_chance = same_outcome * same_covariates / len(rows) ** 2
    least = (
        _MOST_PAIRS * len(rows),
        _BEYOND_CHANCE * by_chance,
        min(same_outcome, same_covariates) / 2,
    )
    if _pairs(both) > max(least):
        raise EstimationError(
            f"{len(rows) - len(np.unique(both)):,} of the {len(rows):,} rows repeat another in "
            "the outcome, the treatment and every covariate, so the intervals would be too short. "
            "Drop the duplicates, or pass cov_type='cluster' with the unit that they share. If "
            "they are independent, pass cov_kwds={'groups': np.arange(len(data))} as well."
        )


def _pairs(codes: Indices) -> float:
    """The number of ordered pairs of rows with the same code."""
    counts = np.unique(codes, return_counts=True)[1].astype(float)
    return float(counts @ (counts - 1))


def check_group(sample: Sample, label: str, rows: Mask) -> None:
    """Refuse a group that has too few rows of an arm."""
    for d, name in enumerate(sample.arm_names):
        count = np.count_nonzero(rows[sample.rows_of(d)])
        if count < fewest_rows(sample):
            raise EstimationError(
                f"The group {label!r} has {count} {name} rows; a quantile and its standard "
                f"error need at least {FEWEST_ROWS}. Merge small groups. For the effect among "
                "one arm's rows, pass population='treated' or 'controls'."
            )


def check_coding(design: Design, sample: Sample) -> None:
    """Refuse a factor of many small groups, unless its columns are the groups' own dummies."""
    if sample.assignment is not None or (are_few(sample) and sample.clusters is None):
        return
    for factor in design.variables.factors:
        count = len(factor.levels or ())
        if factor.reference is None and count * THIN > 1:
            raise EstimationError(
                f"{factor.name} has {count:,} categories, and so many can be adjusted for only as "
                f"dummies. Write C({factor.expression.factor.variables[0]}); the coding changes "
                "the meaning of coefficients, and of no other profile."
            )


def require_two_arms(sample: Sample, call: str) -> None:
    """Refuse what is defined for one pair of arms, and its population."""
    if sample.n_arms > 2:
        control, treated, *_ = sample.arm_labels
        raise ValueError(
            f"{call} needs a model of two arms, and this one has {sample.n_arms}. Build it again "
            f"with one value as treated= and one as control=, such as {treated} and {control}."
        )
