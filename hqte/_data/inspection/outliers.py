"""Outliers: values far from all others, as typing errors and codes for missing values are."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from hqte._data.covariates import Covariates
from hqte._data.matrices import Sketch
from hqte._data.messages import Wordings, count_rows, enumeration, listing, quote
from hqte._data.sample import Sample
from hqte._util.arrays import Floats, Indices, Mask, effective_size

# What surveys write for "missing" or "refused": 9, 99, 997, 8888, 999.9, -9, -99 and the like.
_CODE = re.compile(r"9|-[789]|-?(9+[6-9]|88+|77+|9{3,}\.9+)")
# How far beyond the other values a code must lie, in units of their range, by its digits. A long
# one is hardly ever a true value; 9 and 99 often are.
_CODE_GAPS = {1: 3.0, 2: 1.0, 3: 0.5}
_LONG_CODE_GAP = 0.25
# Any other outlier is this many times as far from the median as every other value,
_JUMP = 4.0
# a jump that a Pareto tail like the column's own makes with at most this probability.
_P_VALUE = 1e-4
# A jump so large leaves the column's slope to those rows alone, so less evidence will do.
_HUGE_JUMP = 20.0
_P_VALUE_IF_HUGE = 2e-3
# Hill's estimate of that tail takes this many rows: at most a quarter of all, and half of those
# that are not tied with the median.
_TAIL_ROWS = 50
# A column of many ties that spans at most this many steps is a dummy, a scale or a small count.
_COARSE_STEPS = 20
# More rows than this share are a group of their own.
_MOST_OUTLIERS = 0.05
# A sketch's median and tail are rough, so it is held to less.
_SKETCH_JUMP = 3.0
_SKETCH_SHARE = 0.15
_SKETCH_STEPS = 1.5
# Fewer values below a jump say nothing of the tail.
_FEWEST_BELOW = 4
_SINGLE = np.finfo(np.float32).eps
# One row with this share of its arm's weight, and this many times their median, decides
# the quantiles near it alone.
_GIANT_SHARE = 1 / 3
_GIANT_RATIO = 25
# Outliers are refused if they take this share from a slope that has this t statistic without them,
_FLATTENED = 0.25
_CLEAR_SLOPE = 4.0
# and codes in the outcome if they number this multiple of sqrt(n): they then move a quantile by
# about half of its standard error.
_MOST_CODES = 0.5

REMEDY = (
    "Replace a code for a missing value with NaN, and correct a typing error; if the values are "
    "true, transform or clip the column."
)
WEIGHTS_REMEDY = "Check the sampling weights for a code or a typing error, or trim the largest."


def find(covariates: Covariates, suspects: list[int], endog_name: str) -> Iterator[Wordings]:
    """The outliers of the covariates, and codes in the outcome; an error if they do harm."""
    sample = covariates.sample
    labels = covariates.rows.labels
    for names, columns in covariates.numeric_variables(suspects):
        for name, values, found in zip(names, columns, _find_outliers(columns), strict=True):
            if not found.any():
                continue
            uses = covariates.variables.numeric_uses.get(name)
            if not uses or any(_stays_out(values, factor) for factor in uses):
                wordings = _describe(name, values, found, labels)
                if _flatten_slope(values, found, sample):
                    raise ValueError(
                        f"{wordings[0]} That hides how the outcome depends on it, and so any "
                        f"confounding by it. {REMEDY}"
                    )
                yield wordings
    # Quantiles withstand a few outlying outcomes, but a code among them is no outcome at all.
    endog = sample.endog[sample.responded]
    if sample.lower is None and sample.upper is None and (coded := _find_codes(endog)).any():
        wordings = _describe(endog_name, endog, coded, labels[sample.responded])
        if coded.sum() > _MOST_CODES * np.sqrt(len(endog)):
            raise ValueError(f"{wordings[0]} So many would move every quantile. {REMEDY}")
        yield wordings


def _flatten_slope(values: Floats, outlying: Mask, sample: Sample) -> bool:
    """Whether the outcome follows a column, and its outliers do not keep to that line."""
    x = values[sample.responded]
    y = sample.endog[sample.responded]
    usual = ~outlying[sample.responded]
    if not np.ptp(x[usual]) > 0:
        return False
    without = stats.linregress(x[usual], y[usual])
    is_clear = abs(without.slope) > _CLEAR_SLOPE * without.stderr
    return bool(is_clear and stats.linregress(x, y).slope / without.slope < 1 - _FLATTENED)


def suspect_columns(sketch: Sketch) -> Indices:
    """The columns that may hold outliers; `find` decides."""
    n_rows = len(sketch.rows)
    n_blocks = sketch.lows.shape[1]
    median = np.sort(sketch.values)[:, [n_rows // 2]]
    # If outliers are in every block, they are all the blocks' extremes too.
    top = 2 * n_blocks + int(_SKETCH_SHARE * n_rows) + _FEWEST_BELOW
    distance = np.abs(np.hstack([sketch.values, sketch.lows, sketch.highs]) - median)
    distance = np.sort(distance)[:, -top:]
    above = distance[:, _FEWEST_BELOW:]
    below = distance[:, _FEWEST_BELOW - 1 : -1]
    # A long tail makes long jumps. On the log scale an outlier's is several times the last
    # steps below it together.
    jumps = above > below * _SKETCH_JUMP
    steps = below[jumps] / distance[:, :-_FEWEST_BELOW][jumps]
    jumps[jumps] = above[jumps] > below[jumps] * steps**_SKETCH_STEPS
    ends = np.array([sketch.lows.min(axis=1), sketch.highs.max(axis=1)])
    return sketch.columns[jumps.any(axis=1) | _are_codes(ends).any(axis=0)]


def _find_outliers(columns: Floats) -> Mask:
    """For each of (m, n) columns, the rows that hold codes or else lie far beyond its tail."""
    n = columns.shape[1]
    ascending = np.sort(columns)
    distance = np.abs(columns - ascending[:, [n // 2]])
    ordered = np.sort(distance)[:, ::-1]
    top = ordered[:, : max(1, int(_MOST_OUTLIERS * n)) + 1]
    jumps = (top[:, :-1] >= _JUMP * top[:, 1:]) & (top[:, 1:] > 0)
    found = np.zeros(columns.shape, bool)
    for k, count in np.argwhere(jumps) + np.array([0, 1]):
        if _is_outlying_jump(ordered[k], count):
            found[k] = distance[k] > ordered[k, count]
    for k in np.flatnonzero(_are_codes(ascending[:, [0, -1]]).any(axis=1)):
        if (coded := _find_codes(columns[k])).any():
            found[k] = coded
    return found


def _find_codes(values: Floats) -> Mask:
    """The rows whose value looks like a code, and lies apart from the rest at either end."""
    none = np.zeros(len(values), bool)
    if not (_is_code(float(values.min())) or _is_code(float(values.max()))):
        return none
    distinct = np.unique(values)
    is_code = _are_codes(distinct)
    if is_code.all():
        return none
    low, high = distinct[~is_code][[0, -1]]
    codes = [
        value
        for value in distinct[(distinct < low) | (distinct > high)]
        if max(low - value, value - high) >= _gap_of(value) * (high - low) > 0
        or value < 0 <= low < high  # -99 among incomes
    ]
    rows = np.isin(values, codes)
    return rows if rows.mean() < 0.5 else none


def _are_codes(values: Floats) -> Mask:
    leading = np.abs(values) / 10 ** np.floor(np.log10(np.abs(values)))
    are_codes = (leading >= 7) & (np.abs(values - np.round(values, 2)) <= _SINGLE * np.abs(values))
    are_codes[are_codes] = list(map(_is_code, values[are_codes].tolist()))
    return are_codes


def _is_code(value: float) -> bool:
    digits = f"{value:.15g}" if value == round(value) else f"{value:.7g}"  # 999.9 in float32
    return _CODE.fullmatch(digits) is not None


def _gap_of(code: float) -> float:
    return _CODE_GAPS.get(len(f"{abs(code):.0f}"), _LONG_CODE_GAP)


def _is_outlying_jump(ordered: Floats, count: int) -> bool:
    """``ordered`` holds the distances from the median, falling; ``count`` lie above the jump."""
    jump = ordered[count - 1] / ordered[count]
    rest = ordered[count : np.count_nonzero(ordered)]
    # A spline's basis is mostly zero, and climbs from next to nothing by a ladder of jumps.
    if count > _MOST_OUTLIERS * len(rest) and ordered[0] / ordered[count - 1] > jump:
        return False
    if jump < _HUGE_JUMP:
        return gap_p_value(ordered, count) < _P_VALUE
    # A dummy or a small count has no tail to speak of.
    is_coarse = rest[-1] >= 1 and rest[0] <= _COARSE_STEPS and 2 * len(np.unique(rest)) < len(rest)
    return is_coarse or gap_p_value(ordered, count) < _P_VALUE_IF_HUGE


def gap_p_value(ordered: Floats, count: int) -> float:
    """How often a Pareto tail, fitted below the jump, leaves such a gap under ``count`` rows.

    Its log spacings, times their rank, are independent exponentials (Renyi), so the ratio of
    one to the mean of the next m has an F distribution. Tied rows count once.
    """
    length = min(_TAIL_ROWS, len(ordered) // 4, int(np.count_nonzero(ordered[count:])) // 2)
    tail = ordered[count : count + length]
    if len(tail) < _FEWEST_BELOW:
        return 1.0
    # On a grid the tail begins halfway to the next value, or tied rows would make it look short.
    following = ordered[(ordered < tail[-1]).argmax()]  # the median itself is at zero
    threshold = (tail[-1] + following) / 2
    rank = len(set(ordered[:count].tolist()))
    spread = np.log(tail / threshold).sum() + rank * np.log(tail[0] / threshold)
    return float((1 + rank * np.log(ordered[count - 1] / tail[0]) / spread) ** -len(tail))


def _stays_out(variable: Floats, factor: Floats) -> bool:
    """A logarithm tames a large value and clipping a code; a spline's basis stretches to both."""
    if factor.shape[1] > 1:
        return True
    values = factor[:, 0]
    if (coded := _find_codes(variable)).any():
        return bool(np.ptp(values) > np.ptp(values[~coded]))
    return bool(_find_outliers(values[None]).any())


def _describe(name: str, values: Floats, rows: Mask, labels: pd.Index) -> Wordings:
    shown = enumeration(f"{value:.10g}" for value in np.unique(values[rows]))
    return (
        f"{name!r} is {shown} in {count_rows(int(rows.sum()))} ({listing(labels[rows])}), far "
        f"from its other values, which run from {values[~rows].min():.6g} to "
        f"{values[~rows].max():.6g}.",
        f"{name!r} is far from its other values in {count_rows(int(rows.sum()))}.",
    )


def giant_weights(sample: Sample, labels: pd.Index) -> Iterator[Wordings]:
    """Rows that hold much of their arm's sampling weight."""
    for arm, name in enumerate(sample.arm_names if sample.given_weights is not None else ()):
        rows = sample.rows_of(arm)
        weights = sample.weights_among(rows)
        giant = weights.argmax()
        share = weights[giant] / len(rows)
        if share >= _GIANT_SHARE and weights[giant] >= _GIANT_RATIO * np.median(weights):
            yield (
                f"Row {quote(labels[rows[giant]])} has {share:.0%} of the {name} arm's sampling "
                f"weights, so the arm's {count_rows(len(rows))} count as "
                f"{effective_size(weights):.1f}.",
                f"One row has much of the {name} arm's sampling weights.",
            )
