"""Build a design from an outcome, a matrix of covariates and a treatment."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hqte._data.assembly import Coded, assemble, select_rows
from hqte._data.covariates import OtherColumns, Variables
from hqte._data.design import Design
from hqte._data.frames import (
    KeptRows,
    as_floats,
    as_series,
    distinct_names,
    name_of,
    shared_index,
    to_pandas,
)
from hqte._data.matrices import FLOAT_BYTES, MAX_COPIED_BYTES, columns_equal_to, nonfinite_columns
from hqte._data.roles import check_outcomes, code_treatment, read_roles
from hqte._matrix import Dense, Matrix, Sparse, unwrap, wrap
from hqte._util.arguments import for_outcomes
from hqte._util.arrays import Mask

_FORMULA_ADVICE = "Convert it to numbers, or let HQTE.from_formula code it as categories."


def designs_from_arrays(
    endog: Any,
    exog: Any,
    treatment: Any,
    *,
    treated: Any = None,
    control: Any = None,
    missing: str = "raise",
    **given: Any,
) -> list[Design]:
    """A design for each column of ``endog``, on the rows that have that outcome.

    No constant is added, and a large matrix is not copied or widened. ``given`` has the other
    roles by name.
    """
    outcomes = _split_outcomes(to_pandas(endog))
    check_outcomes([name for name, _ in outcomes], given)
    index = shared_index({"exog": exog, "endog": outcomes[0][1], "treatment": treatment, **given})
    matrix, names = _as_matrix(frame := to_pandas(exog))
    n_rows = matrix.shape[0]
    labelled = index is not None and len(index) == n_rows
    rows = KeptRows.all_of(index if labelled else pd.RangeIndex(n_rows), labelled=labelled)
    columns = [rows.take(outcome, "endog") for _, outcome in outcomes]
    arm = rows.take(treatment, "treatment")
    arms = code_treatment(name_of(arm, "treatment"), arm, treated, control)
    gaps = {names[j]: np.isnan(column) for j, column in nonfinite_columns(matrix)}
    roles = read_roles(given, rows)
    labels = [name_of(column, name) for column, (name, _) in zip(columns, outcomes, strict=True)]
    endogs = [
        as_floats(y, f"The outcome {name!r}") for y, name in zip(columns, labels, strict=True)
    ]
    selections = for_outcomes(
        labels,
        lambda name, y: select_rows(rows, arms, {name: np.isnan(y)}, gaps, roles, missing),
        labels,
        endogs,
    )
    variables = Variables(names=tuple(names), plain={name: j for j, name in enumerate(names)})
    if isinstance(frame, pd.DataFrame) and not all(each.keep.all() for each in selections):
        # A survey's design counts the rows that are left out, so their strata must stay at hand.
        variables = replace(variables, others=OtherColumns.of(frame.set_axis(names, axis=1), ()))

    designs = []
    coded = {}
    for name, values, selection in zip(labels, endogs, selections, strict=True):
        if selection.key not in coded:
            kept = _kept_rows(matrix, selection.keep)
            if selection.filling.missing:
                kept = selection.filling.filled_matrix(kept, names)
            coded[selection.key] = Coded.of(selection, kept, names, variables)
        designs.append(assemble(selection, values[selection.keep], name, coded[selection.key]))
    return designs


def _split_outcomes(endog: Any) -> list[tuple[str, Any]]:
    """Each outcome's name and values. A matrix has the columns y1, y2, ..., as in statsmodels."""
    if isinstance(endog, pd.DataFrame) and endog.shape[1] > 1:
        return [(str(name), column) for name, column in endog.items()]
    array = np.asanyarray(endog, dtype=object if isinstance(endog, list | tuple) else None)
    if array.ndim != 2 or array.shape[1] < 2:
        return [("y", endog)]
    return [(f"y{j}", column) for j, column in enumerate(array.T, start=1)]


def _kept_rows(matrix: Matrix, keep: Mask) -> Matrix:
    """A private copy in float64 if that is small; else, where it can be, the caller's own."""
    if isinstance(matrix, Sparse):
        return matrix if keep.all() else wrap(unwrap(matrix.rows(keep)))
    is_small = FLOAT_BYTES * int(keep.sum()) * matrix.shape[1] <= MAX_COPIED_BYTES
    if keep.all() and not is_small:
        return matrix
    kept = matrix.rows(keep)
    # A product with some rows of a float64 array reads them all, and so would meet their NaNs.
    is_copied = is_small or matrix.is_float_array
    return Dense(np.ascontiguousarray(kept.to_array())) if is_copied else kept


def _as_matrix(exog: Any) -> tuple[Matrix, list[str]]:
    """Numbers, which may still be the caller's own, and the column names."""
    names = getattr(getattr(exog, "design_info", None), "column_names", None)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(name_of(exog, "x1"))
    if isinstance(exog, pd.DataFrame):
        names = exog.columns.tolist()
        dtypes = set(exog.dtypes)
    elif sparse.issparse(exog):
        exog = exog.reshape((-1, 1)) if exog.ndim == 1 else exog
        dtypes = {exog.dtype}
    else:
        try:
            exog = np.asanyarray(exog)
        except ValueError:
            raise ValueError("The rows of exog must all have the same length.") from None
        exog = exog[:, None] if exog.ndim == 1 else exog
        dtypes = {exog.dtype}
    if exog.ndim != 2 or 0 in exog.shape:
        raise ValueError(f"exog must be a matrix of rows by columns; got shape {exog.shape}.")

    is_ready = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    if sparse.issparse(exog):
        if not is_ready:
            raise TypeError(f"A sparse exog must hold real numbers; got {exog.dtype}.")
        numbers = exog
    elif is_ready and not np.ma.is_masked(exog):
        numbers = (
            exog.to_numpy(np.result_type(*dtypes)) if hasattr(exog, "iloc") else np.asarray(exog)
        )
    else:
        numbers = np.empty(exog.shape)
        for j, (name, column) in enumerate(pd.DataFrame(exog).items()):
            subject = f"Column {name!r} of exog"
            numbers[:, j] = as_floats(as_series(column, subject), subject, _FORMULA_ADVICE)
    matrix = wrap(numbers)
    return matrix, _default_names(matrix) if names is None else distinct_names(names)


def _default_names(matrix: Matrix) -> list[str]:
    """x1, x2, ..., and const for a column of ones, as in statsmodels."""
    names = [f"x{j}" for j in range(1, matrix.shape[1] + 1)]
    if ones := columns_equal_to(matrix, np.ones(matrix.shape[0])):
        names.insert(ones[0], "const")
    return names[: matrix.shape[1]]
