"""A design as JSON and plain arrays. Files in this format must open in every later release."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hqte._data.columns import normalize
from hqte._data.encoding import (
    Json,
    decode_sequence,
    decode_value,
    encode_sequence,
    encode_value,
    is_plain_data,
)
from hqte._data.matrices import nonfinite_columns
from hqte._data.messages import Note
from hqte._data.namespace import Borrowed, Namespace
from hqte._data.rows import Rows
from hqte._data.variables import Recipe, Variables
from hqte.exceptions import HQTEWarning, MissingValueWarning

if TYPE_CHECKING:
    from hqte._data.design import Design

Arrays = Mapping[str, np.ndarray]

_VERSION = 1
_CATEGORIES = {each.__name__: each for each in (HQTEWarning, MissingValueWarning)}
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def to_state(design: "Design") -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Columns of the data that are not covariates are left out; only their names are kept."""
    rows, variables, recipe = design.rows, design.variables, design.variables.recipe
    arrays: dict[str, np.ndarray] = {
        "endog": design.endog,
        "exog": design.exog,
        "treated": design.treated,
        "kept_rows": rows.kept.astype(np.int64),
    }
    if design.weights is not None:
        arrays["weights"] = design.weights
    meta = {
        "version": _VERSION,
        "endog_name": design.endog_name,
        "exog_names": list(design.exog_names),
        "treatment_name": design.treatment_name,
        "arm_labels": list(design.arm_labels),
        "weighted": design.weights is not None,
        "notes": [[note.category.__name__, note.text] for note in design.notes],
        "index": encode_sequence(rows.given, "index", arrays),
        "index_names": [encode_value(n if is_plain_data(n) else str(n)) for n in rows.given.names],
        "labelled": rows.labelled,
        "data_columns": list(variables.names),
        "plain": [[name, column] for name, column in variables.plain.items()],
        "raw": [
            [name, encode_sequence(pd.Index(column, dtype=column.dtype), f"raw_{k}", arrays)]
            for k, (name, column) in enumerate(variables.raw.items())
        ],
        "terms": [[name, *span] for name, span in variables.terms.items()],
        "formula": recipe
        and {
            "text": recipe.formula,
            "weights_column": recipe.weights_column,
            "constants": {n: encode_value(v) for n, v in recipe.borrowed.constants.items()},
            "functions": list(recipe.borrowed.objects),
        },
    }
    return meta, arrays


def fields_from_state(meta: Json, arrays: Arrays, namespace: Namespace) -> dict[str, Any]:
    """The fields of a ``Design``; ValueError if the state is not one that ``to_state`` gives."""
    try:
        return _read_fields(meta, arrays, namespace)
    except _DAMAGE as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"The saved design cannot be read: {reason}.") from error


def _read_fields(meta: Json, arrays: Arrays, namespace: Namespace) -> dict[str, Any]:
    _require(meta["version"] == _VERSION, f"its version, {meta['version']!r}, is not {_VERSION}")
    names = _texts(meta["exog_names"])
    n_rows = len(arrays["endog"])
    endog = _array(arrays, "endog", np.float64, (n_rows,))
    exog = _array(arrays, "exog", np.float64, (n_rows, len(names)))
    treated = _array(arrays, "treated", np.bool_, (n_rows,))
    weights = _array(arrays, "weights", np.float64, (n_rows,)) if meta["weighted"] else None
    _require(0 < len(names) == len(set(names)), "its column names are not distinct")
    _require(0 < treated.sum() < n_rows, "an arm is empty")
    _require(np.isfinite(endog).all() and not len(nonfinite_columns(exog)), "it is not finite")
    _require(weights is None or (np.isfinite(weights) & (weights > 0)).all(), "a weight is invalid")
    endog_name, treatment_name = _texts([meta["endog_name"], meta["treatment_name"]])
    control_label, treated_label = _texts(meta["arm_labels"])
    return {
        "endog": endog,
        "exog": exog,
        "treated": treated,
        "weights": weights,
        "endog_name": endog_name,
        "exog_names": names,
        "treatment_name": treatment_name,
        "arm_labels": (control_label, treated_label),
        "notes": tuple(Note(_CATEGORIES[kind], text) for kind, text in map(_texts, meta["notes"])),
        "rows": _read_rows(meta, arrays, n_rows),
        "variables": _read_variables(meta, arrays, exog.shape, namespace),
    }


def _read_rows(meta: Json, arrays: Arrays, n_rows: int) -> Rows:
    index = decode_sequence(meta["index"], "index", arrays)
    index.names = [decode_value(name) for name in meta["index_names"]]
    kept = _array(arrays, "kept_rows", np.int64, (n_rows,))
    _require((np.diff([-1, *kept, len(index)]) > 0).all(), "its rows do not match their labels")
    return Rows(index, kept.astype(np.intp), bool(meta["labelled"]))


def _read_variables(
    meta: Json, arrays: Arrays, shape: tuple[int, ...], namespace: Namespace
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
    recipe = None if meta["formula"] is None else _read_recipe(meta["formula"], namespace)
    return Variables(names, plain, raw, terms, recipe)


def _read_recipe(meta: Json, namespace: Namespace) -> Recipe:
    text, _ = _texts([meta["text"], meta["weights_column"] or ""])
    constants = {name: decode_value(value) for name, value in meta["constants"].items()}
    functions = {name: namespace.get(name) for name in _texts(meta["functions"])}
    return Recipe(text, meta["weights_column"], Borrowed(constants, functions))


def _array(arrays: Arrays, name: str, dtype: type, shape: tuple[int, ...]) -> np.ndarray:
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
