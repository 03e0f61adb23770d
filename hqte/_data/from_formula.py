"""Build one design for both arms from a formula and a frame."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hqte._data.assembly import Coded, Selection, assemble, select_rows
from hqte._data.covariates import FormulaSource, OtherColumns, Variables
from hqte._data.design import Design
from hqte._data.formula.evaluation import Expression, RawColumns, code_factors
from hqte._data.formula.factors import Factor, Namespace
from hqte._data.formula.layout import Layout
from hqte._data.formula.reading import Formula, read_formula
from hqte._data.frames import (
    KeptRows,
    as_floats,
    as_frame,
    distinct_names,
    is_missing,
    normalize,
    require_finite,
    subset_rows,
)
from hqte._data.gaps import fill_with_means, filled_column
from hqte._data.inspection.labels import (
    naming_dropped_cells,
    question_factor,
    refuse_lags,
    row_numbers,
)
from hqte._data.matrices import chunks, nonfinite_columns
from hqte._data.roles import LIMITS, check_outcomes, code_treatment, read_roles
from hqte._data.state import is_plain_data
from hqte._matrix import Dense, Matrix, Sparse
from hqte._util.arguments import for_outcomes
from hqte._util.arrays import Floats, Mask
from hqte.exceptions import FormulaError

# Writing fewer columns at a time would waste most of each cache line of a tall design.
_NARROWEST_TILE = 32

PlainColumns = dict[str, Any]  # a frame's own arrays of integers or floats, with no Series for each


def designs_from_formula(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    treated: Any = None,
    control: Any = None,
    missing: str = "drop",
    namespace: Namespace,
    reserved: tuple[str, ...] = (),
    **given: Any,
) -> list[Design]:
    """A design for each outcome. Its rows are chosen first, and only then is the formula evaluated.

    ``given`` holds the other roles, such as ``weights``, by name. '.' leaves out their columns,
    and the ``reserved``.
    """
    frame = as_frame(data)
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    reserved = (*named.values(), *reserved)
    parsed = read_formula(formula, frame.columns.tolist(), reserved, namespace)
    check_outcomes([each.name for each in parsed.outcomes], given)
    rows = subset_rows(frame.index, subset)
    roles = read_roles(given, rows, frame)
    _refuse_roles_as_covariates(named, parsed)
    _refuse_borrowed_columns(parsed.borrowed, len(frame))
    constants = {n: copy.deepcopy(v) for n, v in parsed.borrowed.items() if is_plain_data(v)}
    objects = {n: v for n, v in parsed.borrowed.items() if n not in constants}
    source = FormulaSource(formula, reserved, constants, objects)
    outside = source.namespace()
    plain, raw = _sort_variables(parsed, frame)

    def gaps_in(names: Sequence[str]) -> dict[str, Mask]:
        return {name: is_missing(frame[name])[rows.kept] for name in names}

    treatment = parsed.treatment
    arm = _treatment_values(treatment, frame, rows, outside)
    arms = code_treatment(treatment.name, arm, treated, control)
    gaps = gaps_in(raw) | _plain_gaps(plain, rows)

    selections = for_outcomes(
        [outcome.name for outcome in parsed.outcomes],
        lambda outcome: select_rows(rows, arms, gaps_in(outcome.variables), gaps, roles, missing),
        parsed.outcomes,
    )
    # A survey's design counts the rows that are left out, so their strata must stay at hand.
    keep_all = all(len(each.rows.kept) == len(frame) for each in selections)
    others = OtherColumns.of(frame, [*plain, *raw] if keep_all else ())

    designs = []
    coded = {}
    for outcome, selection in zip(parsed.outcomes, selections, strict=True):
        with naming_dropped_cells(frame, selection.rows.kept):
            endog = _outcome_values(outcome, frame, selection, outside)
            if selection.key not in coded:
                coded[selection.key] = _code(parsed, source, frame, selection, others)
            designs.append(assemble(selection, endog, outcome.name, coded[selection.key]))
    return designs


def _outcome_values(
    outcome: Factor, frame: pd.DataFrame, selection: Selection, outside: Namespace
) -> Floats:
    """NaN in the rows that did not respond."""
    values = _evaluate(
        outcome, "outcome", frame, selection.rows.where(selection.responded), outside
    )
    endog = np.full(len(selection.responded), np.nan)
    endog[selection.responded] = as_floats(values, f"The outcome {outcome.name!r}")
    _refuse_untransformed_limits(selection, outcome, endog, frame)
    return endog


def _code(
    parsed: Formula,
    source: FormulaSource,
    frame: pd.DataFrame,
    selection: Selection,
    others: OtherColumns,
) -> Coded:
    """Evaluate the covariates in the chosen rows, once for all arms."""
    rows = selection.rows
    filling = selection.filling
    donated = filling.with_donated(frame, rows.kept)
    plain, raw = _sort_variables(parsed, donated)
    marked = {name: filling.missing[name] for name in filling.places}
    sample = _read_columns(donated, raw, rows, marked)
    factors = code_factors(parsed.factors, sample, source.namespace(), filling.missing)
    notes = list(parsed.notes)
    for factor in factors.values():
        refuse_lags(factor.expression, len(frame))
        notes += question_factor(factor, frame)
    layout = Layout(parsed.terms, factors, len(rows.kept))
    exog = _build(layout, plain, rows)

    variables = Variables(
        names=tuple(frame.columns.tolist()),
        plain=layout.plain,
        raw=sample,
        terms=layout.terms,
        source=replace(source, layout=layout),
        others=others,
    )
    notes += row_numbers([*plain, *raw], frame)
    return Coded.of(selection, exog, distinct_names(layout.names), variables, notes)


def _build(layout: Layout, plain: PlainColumns, rows: KeptRows) -> Matrix:
    """The design, which is sparse if it is large and mostly dummies."""
    n = len(rows.kept)
    p = len(layout.names)
    if not layout.is_sparse:
        exog = np.empty((n, p))
        _copy_plain(plain, rows, exog, layout.plain)
        for block in layout.blocks:
            exog[:, block.columns] = block.build(layout.values)
        return Dense(exog)
    numbers = np.empty((n, len(layout.plain)))
    _copy_plain(plain, rows, numbers, {name: j for j, name in enumerate(layout.plain)})
    parts = [sparse.csr_array(numbers), *(b.build_sparse(layout.values, n) for b in layout.blocks)]
    places = np.r_[list(layout.plain.values()), *(block.columns for block in layout.blocks)]
    return Sparse.of(sparse.hstack(parts, format="csr")[:, np.argsort(places)])


def _refuse_borrowed_columns(borrowed: Namespace, n_rows: int) -> None:
    """Values per row from outside the frame could follow neither dropped rows nor profiles."""
    for name, value in borrowed.items():
        is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
        if is_array and value.shape[:1] == (n_rows,):
            raise FormulaError(
                f"The formula uses your variable {name!r}, which has a value per row but is not "
                "a column of the data. Add it with data.assign(...) and name the column, or "
                "compute what you need from it beforehand."
            )


def _refuse_roles_as_covariates(named: Mapping[str, str], parsed: Formula) -> None:
    reasons = {
        "event": "whether a row is censored follows from its outcome",
        "instrument": "it must vary among rows with the same covariates",
    }
    for role, reason in reasons.items():
        if role in named and any(named[role] in factor.variables for factor in parsed.factors):
            raise FormulaError(
                f"The {role} {named[role]!r} is also among the covariates. Remove it: {reason}."
            )


def _refuse_untransformed_limits(
    selection: Selection, outcome: Factor, endog: Floats, frame: pd.DataFrame
) -> None:
    """A ceiling on pay would cut off no row of ``np.log(pay)``, and so go unnoticed."""
    if outcome.code is None:
        return
    for role in LIMITS.keys() & selection.roles.keys():
        column = selection.roles[role]
        limit = as_floats(column.values, column.subject)
        for name in outcome.variables:
            is_heaped = (frame[name].iloc[selection.rows.kept].to_numpy() == limit).sum() > 1
            if is_heaped and not np.isclose(endog, limit).any():
                raise ValueError(
                    f"{column.subject} is a limit of {name!r}, but the outcome is "
                    f"{outcome.name}. Transform the limit in the same way."
                )


def _plain_gaps(plain: PlainColumns, rows: KeptRows) -> dict[str, Mask]:
    """Where each column is missing, for those that may be."""
    return {
        names[j]: np.isnan(column)
        for names, tile in _tiles(plain, rows)
        for j, column in nonfinite_columns(Dense(tile))
    }


def _copy_plain(
    plain: PlainColumns, rows: KeptRows, exog: Floats, place: Mapping[str, int]
) -> None:
    """With the mean in any gap that the rows still have."""
    for names, tile in _tiles(plain, rows):
        fill_with_means(tile)
        targets = [place[name] for name in names]
        run = range(targets[0], targets[0] + len(targets))
        exog[:, slice(run.start, run.stop) if targets == list(run) else targets] = tile


def _tiles(plain: PlainColumns, rows: KeptRows) -> Iterator[tuple[list[str], Floats]]:
    names = list(plain)
    for chunk in chunks(len(names), len(rows.given), at_least=_NARROWEST_TILE):
        tile = np.array([_with_nan(plain[name]) for name in names[chunk]], dtype=np.float64)
        yield names[chunk], (tile if len(rows.kept) == len(rows.given) else tile[:, rows.kept]).T


def _column_arrays(frame: pd.DataFrame) -> Iterator[Any]:
    """pandas' own iterator is private, but ten times as fast as the public way."""
    if hasattr(frame, "_iter_column_arrays"):
        return frame._iter_column_arrays()
    return (column.array for _, column in frame.items())


def _with_nan(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.to_numpy(np.float64, na_value=np.nan)


def _sort_variables(parsed: Formula, frame: pd.DataFrame) -> tuple[PlainColumns, list[str]]:
    """The covariates that are plain terms, and all the others."""
    alone: dict[str, None] = {}
    involved: dict[str, None] = {}
    for term in parsed.terms:
        if len(term) == 1 and term[0].code is None:
            alone[term[0].variables[0]] = None
        else:
            involved.update((name, None) for factor in term for name in factor.variables)
    wanted = alone.keys() - involved.keys()
    plain = {
        name: array
        for name, array in zip(frame.columns.tolist(), _column_arrays(frame), strict=True)
        if name in wanted and array.dtype.kind in "iuf"
    }
    return plain, [name for name in alone | involved if name not in plain]


def _read_columns(
    frame: pd.DataFrame, names: Sequence[str], rows: KeptRows, gaps: Mapping[str, Mask]
) -> RawColumns:
    columns = {}
    for name in names:
        column = normalize(frame[name].iloc[rows.kept[~gaps[name]] if name in gaps else rows.kept])
        if column.dtype.kind == "f":
            require_finite(column.to_numpy(), f"The column {name!r}")
        columns[name] = filled_column(column, gaps[name]) if name in gaps else column
    return columns


def _evaluate(
    factor: Factor, role: str, frame: pd.DataFrame, rows: KeptRows, outside: Namespace
) -> pd.Series:
    columns = _read_columns(frame, factor.variables, rows, {})
    expression = Expression(factor, columns, outside)
    refuse_lags(expression, len(frame))
    values = expression.values
    declared = expression.declared
    if not isinstance(values, pd.Series) or (declared and role == "outcome"):
        raise FormulaError(f"The formula needs one {role}, but {factor.name} is several columns.")
    return values


def _treatment_values(
    factor: Factor, frame: pd.DataFrame, rows: KeptRows, outside: Namespace
) -> pd.Series:
    """Missing wherever a variable is, although ``I(dose > 0)`` would call that False."""
    known = ~np.any([is_missing(frame[name]) for name in factor.variables], axis=0)[rows.kept]
    values = _evaluate(factor, "treatment", frame, rows.where(known), outside)
    if known.all():
        return values
    gapless = values if values.dtype.kind == "f" else values.astype(object)
    return gapless.set_axis(np.flatnonzero(known)).reindex(range(len(known)))
