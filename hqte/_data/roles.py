"""Inputs with a role of their own: the treatment, weights, events, limits, an instrument."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.frames import (
    DURATION_ADVICE,
    KeptRows,
    as_floats,
    as_stored,
    describe_values,
    is_missing,
    is_narrow,
    is_numeric,
    name_of,
    normalize,
    require_complete,
    require_labels,
    sort_labels,
)
from hqte._data.inspection.labels import lookalike_labels
from hqte._data.inspection.outliers import gap_p_value
from hqte._data.messages import Note, count_rows, enumeration, label, listing, quote, suggestion
from hqte._data.sample import name_arms
from hqte._util.arrays import Floats, Indices, Mask

LIMITS = {"lower": -1.0, "upper": 1.0}  # the direction in which each one cuts the outcome off
# In place of a row's arm: its treatment is missing, or has a value that is not compared.
UNKNOWN_ARM = -1
OTHER_ARM = -2
MAX_ARMS = 20
MAX_OUTCOMES = 100

# An outcome that went through float32 misses its limit by up to this share of it.
_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
# But far from zero that share is a true difference, so it is held to this share of the range.
_NEGLIGIBLE = 1e-5

# A century in seconds has the logarithm 22.
_LARGEST_LOG_TIME = 30
# How often the left tail of a signed outcome may pass for a wrong time.
_NEGATIVE_TIME_P_VALUE = 1e-3
# With over one slightly negative value in so many rows, the outcome is a signed one.
_ROWS_PER_STRAY = 200

_CODE_ADVICE = "Replace any code for a missing value with NaN."

# Arithmetic blurs values by up to this share of their spread: in double precision, and in single.
_DOUBLE_NOISE = 1e-11
_SINGLE_NOISE = 1e-6
# Values so close are one tie if they are this many, and this share of the rows,
_FEWEST_TIED = 5
_SHARE_TIED = 0.01
# and this many times as far from any other as from each other.
_ISOLATION = 100


@dataclass(frozen=True)
class RoleColumn:
    """One input, with a value for each row that is on offer."""

    role: str  # the name of its argument
    name: str  # of its column, or its one number, or else the role
    values: pd.Series

    @property
    def subject(self) -> str:
        """How a message refers to it."""
        return self.role if self.name == self.role else f"{self.role} ({self.name})"

    def where(self, keep: Mask) -> "RoleColumn":
        return RoleColumn(self.role, self.name, self.values[keep])


@dataclass(frozen=True)
class Arms:
    """The treatment, coded."""

    name: str
    codes: Indices  # for each row on offer: 0 to K - 1, `UNKNOWN_ARM` or `OTHER_ARM`
    labels: tuple[str, ...]  # the control's first
    notes: list[Note]

    @property
    def members(self) -> dict[str, Mask]:
        """Each arm's rows, by what messages call it."""
        return {name: self.codes == arm for arm, name in enumerate(name_arms(self.labels))}

    def where(self, keep: Mask) -> "Arms":
        return Arms(self.name, self.codes[keep], self.labels, self.notes)


def read_roles(
    given: Mapping[str, Any], rows: KeptRows, frame: pd.DataFrame | None = None
) -> dict[str, RoleColumn]:
    """Those roles that are not None: values, names in the ``frame``, or numbers for limits."""
    return {
        role: _read_role(role, value, rows, frame)
        for role, value in given.items()
        if value is not None
    }


def check_outcomes(names: Sequence[str], given: Mapping[str, Any]) -> None:
    """Refuse too many outcomes, and roles that can describe only one."""
    if len(names) > MAX_OUTCOMES:
        raise ValueError(
            f"A model takes at most {MAX_OUTCOMES} outcomes; got {len(names):,}. Fit them in "
            "batches, or check that the outcome has one row for each row of the covariates."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The outcome {listing(repeated)} is given more than once.")
    for role in ("event", *LIMITS):
        if len(names) > 1 and given.get(role) is not None:
            raise ValueError(
                f"{role}= describes one outcome, and there are {len(names)}. Build a model for "
                "each censored outcome, and set the results side by side with compare()."
            )


def _read_role(role: str, value: Any, rows: KeptRows, frame: pd.DataFrame | None) -> RoleColumn:
    is_named = isinstance(value, str)
    if is_named:
        if frame is None:
            raise TypeError(
                f"{role}={value!r} is a column name, which only HQTE.from_formula can look up; "
                "pass the values."
            )
        if value not in frame.columns:
            raise ValueError(f"{role}={value!r} is not a column. {suggestion(value, frame)}")
        value = frame[value]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if role in LIMITS and isinstance(value, numbers.Real) and not isinstance(value, bool):
        if np.isnan(float(value)):
            raise ValueError(f"{role} is NaN. Give a number, or None for no limit.")
        return RoleColumn(role, label(value), pd.Series(np.full(len(rows.kept), float(value))))
    column = rows.take(value, role)
    name = name_of(column, role)
    if role == "event" and name.casefold() == "cnsr":
        # A comparison keeps the name, and so does 1 - data.CNSR, but both say what is meant.
        is_recoded = frame is not None and name in frame and not frame[name].equals(value)
        if is_named or not (column.dtype.kind == "b" or is_recoded):
            raise ValueError(
                f"In CDISC's standard {name} is 1 where a row is censored, but event must be 1 "
                f"where the outcome was observed. If 0 marks an event, pass event=data.{name} == 0;"
                f" if 1 does, pass event=data.{name} == 1. {_leave_out(name)}"
            )
    return RoleColumn(role, name, column)


def _leave_out(name: str) -> str:
    """'.' leaves out a column that is named for a role, but not one that a role is made from."""
    return f"Keep {name} out of the covariates: after a '.', write - {name}."


def code_roles(
    columns: Mapping[str, RoleColumn], endog: Floats, endog_name: str, arms: Arms, labels: pd.Index
) -> dict[str, Any]:
    """The fields of a `Sample` that the outcome and the roles fill, from the rows kept."""
    seen = ~np.isnan(endog)
    endog = endog.copy()
    endog[seen] = merge_near_ties(endog[seen])
    endog, limits = _code_limits(columns, endog, endog_name, arms)
    fields: dict[str, Any] = {"endog": endog, **limits}
    if "weights" in columns:
        weights = as_floats(columns["weights"].values, "weights")
        fields["given_weights"] = weights if np.ptp(weights) > 0 else None
    if "event" in columns:
        known = ~is_missing(columns["event"].values)
        fields["event"] = known.copy()
        fields["event"][known] = _code_event(columns["event"].where(known), arms.where(known))
        _refuse_negative_times(endog[seen], endog_name, labels[seen])
    if "instrument" in columns:
        if len(arms.labels) > 2:
            raise ValueError(
                f"An instrument identifies the effect between two arms, and the treatment "
                f"{arms.name!r} has {len(arms.labels)}: who complies with which is not known. "
                "Merge the arms into treated and untreated, or leave out instrument=."
            )
        fields["instrument"] = _code_instrument(columns["instrument"])
    return fields


def _code_event(column: RoleColumn, arms: Arms) -> Mask:
    """True where the outcome was observed."""
    values = _distinct_values(column)
    event = _as_truths(column, values)
    if event is None:
        source = column.name if column.name != "event" and column.name.isidentifier() else "status"
        cause = f"Say which value marks an event, as in event=data.{source} == 'dead'."
        if set(values) <= {1, 2}:
            cause = (
                "R's survival package codes a censored row as 1 and an event as 2; if that is "
                f"meant, pass event=data.{source} == 2."
            )
        elif len(values) > 2:
            cause += " " + _CODE_ADVICE
        raise ValueError(
            f"{column.subject} must be 1 or True where the outcome was observed, and 0 or False "
            f"where it is censored, but {_describe(values)}. {cause} {_leave_out(source)}"
        )
    for name, members in arms.members.items():
        if not event[members].any():
            raise ValueError(
                f"The {name} arm has no events: {column.subject} marks all its "
                f"{count_rows(int(members.sum()))} as censored, so none of its quantiles "
                "is known. Check that 1 marks an event and 0 a censored row."
            )
    return event


def _refuse_negative_times(endog: Floats, endog_name: str, labels: pd.Index) -> None:
    """Refuse a negative time far below durations. Log times and other signed outcomes pass."""
    times = endog[endog >= 0]
    n_negative = len(endog) - len(times)
    if not 0 < n_negative < len(times):
        return
    if (times % 1).any() and np.abs(endog).max() < _LARGEST_LOG_TIME:
        distinct = np.unique(times)
        if np.quantile(distinct, 0.02) > np.median(distinct) / 5:  # durations crowd in on zero
            return
        if distinct[1] - distinct[0] > np.median(distinct) / 20:
            times = distinct  # heaps at log(1) and log(2) would make the left tail look short
    depths = np.median(times) - np.sort(np.r_[endog[endog < 0], times])
    depths = np.r_[depths[depths > 0], 0]
    # A few may be only just below zero, and hide the gap under them.
    counts = range(max(1, n_negative - len(endog) // _ROWS_PER_STRAY), n_negative + 1)
    if any(gap_p_value(depths, k) < _NEGATIVE_TIME_P_VALUE / len(counts) for k in counts):
        raise ValueError(
            f"The time {endog_name!r} is negative in {count_rows(n_negative)} "
            f"({listing(labels[endog < 0])}), down to {label(endog.min())}, although its other "
            f"values are durations. Correct the dates, or make those times NaN. {DURATION_ADVICE}"
        )


def _code_instrument(column: RoleColumn) -> Mask:
    """True where the instrument encourages treatment."""
    values = _distinct_values(column)
    if len(values) == 1:
        raise ValueError(
            f"{column.subject} is constant: it is {quote(values[0])} in every row, so it cannot "
            "move the treatment."
        )
    if len(values) > 2:
        raise ValueError(
            f"{column.subject} must be binary, but has {len(values):,} values: {listing(values)}. "
            "Keep two of them with subset=, or split it in two, as in instrument=data.miles < 10. "
            + _CODE_ADVICE
        )
    instrument = _as_truths(column, values)
    if instrument is None:
        raise ValueError(
            f"{column.subject} must be 0/1 or Boolean, but {_describe(values)}. Say which value "
            f"encourages treatment, as in instrument=data.offer == {quote(values[1])}. "
            + _leave_out("offer")
        )
    return instrument


def _code_limits(
    columns: Mapping[str, RoleColumn], endog: Floats, endog_name: str, arms: Arms
) -> tuple[Floats, dict[str, Floats]]:
    """The outcome, equal to a limit wherever it is so but for rounding; and the limits."""
    limits = {r: as_floats(c.values, c.subject) for r, c in columns.items() if r in LIMITS}
    if len(limits) == 2 and (crossed := limits["lower"] >= limits["upper"]).any():
        raise ValueError(f"lower is not below upper in {count_rows(int(crossed.sum()))}.")
    at_limit = np.isnan(endog)
    span = np.ptp(endog[~at_limit])
    for role, limit in limits.items():
        rounding = np.minimum(_SINGLE_ROUNDING * np.abs(limit), _NEGLIGIBLE * span)
        excess = LIMITS[role] * (endog - limit)
        if (beyond := excess > rounding).any():
            worst = np.nanargmax(excess)
            raise ValueError(
                f"The outcome {endog_name!r} lies beyond {columns[role].subject} in "
                f"{count_rows(int(beyond.sum()))}, as far as {label(endog[worst])} against "
                f"{label(limit[worst])}. Give the limit at which the outcome was cut off, on the "
                "outcome's own scale; or cut the outcome off there with clip."
            )
        binds = excess >= -rounding
        endog = np.where(binds, limit, endog)
        at_limit |= binds
    for name, members in arms.members.items():
        if at_limit[members].all():
            raise ValueError(
                f"The outcome {endog_name!r} is at its limit in every {name} row, so none of that "
                f"arm's quantiles is known. Check {' and '.join(limits)}."
            )
    return endog, limits


def _distinct_values(column: RoleColumn) -> list[Any]:
    return sort_labels(require_complete(column.values, column.subject).drop_duplicates().tolist())


def _as_truths(column: RoleColumn, values: list[Any]) -> Mask | None:
    is_binary = all(isinstance(value, numbers.Real) and value in (0, 1) for value in values)
    return normalize(column.values).to_numpy(dtype=bool) if is_binary else None


def _describe(values: list[Any]) -> str:
    distinct = pd.Series(values)
    if is_numeric(distinct):
        return f"it has the values {listing(values)}"
    return describe_values(distinct)


def code_treatment(name: str, column: pd.Series, treated: Any, control: Any) -> Arms:
    """Find the arms, or ask for ``treated`` and ``control`` where the values do not tell."""
    unknown = is_missing(column)
    known = normalize(column[~unknown] if unknown.any() else column)
    require_labels(known, f"The treatment {name!r}")
    codes, found = pd.factorize(known)
    values = found.tolist()
    sizes = dict(zip(values, np.bincount(codes).tolist(), strict=True))
    listed = list(treated) if _is_list(treated) else [] if treated is None else [treated]
    if _is_list(treated) and not listed:
        raise ValueError("treated is empty. List the arms to compare with control, or omit it.")
    listed = [as_stored(value, known) for value in listed]
    chosen = _choose(sizes, name, listed, as_stored(control, known))
    arm_of = np.array([chosen.index(v) if v in chosen else OTHER_ARM for v in values])
    arm = np.full(len(unknown), UNKNOWN_ARM)
    arm[~unknown] = arm_of[codes]
    # The shortest digits of a narrow float are those that were typed.
    shown = [float(str(known.dtype.type(v))) for v in values] if is_narrow(known) else values
    labels = tuple(label(shown[values.index(value)]) for value in chosen)
    return Arms(name, arm, labels, lookalike_labels(name, values))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | pd.Index | pd.Series) or np.ndim(value) == 1


def _choose(sizes: dict[Any, int], name: str, treated: list[Any], control: Any) -> list[Any]:
    """The control value and then the treated ones, given the number of rows with each value."""
    values = sort_labels(sizes)
    subject = f"The treatment {name!r}"
    if len(values) < 2:
        seen = f"only the value {listing(values)}" if values else "no values"
        raise ValueError(f"{subject} has {seen}; it needs both treated and control rows.")
    for value in treated:
        _check_value("treated", value, values, name)
    if control is not None:
        _check_value("control", control, values, name)
    if control in treated:
        raise ValueError(f"treated and control are both {quote(control)}; they must differ.")
    if len(set(treated)) < len(treated):
        raise ValueError(f"treated names an arm more than once: {listing(treated)}.")
    if control is None and len(values) == 2 and len(treated) < 2:
        if not treated and values != [0, 1]:
            raise ValueError(
                f"{subject} has the values {listing(values)}. Say which is the treated arm, as in "
                f"treated={quote(values[1])}; the effect is treated minus control."
            )
        return values[::-1] if treated == values[:1] else values
    others = treated or [value for value in values if value != control]
    if len(others) + (control is not None) > MAX_ARMS:
        raise ValueError(
            f"{subject} has {len(values):,} values, and a model takes at most {MAX_ARMS} arms. "
            "If it is a dose, cut it into a few ranges, as with pd.cut, and name one as control=. "
            "Otherwise pick the arms with treated=[...] and control=."
        )
    if control is None:
        counted = enumeration(f"{quote(value)} ({count_rows(sizes[value])})" for value in values)
        raise ValueError(
            f"{subject} has {len(values):,} values: {counted}. Name the control arm with "
            "control=, and every other value is an arm; or pick arms with treated= and control=."
        )
    return [control, *others]


def _check_value(argument: str, value: Any, values: list[Any], name: str) -> None:
    if not pd.api.types.is_scalar(value) or value is pd.NA:
        several = ", or a list of them" if argument == "treated" else ""
        raise TypeError(
            f"{argument} must be one value of the treatment{several}, not {quote(value)}."
        )
    if value not in values:
        raise ValueError(
            f"{argument}={quote(value)} is not a value of the treatment {name!r}, "
            f"which has {listing(values)}."
        )


def merge_near_ties(endog: Floats) -> Floats:
    """The outcome, with any mass point that arithmetic has blurred made exact again."""
    ordered = np.sort(endog)
    spread = np.ptp(ordered[[len(endog) // 100, -1 - len(endog) // 100]])
    gaps = np.r_[np.inf, np.diff(ordered), np.inf]
    for noise in (_DOUBLE_NOISE, _SINGLE_NOISE / _ISOLATION, _SINGLE_NOISE):
        edges = np.flatnonzero(gaps > noise * spread)
        for k in np.flatnonzero(np.diff(edges) >= max(_FEWEST_TIED, _SHARE_TIED * len(endog))):
            start, stop = edges[k : k + 2]
            low, middle, high = ordered[[start, (start + stop) // 2, stop - 1]]
            width = high - low
            tied = (endog >= low) & (endog <= high)
            if 0 < width < min(gaps[start], gaps[stop]) / _ISOLATION and (
                width <= _DOUBLE_NOISE * spread or width <= _SINGLE_NOISE * _extent(endog[~tied])
            ):
                endog = np.where(tied, middle if abs(middle) > width else 0.0, endog)
    return endog


def _extent(values: Floats) -> float:
    """The range that values would have without gaps, such as a dummy's huge effect leaves."""
    gaps = np.diff(np.unique(values))
    return float(np.median(gaps)) * len(gaps) if len(gaps) else 0.0
