"""A design as JSON and plain arrays. Files in this format must open in every later release.

A value is JSON's own null, boolean, integer, finite number or string, or else a one-entry
object whose key names its type. A sequence of values is an object with a "kind".
"""

import datetime
import decimal
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hqte._data.covariates import FormulaSource, Variables
from hqte._data.formula.factors import Namespace
from hqte._data.frames import KeptRows, normalize
from hqte._data.gaps import Gap
from hqte._data.matrices import nonfinite_columns
from hqte._data.messages import WITHHELD, Note, plain
from hqte._data.roles import LIMITS
from hqte._data.sample import ROLES, Assignment, Categories, Names, Sample
from hqte._matrix import Dense, Matrix, Sparse, unwrap, wrap
from hqte.exceptions import BalanceWarning, HQTEWarning, MissingValueWarning

StoredArrays = Mapping[str, np.ndarray]
Parts = tuple[Sample, KeptRows, Variables, Names, tuple[Note, ...]]  # of a design

# Version 2 adds the roles, and 3 covariates that are sparse or not float64. A design is written
# in the lowest that holds it, which older releases can read.
_VERSIONS = (1, 2, 3)
_CATEGORIES = {each.__name__: each for each in (BalanceWarning, HQTEWarning, MissingValueWarning)}
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)

Json = Any

_READERS: dict[str, Callable[[Json], Any]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timestamp": lambda pair: _in_zone(pd.Timestamp(pair[0]), pair[1]),
    "timedelta": pd.Timedelta,
    "period": lambda pair: pd.Period(pair[0], freq=pair[1]),
    "interval": lambda parts: pd.Interval(*map(decode_value, parts)),
    "list": lambda items: [decode_value(item) for item in items],
    "tuple": lambda items: tuple(map(decode_value, items)),
    "set": lambda items: set(map(decode_value, items)),
    "dict": lambda pairs: dict(map(decode_value, pairs)),
    "range": lambda bounds: range(*bounds),
    "array": lambda items: np.array(decode_value(items)),
}


def write_state(
    sample: Sample, rows: KeptRows, variables: Variables, names: Names, notes: tuple[Note, ...]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Columns of the data that are not covariates are left out; only their names are kept."""
    source = variables.source
    arrays: dict[str, np.ndarray] = {
        "endog": sample.endog,
        **_write_exog(sample.exog),
        **({"treated": sample.treated} if sample.n_arms == 2 else {"arm": sample.arm}),
        "kept_rows": rows.kept.astype(np.int64),
    }
    if sample.given_weights is not None:
        arrays["weights"] = sample.given_weights
    arrays |= {role: getattr(sample, role) for role in names.roles}
    if sample.assignment is not None:
        arrays["blocks"] = sample.assignment.blocks
        if sample.assignment.propensities is not None:
            arrays["propensities"] = sample.assignment.propensities
    meta = {
        "version": (2 if names.roles else 1) if sample.exog.is_float_array else 3,
        "endog_name": names.endog,
        "exog_names": list(sample.column_names),
        "treatment_name": names.treatment,
        "arm_labels": list(sample.arm_labels),
        "weighted": sample.given_weights is not None,
        "notes": [[note.category.__name__, note.text, note.public or note.text] for note in notes],
        "index": encode_sequence(_labels_in_use(rows), "index", arrays),
        "index_names": [encode_value(n if is_plain_data(n) else str(n)) for n in rows.given.names],
        "labelled": rows.labelled,
        "data_columns": list(variables.names),
        "plain": [[name, column] for name, column in variables.plain.items()],
        "raw": [
            [name, encode_sequence(pd.Index(column, dtype=column.dtype), f"raw_{k}", arrays)]
            for k, (name, column) in enumerate(variables.raw.items())
        ],
        "terms": [[name, *span] for name, span in variables.terms.items()],
        "formula": source
        and {
            "text": source.formula,
            # The columns that '.' leaves out; version 1 has room for only one.
            "weights_column": source.reserved[0] if source.reserved else None,
            "role_columns": list(source.reserved[1:]),
            "constants": {n: encode_value(v) for n, v in source.constants.items()},
            "functions": list(source.objects),
        },
    }
    optional: Json = {
        "roles": dict(names.roles),
        "categories": [[*each[:-1], list(each.labels)] for each in sample.categories],
    }
    optional["weights_name"] = variables.weights
    if variables.gaps:
        optional["gaps"] = [[name, gap.indicator] for name, gap in variables.gaps.items()]
        arrays["gaps"] = np.array([gap.rows for gap in variables.gaps.values()])
    return meta | {key: value for key, value in optional.items() if value}, arrays


def read_state(meta: Json, arrays: StoredArrays, namespace: Namespace) -> Parts:
    """Undo ``write_state``; ValueError if the state is not one that it gives."""
    try:
        return _read_parts(meta, arrays, namespace)
    except _DAMAGE as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"The saved design cannot be read: {reason}.") from error


def _read_parts(meta: Json, arrays: StoredArrays, namespace: Namespace) -> Parts:
    _require(meta["version"] in _VERSIONS, f"its version, {meta['version']!r}, is not 1, 2 or 3")
    names = _texts(meta["exog_names"])
    n_rows = len(arrays["endog"])
    endog = _array(arrays, "endog", np.float64, (n_rows,))
    exog = _read_exog(arrays, (n_rows, len(names)), meta["version"])
    labels = _texts(meta["arm_labels"])
    stored = ("treated", np.bool_) if len(labels) == 2 else ("arm", np.intp)
    arm = _array(arrays, *stored, (n_rows,)).astype(np.intp)
    weights = _array(arrays, "weights", np.float64, (n_rows,)) if meta["weighted"] else None
    _require(0 < len(names) == len(set(names)), "its column names are not distinct")
    _require(len(labels) > 1, "its arms are not labelled")
    for rows in (arm, arm[~np.isnan(endog)]):
        _require(np.array_equal(np.unique(rows), range(len(labels))), "an arm is empty or unnamed")
    _require(not np.isinf(endog).any() and not any(nonfinite_columns(exog)), "it is not finite")
    _require(weights is None or (np.isfinite(weights) & (weights > 0)).all(), "a weight is invalid")
    endog_name, treatment_name = _texts([meta["endog_name"], meta["treatment_name"]])
    role_names = dict(meta["roles"] if meta["version"] == 2 else meta.get("roles", {}))
    _texts(list(role_names.values()))
    roles: dict[str, Any] = {role: _read_role(role, arrays, endog) for role in role_names}
    categories = tuple(
        Categories(variable, is_column, start, _texts(own))
        for variable, is_column, start, own in meta.get("categories", ())
    )
    for variable, _, start, own in categories:
        _texts([variable])
        is_placed = isinstance(start, int) and 0 < start <= len(names) - len(own) + 1
        _require(is_placed and bool(own), "a factor is misplaced")
    return (
        Sample(
            endog,
            exog,
            arm,
            names,
            weights,
            **roles,
            categories=categories,
            arm_labels=labels,
            assignment=_read_assignment(arrays, len(labels), n_rows),
        ),
        _read_rows(meta, arrays, n_rows),
        _read_variables(meta, arrays, exog.shape, namespace),
        Names(endog_name, treatment_name, role_names),
        tuple(_read_note(*_texts(entry)) for entry in meta["notes"]),
    )


def _read_assignment(arrays: StoredArrays, n_arms: int, n_rows: int) -> Assignment | None:
    if "blocks" not in arrays:
        return None
    blocks = _array(arrays, "blocks", np.intp, (n_rows,))
    _require(0 <= blocks.min() <= blocks.max() < n_rows, "its blocks are not numbered")
    if "propensities" not in arrays:
        return Assignment(blocks)
    return Assignment(blocks, _array(arrays, "propensities", np.float64, (n_arms, n_rows)))


def _read_note(category: str, text: str, public: str = WITHHELD) -> Note:
    return Note(_CATEGORIES[category], text, public)


def _labels_in_use(rows: KeptRows) -> pd.Index:
    """The index, in which rows that were left out keep their place but not their label."""
    if isinstance(rows.given, pd.RangeIndex):
        return rows.given
    positions = np.full(len(rows.given), rows.kept[0])
    positions[rows.kept] = rows.kept
    index = rows.given[positions]
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    for k, level in enumerate(levels):
        # Categories are labels too.
        if isinstance(level, pd.CategoricalIndex) and level.nunique() < len(level.categories):
            levels[k] = level.astype(object)
    return pd.MultiIndex.from_arrays(levels) if isinstance(index, pd.MultiIndex) else levels[0]


def _write_exog(exog: Matrix) -> dict[str, np.ndarray]:
    stored = unwrap(exog)
    if not isinstance(exog, Sparse):
        return {"exog": stored}
    return {
        "exog_entries": stored.data,
        "exog_columns": stored.indices.astype(np.int64),
        "exog_row_starts": stored.indptr.astype(np.int64),
    }


def _read_exog(arrays: StoredArrays, shape: tuple[int, int], version: int) -> Matrix:
    if version < 3:
        return Dense(_array(arrays, "exog", np.float64, shape))
    if "exog" in arrays:
        stored = arrays["exog"]
        fits = stored.shape == shape and stored.dtype.kind in "biuf"
        _require(fits, "exog has the wrong shape or type")
        return Dense(stored)
    starts = _array(arrays, "exog_row_starts", np.int64, (shape[0] + 1,))
    entries = _array(arrays, "exog_entries", np.float64, (starts[-1],))
    columns = _array(arrays, "exog_columns", np.int64, (starts[-1],))
    # SciPy's compiled code trusts these positions.
    is_inside = (np.diff(starts) >= 0).all() and ((columns >= 0) & (columns < shape[1])).all()
    _require(is_inside, "an entry lies outside exog")
    return wrap(sparse.csr_array((entries, columns, starts), shape))


def _read_role(role: str, arrays: StoredArrays, endog: np.ndarray) -> np.ndarray:
    _require(role in ROLES, f"{role!r} is not a role")
    if role not in LIMITS:
        return _array(arrays, role, np.bool_, endog.shape)
    limit = _array(arrays, role, np.float64, endog.shape)
    is_within = (LIMITS[role] * (endog - limit) <= 0) | np.isnan(endog)
    _require(is_within.all(), f"the outcome lies beyond {role}")
    return limit


def _read_rows(meta: Json, arrays: StoredArrays, n_rows: int) -> KeptRows:
    index = decode_sequence(meta["index"], "index", arrays)
    index.names = [decode_value(name) for name in meta["index_names"]]
    kept = _array(arrays, "kept_rows", np.int64, (n_rows,))
    _require((np.diff([-1, *kept, len(index)]) > 0).all(), "its rows do not match their labels")
    return KeptRows(index, kept.astype(np.intp), bool(meta["labelled"]))


def _read_variables(
    meta: Json, arrays: StoredArrays, shape: tuple[int, ...], namespace: Namespace
) -> Variables:
    n_rows, width = shape
    names = _texts(meta["data_columns"])
    plain = dict(meta["plain"])
    terms = {name: (start, stop) for name, start, stop in meta["terms"]}
    _texts(list(terms))
    for start, stop in [*terms.values(), *((j, j + 1) for j in plain.values())]:
        is_whole = isinstance(start, int) and isinstance(stop, int)
        _require(is_whole and 0 <= start <= stop <= width, "a term lies outside the design")
    raw = {}
    for k, (name, described) in enumerate(meta["raw"]):
        values = decode_sequence(described, f"raw_{k}", arrays)
        _require(len(values) == n_rows and not values.hasnans, f"{name!r} is incomplete")
        raw[name] = normalize(pd.Series(values))
    _require({*plain, *raw} <= set(names), "a covariate is not a column of the data")
    _require(not raw or meta["formula"] is not None, "it has raw variables but no formula")
    source = None if meta["formula"] is None else _read_source(meta["formula"], namespace)
    gaps = {}
    for k, (name, indicator) in enumerate(meta.get("gaps", ())):
        is_placed = indicator is None or (isinstance(indicator, int) and 0 <= indicator < width)
        _require(is_placed and (name in plain or name in raw), "a gap is misplaced")
        gaps[name] = Gap(
            _array(arrays, "gaps", np.bool_, (len(meta["gaps"]), n_rows))[k], indicator
        )
    return Variables(names, plain, raw, terms, source, gaps=gaps, weights=meta.get("weights_name"))


def _read_source(meta: Json, namespace: Namespace) -> FormulaSource:
    first = [] if meta["weights_column"] is None else [meta["weights_column"]]
    text, *reserved = _texts([meta["text"], *first, *meta.get("role_columns", [])])
    constants = {name: decode_value(value) for name, value in meta["constants"].items()}
    functions = {name: namespace.get(name) for name in _texts(meta["functions"])}
    return FormulaSource(text, tuple(reserved), constants, functions)


def _array(arrays: StoredArrays, name: str, dtype: type, shape: tuple[int, ...]) -> np.ndarray:
    array = arrays[name]
    # "equiv" admits the other byte order.
    fits = array.shape == shape and np.can_cast(array.dtype, dtype, "equiv")
    _require(fits, f"{name} has the wrong shape or type")
    return np.asarray(array, dtype=dtype)


def _texts(items: Json) -> tuple[str, ...]:
    is_text = isinstance(items, list) and all(isinstance(item, str) for item in items)
    _require(is_text, "a name is not text")
    return tuple(items)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def encode_value(value: Any) -> Json:
    """One value; TypeError if it is not plain data."""
    value = plain(value) if not isinstance(value, np.timedelta64) else value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    match value:
        case bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else {"float": repr(value)}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case bytes():
            return {"bytes": value.hex()}
        case datetime.datetime() | np.datetime64():
            stamp = pd.Timestamp(value)
            return {"timestamp": [stamp.isoformat(), _zone_name(stamp.tz)]}
        case datetime.date() | datetime.time():
            return {"date" if isinstance(value, datetime.date) else "time": value.isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"timedelta": pd.Timedelta(value).isoformat()}
        case pd.Period():
            return {"period": [str(value), value.freqstr]}
        case pd.Interval():
            return {"interval": [encode_value(value.left), encode_value(value.right), value.closed]}
        case range():
            return {"range": [value.start, value.stop, value.step]}
        case np.ndarray():
            return {"array": encode_value(value.tolist())}
    if type(value) in (list, tuple, set, dict):
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [encode_value(item) for item in items]}
    raise TypeError(f"{type(value).__name__} is not plain data")


def decode_value(encoded: Json) -> Any:
    """Undo ``encode_value``."""
    if isinstance(encoded, list):
        raise TypeError("a value cannot be a bare list")
    if not isinstance(encoded, dict):
        return encoded
    ((kind, content),) = encoded.items()
    return _READERS[kind](content)


def is_plain_data(value: Any) -> bool:
    """Whether ``encode_value`` can store the value."""
    try:
        encode_value(value)
    except (TypeError, RecursionError):
        return False
    return True


def encode_sequence(values: pd.Index, key: str, arrays: dict[str, np.ndarray]) -> Json:
    """Describe ``values``, and put their bulk into ``arrays`` under names led by ``key``."""
    dtype = values.dtype
    if isinstance(values, pd.MultiIndex):
        levels = [values.get_level_values(k) for k in range(values.nlevels)]
        parts = [encode_sequence(level, f"{key}_{k}", arrays) for k, level in enumerate(levels)]
        return {"kind": "levels", "levels": parts}
    if isinstance(values, pd.RangeIndex):
        return {"kind": "range", "bounds": [values.start, values.stop, values.step]}
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[key] = np.asarray(values.codes)
        categories = encode_sequence(values.categories, f"{key}_categories", arrays)
        return {"kind": "categorical", "categories": categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        arrays[key] = values.tz_convert(None).to_numpy()
        return {"kind": "utc", "zone": _zone_name(dtype.tz) or values[0].isoformat()[-6:]}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        arrays[key] = values.to_numpy()
        return {"kind": "array"}
    arrays[key], distinct = pd.factorize(values.to_numpy(dtype=object))
    # A label of some class of the user's own is kept as its text.
    labels = [encode_value(each if is_plain_data(each) else str(each)) for each in distinct]
    return {"kind": "labels", "labels": labels}


def decode_sequence(meta: Json, key: str, arrays: Mapping[str, np.ndarray]) -> pd.Index:
    """Undo ``encode_sequence``."""
    match meta["kind"]:
        case "levels":
            parts = enumerate(meta["levels"])
            levels = [decode_sequence(part, f"{key}_{k}", arrays) for k, part in parts]
            return pd.MultiIndex.from_arrays(levels)
        case "range":
            return pd.RangeIndex(*meta["bounds"])
        case "categorical":
            categories = decode_sequence(meta["categories"], f"{key}_categories", arrays)
            return pd.Index(pd.Categorical.from_codes(arrays[key], categories, meta["ordered"]))
        case "utc":
            return pd.DatetimeIndex(arrays[key], tz="UTC").tz_convert(meta["zone"])
        case "array" if arrays[key].dtype.kind in "biufmM":
            return pd.Index(arrays[key])
        case "labels":
            # The code -1, for a missing label, picks the last entry.
            labels = [*map(decode_value, meta["labels"]), np.nan]
            return pd.Index([labels[code] for code in arrays[key]], tupleize_cols=False)
    raise ValueError(f"{key} is of an unknown kind")


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """The name of a time zone; None for a bare offset, which the time stamp itself holds."""
    if zone == datetime.UTC:
        return "UTC"
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)", repr(zone)):  # dateutil's
        return path[1]
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _in_zone(stamp: pd.Timestamp, zone: str | None) -> pd.Timestamp:
    return stamp if zone is None else stamp.tz_convert(zone)
