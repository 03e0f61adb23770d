"""Covariates that are the outcome, the treatment or another role: rounded, or in other units.

A fit on such a covariate explains the effect away. Each search screens all covariates on a few
rows, and reads only the suspects in full.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from hqte._data.covariates import Covariates
from hqte._data.frames import is_numeric
from hqte._data.matrices import Sketch, chunks, mean_row
from hqte._data.messages import listing
from hqte._data.sample import Sample
from hqte._util.arrays import Floats, Indices, Mask

_SCREENED = 64  # pairs of rows, or rows of each kind
_SCREENED_FOR_ZEROS = 1000  # rows: enough to meet most of a design's rare dummies

# Kendall's tau of a covariate that all but determines the outcome. For normal data that is a
# correlation of 0.9999; one of 0.99 has a tau of 0.91.
_LEAKING_TAU = 0.99
_FEWEST_ROWS = 30
# Ties lower tau, so a rounded copy is known by having no discordant pair. An honest predictor has
# none either if it has fewer rows or values.
_FEWEST_ROUNDED_ROWS = 100
_FEWEST_ROUNDED_VALUES = 15
# Residuals of a size between these shares of the outcome's are those of a close linear fit.
_EXACT_FIT = 1e-10
_CLOSE_FIT = 0.1
# They hold signal if their correlation with another variable, and its z-score, exceed these.
_SIGNAL = 0.15
_SIGNAL_Z = 5

# A status marks the events, or the censored rows, by at most so many codes,
_MOST_CODES = 10
# with so many rows for each code but the first, unlike the tail of a measurement,
_ROWS_PER_CODE = 20
# and errs in at most this share of the rarer kind's rows.
_MOST_ERRORS = 0.02
# With so many rows of each kind, even a correlation of 0.99 with the time leaves no clean cut.
_FEWEST_FOR_A_CUT = 100
# How often unrelated covariates may pass for a status, and for one of its dummies.
_STATUS_P_VALUE = 1e-6
_DUMMY_P_VALUE = 1e-2

_SINGLE = float(np.finfo(np.float32).eps)
# Single precision moves a value by at most so many of its steps across the column's range.
_SINGLE_STEPS = 100
# Rounding that moves values by more than this share of their range leaves no copy.
_COARSEST = 0.25
# Rounding errors fill their step: their median is a quarter of it. Less is a good predictor's.
_LEAST_MEDIAN_ERROR = 0.15


def refuse_copies(sample: Sample, sketch: Sketch) -> None:
    """Raise if one of the sketch's columns is a role over again."""
    arms = [1] if sample.n_arms == 2 else range(sample.n_arms)
    masks: list[tuple[str, Mask | None]] = [("treatment", sample.arm == d) for d in arms]
    masks += [("instrument", sample.instrument), ("event", sample.event)]
    roles = [(role, v.astype(float)) for role, m in masks if m is not None for v in (m, ~m)]
    for role, values in [*roles, ("outcome", sample.endog)]:
        if (copy := _find_copy(values, sample, sketch)) is not None:
            raise ValueError(
                f"The covariate {sample.column_names[copy]!r} is the {role} over again, "
                "exactly or but for rounding. Remove it from the covariates."
            )


def refuse_leakage(covariates: Covariates) -> None:
    """Raise if a covariate gives away the event or the outcome."""
    sample = covariates.sample
    if sample.event is not None and not sample.event.all():
        names = _find_status(covariates, sample.event) or _find_dummies(sample, sample.event)
        if names:
            subject = "covariate {} gives" if len(names) == 1 else "covariates {} give"
            raise ValueError(
                f"The {subject.format(listing(names))} away the event, which follows from the "
                "outcome. Keep only covariates that were known when follow-up began; after a "
                "'.', leave out others with a minus sign."
            )
    if name := _find_outcome(covariates):
        raise ValueError(
            f"The covariate {name!r} all but determines the outcome, as the outcome in other "
            "units would, and so leaves no effect to find. Remove it from the covariates. If it "
            "was measured before treatment, take the change from it as the outcome."
        )


def _suspects(
    covariates: Covariates, rows: Indices, screen: Callable[[Floats], Mask]
) -> Iterator[tuple[str, Floats]]:
    """The variables, and then the design's columns, whose (m, len(rows)) values pass a screen."""
    for name, column in covariates.variables.raw.items():
        values = column.to_numpy(float) if is_numeric(column) else pd.factorize(column)[0]
        if screen(values[None, rows])[0]:
            yield name, values
    exog = covariates.sample.exog
    distinct, places = np.unique(rows, return_inverse=True)
    few = exog.rows(distinct)
    for chunk in chunks(exog.shape[1], 2 * len(rows)):
        columns = np.arange(exog.shape[1])[chunk]
        for j in columns[screen(few.take(columns)[:, places])]:
            yield covariates.sample.column_names[j], exog.take(np.r_[j])[0]


def _find_outcome(covariates: Covariates) -> str | None:
    """A covariate that ranks the outcomes. Ranks know no units, and no outlier sways them."""
    sample = covariates.sample
    # A censored time may well be a function of a covariate, such as the date of entry.
    observed = np.flatnonzero(sample.responded & (sample.event is None or sample.event))
    endog = sample.endog[observed]
    values, counts = np.unique(endog, return_counts=True)
    untied = np.flatnonzero(endog != values[counts.argmax()])  # with the commonest value
    if len(untied) < _FEWEST_ROWS:
        return None
    rng = np.random.default_rng(0)
    first = rng.choice(untied, _SCREENED)
    second = rng.choice(len(endog), _SCREENED)
    rises = np.sign(endog[first] - endog[second])

    def screen(columns: Floats) -> Mask:
        agreement = np.sign(columns[:, :_SCREENED] - columns[:, _SCREENED:]) * rises
        fewer, more = np.sort([(agreement > 0).sum(axis=1), (agreement < 0).sum(axis=1)], axis=0)
        return (2 * more > np.count_nonzero(rises)) & (fewer <= _SCREENED // 16)

    for name, values in _suspects(covariates, observed[np.r_[first, second]], screen):
        column = values[observed]
        if _determines(column, endog, len(untied)) and not _leaves_signal(
            column, sample.subset(observed)
        ):
            return name
    return None


def _determines(column: Floats, endog: Floats, n_untied: int) -> bool:
    # Each pair of values counts once, so that a shared mass point is no evidence. Complex numbers
    # sort by their real part first.
    pairs = np.unique(column + 1j * endog)
    tau = stats.kendalltau(pairs.real, pairs.imag).statistic
    pairs = np.unique(np.sign(tau) * pairs.real + 1j * pairs.imag)
    is_rounded_copy = (
        (np.diff(pairs.imag) >= 0).all()
        and n_untied >= _FEWEST_ROUNDED_ROWS
        and len(np.unique(column)) >= _FEWEST_ROUNDED_VALUES
    )
    return bool(abs(tau) > _LEAKING_TAU or is_rounded_copy)


def _leaves_signal(column: Floats, sample: Sample) -> bool:
    """Whether what a close fit leaves follows the treatment or a covariate, as no rounding does."""
    x = stats.zscore(column / np.abs(column).max())
    y = stats.zscore(sample.endog / np.abs(sample.endog).max())
    residuals = y - x * np.mean(x * y)
    residuals -= residuals.mean()
    # A copy on another scale leaves a smooth curve, whose Durbin-Watson statistic is near zero.
    durbin_watson = np.diff(residuals[column.argsort()]).var() / residuals.var()
    if not (_EXACT_FIT < residuals.std() < _CLOSE_FIT and durbin_watson > 1):
        return False
    means = mean_row(sample.exog, None)
    squares = sample.exog.centred_sums(np.ones(len(y)), means, squared=True)
    correlations = sample.exog.cross(residuals) / np.sqrt(squares * (residuals @ residuals))
    correlations = np.r_[correlations[squares > 0], np.corrcoef(residuals, sample.treated)[0, 1]]
    return bool(np.abs(correlations).max() > max(_SIGNAL, _SIGNAL_Z / np.sqrt(len(y))))


def _find_status(covariates: Covariates, event: Mask) -> list[str]:
    """A covariate of which the event is a function."""
    rng = np.random.default_rng(0)
    kinds = [rng.permutation(np.flatnonzero(side))[:_SCREENED] for side in (event, ~event)]
    # The kinds take turns, so that tied values of an unrelated column make many runs.
    turns = np.concatenate([(np.arange(len(kind)) + 0.5) / len(kind) for kind in kinds])
    rows = np.concatenate(kinds)[turns.argsort()]
    expected = 2 * len(kinds[0]) * len(kinds[1]) / len(rows)

    def screen(columns: Floats) -> Mask:
        """Wald and Wolfowitz's runs: sorted by a status, the kinds seldom alternate."""
        changes = np.diff(event[rows][columns.argsort(kind="stable")]).sum(axis=1)
        return changes <= expected / 2

    for name, column in _suspects(covariates, rows, screen):
        if _gives_away(column, event, covariates.sample.exog.shape[1]):
            return [name]
    return []


def _find_dummies(sample: Sample, event: Mask) -> list[str]:
    """Columns that mark one kind of row between them, as dummies for the causes of death do."""
    width = sample.exog.shape[1]
    for kind in (event, ~event):
        lows, highs = sample.exog.rows(np.flatnonzero(~kind)[:_SCREENED_FOR_ZEROS]).extremes()
        blank = np.flatnonzero((lows == 0) & (highs == 0))
        fewest = np.log(_DUMMY_P_VALUE / width) / np.log(kind.mean())
        marked = np.zeros(len(kind), bool)
        names = []
        for chunk in chunks(len(blank), len(kind)):
            marks = sample.exog.take(blank[chunk]) != 0
            are_dummies = ~(marks & ~kind).any(axis=1) & (marks.sum(axis=1) >= fewest)
            marked |= marks[are_dummies].any(axis=0)
            names += [sample.column_names[j] for j in blank[chunk][are_dummies]]
        if names and _gives_away(marked.astype(float), event, width):
            return names
    return []


def _gives_away(column: Floats, event: Mask, n_columns: int) -> bool:
    """Whether each value's commoner kind is nearly always right, and not by chance."""
    codes = np.unique(column, return_inverse=True)[1]
    events = np.bincount(codes, event)
    censored = np.bincount(codes, ~event)
    marks_event = events > censored
    errors = np.minimum(events, censored).sum()
    rarer = min(events.sum(), censored.sum())
    if errors > _MOST_ERRORS * rarer:
        return False
    coded = min(marks_event, ~marks_event, key=np.sum)
    n_codes = coded.sum()
    if n_codes > min(_MOST_CODES, 1 + coded[codes].sum() // _ROWS_PER_CODE):
        return bool(np.diff(marks_event).sum() == 1 and rarer >= _FEWEST_FOR_A_CUT)
    # Of all the ways to place the events, few agree so well with some such rule.
    log_agreeing = _log_choose(len(events), n_codes) + _log_choose(len(event), errors)
    log_p_value = np.log(2 * n_columns) + log_agreeing - _log_choose(len(event), rarer)
    return bool(log_p_value < np.log(_STATUS_P_VALUE))


def _log_choose(n: float, k: float) -> float:
    return float(-np.log(n + 1) - special.betaln(n - k + 1, k + 1))


def _find_copy(values: Floats, sample: Sample, sketch: Sketch) -> int | None:
    """A column that is ``values`` over again, perhaps rounded, or before they were."""
    reach = _COARSEST * np.ptp(values)
    glimpse = values[sketch.rows]
    ends = [glimpse.argmin(), glimpse.argmax()]
    near = np.flatnonzero((np.abs(sketch.values[:, ends] - glimpse[ends]) < reach).all(axis=1))
    if not len(near):
        return None
    for k in near[_keep_order(sketch.values[near], glimpse)]:
        if _are_copies(sketch.values[k], glimpse, reach):
            column = sample.exog.take(sketch.columns[[k]])[0]
            if _are_copies(column, values, reach):
                return int(sketch.columns[k])
    return None


def _keep_order(columns: Floats, values: Floats) -> Mask:
    """Which columns never fall where the values rise, as rounding does not either way."""
    order = np.argsort(values)
    slack = 8 * _SINGLE * np.abs(values).max()
    rises = np.diff(values[order]) > slack
    return ~((np.diff(columns[:, order]) < -slack) & rises).any(axis=1)


def _are_copies(a: Floats, b: Floats, reach: float) -> bool:
    return np.abs(a - b).max() < reach and (_is_rounded(a, b) or _is_rounded(b, a))


def _is_rounded(coarse: Floats, fine: Floats) -> bool:
    """To single precision, to some decimals, or to some significant digits."""
    if np.array_equal(coarse, fine.astype(np.float32)):
        return True
    # Either may also have passed through float32; but far from zero, that is no small change.
    slack = np.minimum(_SINGLE * np.abs(fine), _SINGLE_STEPS * _SINGLE * np.ptp(fine))
    error = np.abs(coarse - fine) - slack
    if not (moved := error > 0).any():  # as when float32 is printed and read back
        return np.array_equal(coarse.astype(np.float32), fine.astype(np.float32))
    leading = 10 ** np.floor(np.log10(np.abs(np.where(fine == 0, 1.0, fine))))
    for unit in (np.ones(len(fine)), leading):
        step = unit * 10 ** np.ceil(np.log10(2 * (error / unit).max()))
        is_on_grid = (np.abs(coarse - step * np.round(coarse / step)) <= 2 * slack).all()
        if is_on_grid and np.median(((error + slack) / step)[moved]) >= _LEAST_MEDIAN_ERROR:
            return True
    return False
