"""Labels, columns and constants as JSON and plain arrays. This is part of the saved format.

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

from hqte._data.messages import plain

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
