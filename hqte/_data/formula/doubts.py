"""Signs that a factor is not what its user takes it for.

They are looked for when a model is built, never when a saved one is opened.
"""

import numbers
from typing import Any

import pandas as pd

from hqte._data import labels
from hqte._data.formula.coding import CodedFactor
from hqte._data.formula.evaluation import Expression, RawColumns
from hqte._data.messages import Note, listing
from hqte.exceptions import FormulaError, HQTEWarning


def question_factor(coded: CodedFactor, sample: RawColumns, frame: pd.DataFrame) -> list[Note]:
    """Notes on a factor's labels; or an error, if it should not have any."""
    name, levels, column = coded.name, coded.levels, coded.column
    factor = coded.expression.factor
    if levels is None or not isinstance(column, pd.Series):
        return []
    notes = labels.lookalike_labels(name, levels)
    if coded.declared:
        _require_reference(coded, levels, frame)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        notes += labels.question_categorical(name, column.dtype, len(column))
    elif column.dtype.kind != "b":
        labels.refuse_false_categories(name, levels, len(column))
        notes += labels.missing_marks(name, levels)
    elif factor.code is not None:
        if column.min() == column.max():
            text = f"is {bool(column[0])} in every row; check its spelling and the column's type."
            notes.append(Note(HQTEWarning, f"{name} {text}"))
        for variable in factor.variables:
            if isinstance(sample[variable].iloc[0], str | bytes) and ".str." not in factor.code:
                notes += labels.lookalike_labels(variable, sample[variable].drop_duplicates())
    return notes


def refuse_lags(expression: Expression, sample: RawColumns, n_given: int) -> None:
    """Rows are dropped before a term is evaluated, so a row's neighbour may be another."""
    if len(expression.values) < n_given and expression.depends_on_order(sample):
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
    variables = coded.expression.factor.variables
    if wanted not in (0, -1) or any(frame[name].isin([wanted]).any() for name in variables):
        raise FormulaError(
            f"{coded.name} asks for the reference level {wanted}, but no row in use has it; the "
            f"levels are {listing(levels)}. Name one of those."
        )
