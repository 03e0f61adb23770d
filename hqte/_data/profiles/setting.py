"""Design rows for other values of the raw variables, which are set in every row."""

import decimal
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.covariates import Covariates, FormulaSource
from hqte._data.formula.evaluation import CodedFactor, RawColumns, code_factors
from hqte._data.formula.layout import Block, Layout
from hqte._data.formula.reading import read_formula
from hqte._data.frames import as_stored
from hqte._data.matrices import mean_row
from hqte._data.messages import label, listing, plain, quote
from hqte._data.target import Population
from hqte._matrix import Dense, Matrix, Sparse
from hqte._util.arrays import Floats
from hqte.exceptions import FormulaError

# Another machine or version may round the same column differently, but not by this share.
_ROUNDING = 1e-9


def with_values_set(covariates: Covariates, values: Mapping[str, Any]) -> Population:
    """Only the columns that depend on ``values`` are computed anew."""
    variables = covariates.variables
    weights = covariates.sample.given_weights
    vector = covariates.mean.copy()
    changed = {}
    fixed = []
    for name, value in values.items():
        if not pd.api.types.is_scalar(value):
            raise ValueError(
                f"{name!r} needs one value, not {quote(value)}. "
                "For several profiles pass a DataFrame with one in each row."
            )
        if pd.isna(value):
            raise ValueError(f"{name!r} is missing. Give a value, or leave the variable out.")
        if name in variables.plain:
            vector[variables.plain[name]] = _number(name, value)
            fixed.append(variables.plain[name])
        else:
            changed[name] = _like(variables.raw[name], name, plain(value))
    for j, marked in variables.indicators.items():
        if not values.keys().isdisjoint(marked):  # a value that is set is not missing
            vector[j] = 0
            fixed.append(j)
    if not changed:
        return Population(covariates.sample, vector, fixed=np.array(fixed, np.intp))

    layout = current_layout(covariates)
    updated = {
        factor: _evaluate(coded, changed)
        for factor, coded in layout.factors.items()
        if not changed.keys().isdisjoint(factor.variables)
    }
    varying: dict[int, Floats] = {}
    factor_values = layout.values | updated
    for block in layout.blocks:
        if not updated.keys().isdisjoint(block.contrasts):
            rows = block.build(factor_values)
            vector[block.columns] = rows[0] if len(rows) == 1 else mean_row(Dense(rows), weights)
            positions = range(block.columns.start, block.columns.stop)
            if len(rows) == 1:
                fixed.extend(positions)
            else:
                varying.update(zip(positions, rows.T, strict=True))
    return Population(covariates.sample, vector, fixed=np.array(fixed, np.intp), varying=varying)


def _number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real | np.bool_ | decimal.Decimal):
        raise ValueError(f"{name!r} is numeric, so it needs a number, not {quote(value)}.")
    if not math.isfinite(value):
        raise ValueError(f"{name!r} must be finite, not {value}.")
    return float(value)


def _like(column: pd.Series, name: str, value: Any) -> pd.Series:
    """``value`` as one row of the sample's column, in that column's type."""
    kind = column.dtype.kind
    if kind in "if":
        number = _number(name, value)
        stays_whole = kind == "i" and number.is_integer() and abs(number) < 2**63
        return pd.Series([int(value) if stays_whole else as_stored(number, column)])
    if kind in "mM":
        try:
            if isinstance(value, numbers.Number):
                raise TypeError
            return pd.Series([value], dtype=column.dtype)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name!r} needs a value like {column.iloc[0]}, not {quote(value)}."
            ) from None
    levels = pd.Series([False, True]) if kind == "b" else column.drop_duplicates()
    if value not in (known := levels.tolist()):
        raise ValueError(
            f"{name!r} has no level {quote(value)}; its levels are "
            f"{listing(sorted(known, key=str))}."
        )
    return levels.iloc[[known.index(value)]].reset_index(drop=True)


def _evaluate(coded: CodedFactor, changed: RawColumns) -> np.ndarray:
    """One row if all the factor's variables are set, else one for each row of the sample."""
    sample = coded.expression.sample
    columns = {name: changed.get(name, column) for name, column in sample.items()}
    n_rows = max(map(len, columns.values()))
    for name in changed.keys() & columns.keys():
        columns[name] = columns[name].repeat(n_rows).reset_index(drop=True)
    try:
        return coded.evaluate(columns)
    except FormulaError as error:
        for name, column in sample.items():
            if name in changed and coded.levels is None and column.dtype.kind in "if":
                value = changed[name].iloc[0]
                low = column.min()
                high = column.max()
                if not low <= value <= high:
                    raise ValueError(
                        f"{coded.name} is not defined at {name}={label(value)}, outside the "
                        f"range of {name!r} in the data, [{label(low)}, {label(high)}]. Choose a "
                        "value inside it, or give a spline a wider lower_bound and upper_bound."
                    ) from error
        raise


def columns_of(covariates: Covariates, name: Any, argument: str) -> list[int]:
    """Every design column that a raw variable enters; or else those of a term or a column."""
    if not isinstance(name, str) or name not in covariates.variables.raw:
        return list(covariates.find_columns([name], argument))
    return [
        j
        for block in current_layout(covariates).blocks
        if any(name in factor.variables for factor in block.contrasts)
        for j in range(block.columns.start, block.columns.stop)
    ]


def current_layout(covariates: Covariates) -> Layout:
    """The formula's layout; after loading, it is rebuilt and must give the stored design."""
    variables = covariates.variables
    source = variables.source
    assert source is not None  # only a formula has raw variables
    if source.layout is None:
        outside = source.namespace()
        try:
            parsed = read_formula(source.formula, variables.names, source.reserved, outside)
            gaps = {name: gap.rows for name, gap in variables.gaps.items()}
            factors = code_factors(parsed.factors, variables.raw, outside, gaps)
            layout = Layout(parsed.terms, factors, len(covariates.sample.endog))
        except (FormulaError, KeyError) as error:
            raise _not_rebuilt(source, str(error)) from error
        if tuple(layout.names) != covariates.own_names or layout.plain != variables.plain:
            raise _not_rebuilt(source, "It now gives other columns.")
        for block in layout.blocks:
            if not _rebuilds(block, layout, covariates.sample.exog):
                name = covariates.sample.column_names[block.columns.start]
                raise _not_rebuilt(source, f"It now gives other values for {name!r}.")
        source.layout = layout
    return source.layout


def _rebuilds(block: Block, layout: Layout, exog: Matrix) -> bool:
    if not isinstance(exog, Sparse):
        stored = exog.take(np.r_[block.columns]).T
        change = np.abs(block.build(layout.values) - stored)
        return bool((change <= _ROUNDING * np.abs(stored).max(axis=0)).all())
    stored = exog.by_column[:, block.columns]
    change = abs(block.build_sparse(layout.values, exog.shape[0]) - stored)
    return not (change.max(axis=0) > _ROUNDING * abs(stored).max(axis=0)).nnz


def _not_rebuilt(source: FormulaSource, reason: str) -> ValueError:
    own = [name for name in source.objects if name not in ("np", "pd")]
    advice = (
        f"It uses your {listing(own)}: define them as they were, in an importable module for a "
        "pickle, or before HQTEResults.load or in its eval_env for a saved file."
        if own
        else "Fit the model again, or give z as a design vector."
    )
    return ValueError(f"the stored formula does not rebuild the design. {reason} {advice}")
