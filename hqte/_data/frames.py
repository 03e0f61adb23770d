"""The user's frames and columns: brought to a few plain dtypes, and matched to the rows kept."""

import functools
import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hqte._data.messages import count_rows, listing, quote
from hqte._util.arrays import Floats, Indices, Mask

_REAL_KINDS = ("floating", "mixed-integer-float", "decimal")
_TRANSPORT_ZERO = 16.0**-65  # what pandas.read_sas makes of a zero in a SAS transport file
TEXT_ADVICE = (
    "Convert it with pandas.to_numeric, or read the file with read_csv's decimal=, thousands= "
    "or na_values=."
)
DURATION_ADVICE = (
    "Compute days as (end - start) / pandas.Timedelta(days=1), which keeps a missing date "
    "missing; to_numeric and astype(int) turn it into a huge negative number."
)
_TIME_KINDS = ("timedelta64", "timedelta", "datetime64", "datetime", "date")


def to_pandas(data: Any) -> Any:
    """polars and Arrow objects as pandas ones; anything else as it is."""
    if type(data).__name__ == "LazyFrame":
        raise TypeError("A LazyFrame holds no rows yet; pass its .collect().")
    return data.to_pandas() if hasattr(data, "to_pandas") else data


def as_frame(data: Any) -> pd.DataFrame:
    """``data`` as a DataFrame with distinct text names. It may be the caller's own."""
    frame = to_pandas(data)
    if isinstance(frame, Mapping):
        shared_index({quote(name): column for name, column in frame.items()})
        frame = pd.DataFrame(dict(frame))
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "data must be a DataFrame (pandas or polars), an Arrow table or a dict of columns, "
            f"not {type(data).__name__}."
        )
    labels = frame.columns.tolist()
    if (names := distinct_names(labels)) != labels:
        frame = frame.copy(deep=False)
        frame.columns = names
    return frame


def distinct_names(labels: Iterable[Any]) -> list[str]:
    """Column labels as text; none may repeat."""
    names = [str(each) for each in labels]
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(f"Duplicate column names: {listing(repeated)}. Rename or drop them.")
    return names


def name_of(column: pd.Series, default: str) -> str:
    """A column's name as text, if it has one."""
    return default if column.name in (None, "") else str(column.name)


def shared_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """The row labels of those inputs that have some; they must agree."""
    labelled = [(n, v.index) for n, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise misaligned(name, labelled[0][0])
    return labelled[0][1] if labelled else None


def misaligned(name: str, other: str) -> ValueError:
    """The error for two inputs whose row labels disagree."""
    return ValueError(
        f"The index of {name} differs from that of {other}, so their rows may not be aligned. "
        "Reindex it, or pass .to_numpy() to match rows by position."
    )


def as_series(values: Any, argument: str) -> pd.Series:
    """One value per row, from a Series, a list, an array or a single column."""
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    # A list keeps each item's type: NumPy would turn ["a", nan] into ["a", "nan"].
    array = np.asanyarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        seen = f"shape {array.shape}" if array.ndim else quote(values)
        raise ValueError(f"{argument} must hold one value per row; got {seen}.")
    return pd.Series(array)


def is_missing(column: pd.Series) -> np.ndarray:
    """Where a column is NA, or NaN: Arrow and nullable floats tell the two apart."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return column.isna().to_numpy()


def normalize(column: pd.Series) -> pd.Series:
    """A copy of a complete column as int64, floats, bool, dates, a Categorical or objects.

    Narrow integers are widened. float32 is kept, for its 0.1 would be above 0.1 in float64.
    """
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().copy()
    kind = column.dtype.kind
    if kind in "mM":
        return pd.Series(column.tolist()) if isinstance(column.dtype, pd.ArrowDtype) else column
    if kind not in "biuf":
        column = pd.Series(column.to_numpy(dtype=object), dtype=object, copy=True)
        inferred = infer_dtype(column)
        kind = "f" if inferred in _REAL_KINDS else {"boolean": "b", "integer": "i"}.get(inferred)
    if kind is None:
        return column
    if kind in "iu" and len(column) and max(-int(column.min()), int(column.max())) >= 2**63:
        kind = "f"
    dtype: Any = {"b": np.bool_, "f": np.float64}.get(kind, np.int64)
    if kind == "f" and column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4:
        dtype = np.float32
    values = column.to_numpy(dtype=dtype, copy=True)
    if dtype is np.float64:
        values[values == _TRANSPORT_ZERO] = 0
    return pd.Series(values)


def is_narrow(column: pd.Series) -> bool:
    """Whether a normalised column holds floats of single precision."""
    return column.dtype == np.float32


def as_stored(number: Any, column: pd.Series) -> Any:
    """The value in a narrow column that pandas finds equal to ``number``; else ``number``."""
    if is_narrow(column) and isinstance(number, numbers.Real):
        with np.errstate(over="ignore"):
            stored = column.dtype.type(number)
        if (column == stored).any():
            return stored
    return number


def require_labels(column: pd.Series, subject: str, error: type[Exception] = ValueError) -> None:
    """Refuse cells that hold several values, as those of a polars list or struct do."""
    if column.dtype == object:
        for cell in column:
            if not isinstance(cell, Hashable):
                raise error(
                    f"{subject} must hold numbers or labels, but holds several values in a cell, "
                    f"such as {quote(cell)}. Leave it out, or give each value its own column."
                )


def as_text(label: Any) -> Any:
    """Bytes, as which ``read_sas`` returns text, decoded; any other label as it is."""
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """In their own order; labels that cannot be compared, by the names of their types."""

    def compare(a: Any, b: Any) -> int:
        try:
            return int(a > b) - int(a < b)
        except TypeError:
            return compare(type(a).__name__, type(b).__name__)

    return sorted(labels, key=functools.cmp_to_key(compare))


def is_numeric(column: pd.Series) -> bool:
    """Whether a normalised column holds numbers; truth values count."""
    return column.dtype.kind in "bif"


def as_floats(column: pd.Series, subject: str, advice: str = TEXT_ADVICE) -> Floats:
    """A numeric column as new floats, with NaN where it is missing."""
    present = ~is_missing(column)
    values = normalize(column if present.all() else column[present])
    if len(values) and not is_numeric(values):
        if infer_dtype(values) in _TIME_KINDS:
            advice = DURATION_ADVICE
        raise ValueError(f"{subject} must be numeric, but {describe_values(values)}. {advice}")
    floats = np.full(len(column), np.nan)
    floats[present] = values.to_numpy(dtype=np.float64)
    return floats


def describe_values(column: pd.Series) -> str:
    """What a column holds in place of numbers, with the most telling value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return f"it is categorical, with values such as {quote(column.iloc[0])}"
    unreadable = column[is_unreadable(column)]
    sample = (unreadable if len(unreadable) else column).iloc[0]
    kind = "text" if isinstance(sample, str | bytes) else "values"
    return f"it holds {kind} such as {quote(sample)}"


def is_unreadable(column: pd.Series) -> np.ndarray:
    """Where a cell, as text, is no number."""
    texts = pd.Series([str(as_text(value)) for value in column], dtype=object)
    return pd.to_numeric(texts, errors="coerce").isna().to_numpy()


def require_finite(values: np.ndarray, subject: str, error: type[Exception] = ValueError) -> None:
    """Refuse infinities and NaN in one column, or in a factor's few."""
    bad = ~np.isfinite(values)
    if bad.any():
        rows = count_rows(int(bad.reshape(len(bad), -1).any(axis=1).sum()))
        raise error(
            f"{subject} is not finite ({values[bad][0]}) in {rows}. "
            "Correct or leave out those rows, or use a transformation that is finite there."
        )


@dataclass(frozen=True, eq=False)
class KeptRows:
    """The rows that were given, and the positions of those that were kept."""

    given: pd.Index
    kept: Indices
    labelled: bool = True  # False for plain arrays, whose rows only have positions

    @classmethod
    def all_of(cls, index: pd.Index, *, labelled: bool = True) -> "KeptRows":
        return cls(index.copy(deep=True), np.arange(len(index)), labelled)

    @cached_property
    def labels(self) -> pd.Index:
        return self.given if len(self.kept) == len(self.given) else self.given[self.kept]

    def where(self, keep: Mask) -> "KeptRows":
        """Those of the kept rows for which ``keep`` holds."""
        return KeptRows(self.given, self.kept[keep], self.labelled)

    def take(self, values: Any, argument: str) -> pd.Series:
        """The kept rows of ``values``, which has one for each given or each kept row."""
        column = as_series(values, argument)
        has_all = len(column) == len(self.given)
        if not has_all and len(column) != len(self.kept):
            in_use = "" if self.labels is self.given else f", of which {len(self.kept):,} are used"
            raise ValueError(
                f"{argument} has {count_rows(len(column))}, "
                f"but the data have {len(self.given):,}{in_use}."
            )
        has_labels = self.labelled and isinstance(values, pd.Series | pd.DataFrame)
        column = column.iloc[self.kept] if has_all else column
        if has_labels and not self.labels.equals(column.index):
            raise misaligned(argument, "the data")
        return column

    def take_mask(self, values: Any, argument: str) -> Mask:
        """Like ``take``, for truth values."""
        column = require_complete(self.take(values, argument), argument)
        if not is_numeric(column) or not column.isin([0, 1, False, True]).all():
            raise TypeError(f"{argument} must be a mask of True and False, like data.age > 40.")
        return column.to_numpy(dtype=bool)


def require_complete(column: pd.Series, argument: str) -> pd.Series:
    """The normalised column, unless it has missing values."""
    if gaps := int(is_missing(column).sum()):
        raise ValueError(
            f"{argument} is missing in {count_rows(gaps)}. Fill in the missing values, "
            "or leave those rows out of the data."
        )
    column = normalize(column)
    require_labels(column, argument)
    return column


def subset_rows(index: pd.Index, subset: Any) -> KeptRows:
    """The rows that ``subset``, a mask or some index labels, selects; in the data's order."""
    rows = KeptRows.all_of(index)
    if subset is None:
        return rows
    subset = to_pandas(subset)
    if not pd.api.types.is_list_like(subset):
        raise TypeError(
            "subset must be a mask, like data.age > 40, or a list of index labels; "
            f"got {type(subset).__name__}."
        )
    labels = subset if isinstance(subset, pd.Index) else pd.Index(list(subset))
    if pd.api.types.infer_dtype(labels.dropna()) == "boolean":
        keep = rows.take_mask(subset, "subset")
    else:
        if len(unknown := labels[~labels.isin(index)]):
            raise ValueError(f"subset has labels that are not in the index: {listing(unknown)}.")
        keep = index.isin(labels)
        if len(labels) > keep.sum():
            raise ValueError(
                "subset repeats index labels. If it is a mask of 0 and 1, use .astype(bool); "
                "to repeat rows, pass data.loc[labels] as the data."
            )
    if not keep.any():
        raise ValueError("subset selects no rows.")
    return rows.where(keep)
