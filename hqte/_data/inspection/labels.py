"""Signs that a column of labels, or a factor, is not what its user takes it for.

They are looked for when a model is built, never when a saved one is opened.
"""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.formula.evaluation import CodedFactor, Expression
from hqte._data.formula.factors import UNNAMED
from hqte._data.frames import (
    DURATION_ADVICE,
    TEXT_ADVICE,
    as_text,
    describe_values,
    is_missing,
    is_unreadable,
)
from hqte._data.messages import Note, listing, quote
from hqte._util.arrays import Indices
from hqte.exceptions import FormulaError, HQTEWarning

# As to_stata, reset_index, Parquet, polars and R's readr name a column of row labels.
_ROW_LABELS = re.compile(
    r"|_?index|level_\d|Unnamed__\d+|__index_level_\d__|row_?names|\.\.\.1", re.I
)
_VALUE_LABEL_ADVICE = (
    "A Stata or SPSS variable with value labels arrives so: read the file with "
    "convert_categoricals=False, and replace codes for missing values with NaN."
)

# Digits with any marks of grouping, sign, currency or percentage.
_NUMBER = re.compile(
    r"['(]?[-+\u2212]?[$€£¥]?\s*-?[.,]?\d[\d.,'\u2019_\s]*(e[-+]?\d+)?[-%$€£¥)]?", re.I
)
_QUANTITY = re.compile(rf"[<>~]?\s*{_NUMBER.pattern}\s*[a-z°/]*", re.I)  # as in 72 kg
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]{_MONTH}[- ]\d+|{_MONTH} \d\d?,? \d+)([ t].*)?",
    re.I,
)
_MISSING_MARKS = {"", ".", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null"}
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
# Fewer levels may well be true categories, even if they are doses or have a row each.
_MANY_LEVELS = 20


def _refuse_false_categories(
    name: str, levels: Sequence[Any], n_rows: int, advice: str = TEXT_ADVICE
) -> None:
    """Refuse to make a dummy of every value of numbers, dates or identifiers."""
    texts = [str(as_text(level)).strip() for level in levels]
    sample = quote(levels[0])
    are_many = len(levels) >= _MANY_LEVELS
    number = _QUANTITY if are_many else _NUMBER
    if isinstance(levels[0], _TIMES) or _most(_DATE.fullmatch(text) for text in texts):
        fault = f"holds dates or times, such as {sample}"
        remedy = f"Turn them into numbers, say years or days since a start. {DURATION_ADVICE}"
    elif _most(number.fullmatch(t) for t in texts if t.casefold() not in _MISSING_MARKS):
        fault = f"looks like numbers, but {describe_values(pd.Series(levels, dtype=object))}"
        remedy = advice
    elif are_many and 2 * len(levels) > n_rows:
        fault = f"looks like an identifier: {len(levels):,} values, such as {sample}"
        remedy = f"Leave it out (after a '.', write - {name})."
    else:
        return
    raise FormulaError(f"{name} {fault}. {remedy} Or write C({name}) to get one dummy per value.")


@contextmanager
def naming_dropped_cells(frame: pd.DataFrame, kept: Indices) -> Iterator[None]:
    """If a column is refused as text because of a row that is left out, blame that row's cell."""
    try:
        yield
    except ValueError as error:
        if "holds text" not in str(error):
            raise
        for name in frame.select_dtypes(exclude=["number", "bool"]):
            if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(error)):
                continue
            cells = np.flatnonzero(is_unreadable(frame[name]) & ~is_missing(frame[name]))
            if len(cells) and not np.isin(cells, kept).any():
                raise type(error)(
                    f"The column {name!r} must be numeric, but holds text such as "
                    f"{quote(frame[name].iloc[cells[0]])}, in row {quote(frame.index[cells[0]])}. "
                    "That row is left out, but it has turned the column's numbers into text too. "
                    "Skip a row of units with read_csv's skiprows=[1], or name a mark for missing "
                    "values in its na_values=."
                ) from None
        raise


def lookalike_labels(name: str, levels: Iterable[Any]) -> list[Note]:
    """Notes on labels that look like spellings of one, and so may split a group."""
    spellings: dict[str, list[str | bytes]] = {}
    for level in levels:
        if isinstance(level, str | bytes):
            spellings.setdefault(_bare_spelling(as_text(level)), []).append(level)
    alike = [level for group in spellings.values() if len(group) > 1 for level in group]
    text = (
        f"{name} has labels that differ only by case, spaces, punctuation or encoding: "
        f"{listing(alike)}. They count as different; if they are the same, clean them, as with "
        ".str.normalize('NFKC').str.strip().str.lower()."
    )
    public = f"{name} has {len(alike)} labels that look like spellings of one another."
    return [Note(HQTEWarning, text, public)] if alike else []


def _missing_marks(name: str, levels: Iterable[Any]) -> list[Note]:
    """Notes on labels that usually stand for a missing value."""
    marks = [
        x
        for x in map(as_text, levels)
        if isinstance(x, str) and x.strip().casefold() in _MISSING_MARKS
    ]
    text = (
        f"{name} has the label {listing(marks)}, which counts as a category. If it means missing, "
        f"replace it with NaN; if not, write C({name})."
    )
    return [Note(HQTEWarning, text)] if marks else []


def _question_categorical(name: str, dtype: pd.CategoricalDtype, n_rows: int) -> list[Note]:
    """A Categorical is a choice, unless pandas made it of numbers that have value labels."""
    levels = dtype.categories.tolist()
    n_numbers = sum(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in levels)
    if n_numbers and dtype.categories.dtype == object:  # now or once mixed with text
        _refuse_false_categories(name, levels, n_rows, _VALUE_LABEL_ADVICE)
    if n_numbers < _MANY_LEVELS or not (dtype.ordered or dtype.categories.dtype.kind == "f"):
        return []
    text = (
        f"{name} is a Categorical of {n_numbers:,} numbers, so each gets its own dummy. If that "
        f"is meant, write C({name}). {_VALUE_LABEL_ADVICE}"
    )
    return [Note(HQTEWarning, text)]


def row_numbers(names: Iterable[str], frame: pd.DataFrame) -> list[Note]:
    """Notes on covariates named as programs name the row labels that they write to a file."""
    return [
        Note(
            HQTEWarning,
            f"The covariate {name!r} may be the row numbers that its file was saved with. Leave "
            "it out, as with read_csv's index_col=0, or rename it.",
        )
        for name in names
        if name.startswith(UNNAMED) or (_ROW_LABELS.fullmatch(name) and _is_a_count(frame[name]))
    ]


def _is_a_count(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.is_unique and bool((column % 1 == 0).all())


def _bare_spelling(text: str) -> str:
    """Signs such as + and < stay, because A+ and A- are different labels."""
    visible = filter(str.isprintable, "".join(unicodedata.normalize("NFKC", text).split()))
    return "".join(visible).casefold().strip("*'\"").rstrip(".,;")


def _most(matches: Iterable[object]) -> bool:
    found = [bool(match) for match in matches]
    return 2 * sum(found) > len(found)


def question_factor(coded: CodedFactor, frame: pd.DataFrame) -> list[Note]:
    """Notes on a factor's labels; or an error, if it should not have any."""
    name = coded.name
    levels = coded.levels
    column = coded.column
    code = coded.factor.code
    if levels is None or not isinstance(column, pd.Series):
        return []
    notes = lookalike_labels(name, levels)
    if coded.declared:
        _require_reference(coded, levels, frame)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        notes += _question_categorical(name, column.dtype, len(column))
    elif column.dtype.kind != "b":
        _refuse_false_categories(name, levels, len(column))
        notes += _missing_marks(name, levels)
    elif code is not None:
        if column.min() == column.max():
            text = f"is {bool(column[0])} in every row; check its spelling and the column's type."
            notes.append(Note(HQTEWarning, f"{name} {text}"))
        for variable, values in coded.expression.sample.items():
            if isinstance(values.iloc[0], str | bytes) and ".str." not in code:
                notes += lookalike_labels(variable, values.drop_duplicates())
    return notes


def refuse_lags(expression: Expression, n_given: int) -> None:
    """Rows are dropped before a term is evaluated, so a row's neighbour may be another."""
    if len(expression.values) < n_given and expression.depends_on_order():
        raise FormulaError(
            f"{expression.factor.name} depends on the order of the rows, but some are left out, "
            "by subset, as missing or as another arm, so it would reach across the gaps. Compute "
            "it beforehand, as a column of the data."
        )


def _require_reference(coded: CodedFactor, levels: tuple[Any, ...], frame: pd.DataFrame) -> None:
    """patsy takes a whole number that is not a level for a position."""
    wanted = getattr(coded.contrast, "reference", getattr(coded.contrast, "omit", None))
    if not isinstance(wanted, int) or wanted in levels:
        return
    if not any(isinstance(level, numbers.Real) for level in levels):
        return
    # 0 and -1 are the usual ways to say first and last, unless the data had that value.
    variables = coded.factor.variables
    if wanted not in (0, -1) or any(frame[name].isin([wanted]).any() for name in variables):
        raise FormulaError(
            f"{coded.name} asks for the reference level {wanted}, but no row in use has it; the "
            f"levels are {listing(levels)}. Name one of those."
        )
