"""Design rows for data other than the model's: rows to predict for, and target populations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hqte._data.covariates import Covariates, OtherColumns, Variables
from hqte._data.frames import (
    KeptRows,
    as_floats,
    as_frame,
    describe_values,
    is_missing,
    is_numeric,
    normalize,
    to_pandas,
)
from hqte._data.messages import count_rows, listing
from hqte._data.profiles.setting import current_layout
from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Dense, Sparse
from hqte._util.arrays import Floats, Indices, Mask, require_memory
from hqte.exceptions import FormulaError

_BLOCK_ENTRIES = 2**23  # 64 MB of the design at a time


def read_target(covariates: Covariates, data: Any) -> Covariates:
    """Another population, in the model's columns. Any of its variables can form groups."""
    frame = as_frame(data)
    variables = covariates.variables
    needed = [*variables.plain, *variables.raw]
    if absent := [name for name in needed if name not in frame.columns]:
        raise ValueError(
            f"The target lacks the covariates {listing(absent)}. Add them, or leave them out of "
            "the model if they neither confound nor modify the effect."
        )
    weights = _target_weights(frame, variables.weights)
    rows = KeptRows.all_of(frame.index).where(weights > 0)
    used = frame[needed].iloc[rows.kept]
    if not len(used):
        raise ValueError("The target has no rows.")
    if unfilled := [n for n in needed if n not in variables.gaps and is_missing(used[n]).any()]:
        raise ValueError(
            f"The target has missing values in {listing(unfilled)}. Fill them in, or drop those "
            "rows. Only gaps that missing='adjust' has filled in the study are filled here too."
        )
    is_sparse = isinstance(covariates.sample.exog, Sparse)
    try:
        blocks = (each.sample.exog.to_array() for _, each in in_blocks(covariates, used))
        parts = list(map(sparse.csr_array, blocks) if is_sparse else blocks)
    except FormulaError as error:
        raise FormulaError(
            f"In the target: {error} Leave out the rows that the study has none like, or give a "
            "spline a wider lower_bound and upper_bound."
        ) from None
    exog = Sparse.of(sparse.vstack(parts)) if is_sparse else Dense(np.vstack(parts))
    weights = weights[rows.kept]
    names = covariates.sample.column_names
    sample = Sample.outside(exog, names, weights if np.ptp(weights) else None)
    return Covariates(sample, rows, Variables(tuple(frame), {}, others=OtherColumns(frame)))


def _target_weights(frame: pd.DataFrame, name: str | None) -> Floats:
    if name not in frame.columns:
        return np.ones(len(frame))
    weights = as_floats(frame[name], f"The target's column of weights, {name!r},")
    if invalid := int(np.sum(~(np.isfinite(weights) & (weights >= 0)))):
        raise ValueError(
            f"The target's weights, {name!r}, are missing, infinite or negative in "
            f"{count_rows(invalid)}. Correct them, or drop those rows."
        )
    return weights


def as_rows(data: Any, columns: Sequence[str] | None) -> pd.DataFrame:
    """A frame, or a single row. A model of arrays, which has ``columns``, also takes a matrix."""
    data = to_pandas(data)
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping) and all(map(pd.api.types.is_scalar, data.values())):
        data = pd.DataFrame([data])
    elif columns is not None and not isinstance(data, pd.DataFrame | Mapping):
        if sparse.issparse(data):
            size = data.dtype.itemsize * np.prod(data.shape, dtype=float)
            require_memory(size, "A dense copy of data", "Pass its rows in batches.")
            data = data.toarray()
        matrix = np.atleast_2d(data)
        if matrix.ndim != 2 or matrix.shape[1] != len(columns):
            raise ValueError(
                f"data must have the {len(columns):,} columns of exog; got shape {matrix.shape}."
            )
        data = pd.DataFrame(matrix, columns=list(columns), copy=False)
    return as_frame(data)


def read_rows(covariates: Covariates, data: Any) -> pd.DataFrame:
    """The covariates' columns of `as_rows`."""
    variables = covariates.variables
    frame = as_rows(data, None if variables.source else list(variables.plain))
    needed = [*variables.plain, *variables.raw]
    if absent := [name for name in needed if name not in frame.columns]:
        raise ValueError(
            f"data lacks the covariates {listing(absent)}. A prediction needs them all; for the "
            "effect at some values, averaged over the other covariates, use at()."
        )
    return frame[needed]


def in_blocks(covariates: Covariates, frame: pd.DataFrame) -> Iterator[tuple[Indices, Population]]:
    """The positions and the design of the complete rows of a frame from `read_rows`.

    A variable that was filled in the model's own rows is filled alike.
    """
    names = covariates.sample.column_names
    variables = covariates.variables
    fills = {name: covariates.fill(name) for name in variables.gaps}
    n_plain = len(variables.plain)
    height = max(_BLOCK_ENTRIES // len(names), 1)
    for start in range(0, len(frame), height):
        block = frame.iloc[start : start + height]
        missing = {name: is_missing(block[name]) for name in fills}
        if fills:
            block = block.assign(**{n: _filled(block[n], missing[n], fills[n]) for n in fills})
        plain = _numbers(block.iloc[:, :n_plain])
        raw = block.iloc[:, n_plain:]
        gaps = [np.isnan(plain).any(axis=1), *(is_missing(raw[name]) for name in raw)]
        complete = np.flatnonzero(~np.any(gaps, axis=0))
        if len(complete) < len(block):
            plain = plain[complete]
            raw = raw.iloc[complete]
        if len(complete):
            exog = _design(covariates, plain, raw)
            for j, marked in variables.indicators.items():
                exog[:, j] = np.mean([missing[name][complete] for name in marked], axis=0)
            yield start + complete, Population.of(Sample.outside(Dense(exog), names))


def _filled(column: pd.Series, gap: Mask, value: Any) -> pd.Series:
    return column.astype(object).mask(gap, value).infer_objects() if gap.any() else column


def _numbers(frame: pd.DataFrame) -> Floats:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        matrix = frame.to_numpy(float)
    else:
        matrix = np.array([as_floats(frame[name], f"The column {name!r}") for name in frame]).T
    if (infinite := np.isinf(matrix).any(axis=0)).any():
        raise ValueError(f"data is infinite in {listing(frame.columns[infinite])}. Correct it.")
    return matrix


def _design(covariates: Covariates, plain: Floats, raw: pd.DataFrame) -> Floats:
    variables = covariates.variables
    exog = np.empty((len(plain), covariates.sample.exog.shape[1]), order="F")
    exog[:, list(variables.plain.values())] = plain
    if variables.source is None:
        return exog
    columns = {name: normalize(raw[name]) for name in raw}
    for name, column in columns.items():
        if is_numeric(variables.raw[name]) and not is_numeric(column):
            raise ValueError(f"The column {name!r} must be numeric, but {describe_values(column)}.")
    layout = current_layout(covariates)
    values = {factor: coded.evaluate(columns) for factor, coded in layout.factors.items()}
    for block in layout.blocks:
        exog[:, block.columns] = block.build(values)
    return exog
