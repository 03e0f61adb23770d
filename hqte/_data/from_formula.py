"""Build one design for both arms from a formula and a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.assembly import assemble
from hqte._data.bulk import NumericColumns
from hqte._data.columns import (
    as_floats,
    as_frame,
    distinct_names,
    is_missing,
    normalize,
    require_finite,
)
from hqte._data.design import Design
from hqte._data.evaluation import Columns, Expression
from hqte._data.factors import Factor
from hqte._data.formula import Formula, read_formula
from hqte._data.layout import Layout
from hqte._data.messages import suggestion
from hqte._data.namespace import Borrowed, Namespace
from hqte._data.rows import Rows, subset_rows
from hqte._data.selection import select_sample
from hqte._data.suspicions import unnamed_columns
from hqte._data.treatment import code_treatment
from hqte._data.variables import OtherColumns, Recipe, Variables
from hqte._typing import Mask
from hqte.exceptions import FormulaError


def design_from_formula(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    treated: Any = None,
    control: Any = None,
    weights: Any = None,
    missing: str = "drop",
    namespace: Namespace,
) -> Design:
    """Choose the rows first, and only then evaluate the formula, once for both arms."""
    frame = as_frame(data)
    names = frame.columns.tolist()
    weights_column = weights if isinstance(weights, str) else None
    if weights_column is not None:
        if weights not in names:
            raise ValueError(f"weights={weights!r} is not a column. {suggestion(weights, names)}")
        weights = frame[weights]
    parsed = read_formula(formula, names, weights_column, namespace)
    _refuse_borrowed_columns(parsed.borrowed, len(frame))
    borrowed = Borrowed.of(parsed.borrowed)
    outside = borrowed.namespace()
    plain, raw = _sort_variables(parsed, frame)

    rows = subset_rows(frame.index, subset)
    gaps = {
        name: is_missing(frame[name])[rows.kept]
        for name in (*parsed.outcome.variables, *parsed.treatment.variables, *raw)
    }
    gaps |= plain.gaps(rows)
    arm = _treatment_values(parsed.treatment, frame, rows, gaps, outside)
    arms = code_treatment(arm, parsed.treatment.name, treated, control)
    gaps[parsed.treatment.name] = arms.unknown
    selection = select_sample(rows, arms, gaps, weights, missing)

    rows = selection.rows
    outcome = _evaluate(parsed.outcome, "outcome", frame, rows, outside)
    endog = as_floats(outcome, f"The outcome {parsed.outcome.name!r}")
    sample = _read_columns(frame, raw, rows)
    layout = Layout(parsed.terms, sample, len(endog), outside)
    exog = np.empty((len(endog), len(layout.names)))
    plain.copy_into(exog, rows, layout.plain)
    for block in layout.blocks:
        exog[:, block.columns] = block.build(layout.values)

    covariates = [*plain.names, *raw]
    variables = Variables(
        names=tuple(names),
        plain=layout.plain,
        raw=sample,
        terms=layout.terms,
        recipe=Recipe(formula, weights_column, borrowed, layout),
        others=OtherColumns.of(frame, used=covariates),
    )
    factor_notes = [note for coded in layout.factors.values() for note in coded.notes]
    return assemble(
        selection,
        endog,
        exog,
        variables,
        endog_name=parsed.outcome.name,
        exog_names=distinct_names(layout.names),
        treatment_name=parsed.treatment.name,
        notes=[*parsed.notes, *factor_notes, *unnamed_columns(covariates)],
    )


def _refuse_borrowed_columns(borrowed: Namespace, n_rows: int) -> None:
    """Values per row from outside the frame could follow neither dropped rows nor profiles."""
    for name, value in borrowed.items():
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (
            n_rows,
        ):
            raise FormulaError(
                f"The formula uses your variable {name!r}, which has a value per row but is not "
                "a column of the data. Add it with data.assign(...) and name the column, or "
                "compute what you need from it beforehand."
            )


def _sort_variables(parsed: Formula, frame: pd.DataFrame) -> tuple[NumericColumns, list[str]]:
    """The covariates that are plain terms, and all the others."""
    alone: dict[str, None] = {}
    involved: dict[str, None] = {}
    for term in parsed.terms:
        if len(term) == 1 and term[0].code is None:
            alone[term[0].variables[0]] = None
        else:
            involved.update((name, None) for factor in term for name in factor.variables)
    plain = NumericColumns(frame, alone.keys() - involved.keys())
    is_plain = set(plain.names)
    return plain, [name for name in alone | involved if name not in is_plain]


def _read_columns(frame: pd.DataFrame, names: Sequence[str], rows: Rows) -> Columns:
    columns = {name: normalize(frame[name].iloc[rows.kept]) for name in names}
    for name, column in columns.items():
        if column.dtype.kind == "f":
            require_finite(column.to_numpy(), f"The column {name!r}")
    return columns


def _evaluate(
    factor: Factor, role: str, frame: pd.DataFrame, rows: Rows, outside: Namespace
) -> pd.Series:
    columns = _read_columns(frame, factor.variables, rows)
    values, declared = Expression(factor, columns, outside)(columns)
    if not isinstance(values, pd.Series) or (declared and role == "outcome"):
        raise FormulaError(f"The formula needs one {role}, but {factor.name} is several columns.")
    return values


def _treatment_values(
    factor: Factor, frame: pd.DataFrame, rows: Rows, gaps: dict[str, Mask], outside: Namespace
) -> pd.Series:
    """Missing wherever a variable is, although ``I(dose > 0)`` would call that False."""
    known = ~np.any([gaps[name] for name in factor.variables], axis=0)
    values = _evaluate(factor, "treatment", frame, rows.where(known), outside)
    if known.all():
        return values
    return values.astype(object).set_axis(np.flatnonzero(known)).reindex(range(len(known)))
