"""Any record as JSON and plain arrays, and back with each value checked against its annotation.

A record is a dataclass or a named tuple, whose fields hold numbers, text, arrays, tuples, dicts,
a design or other records. So a field's name is part of the format. A field that a file lacks takes
its default, as does one that is declared with ``metadata={"saved": False}``. A function in place
of False gives what is written for the field's value.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from types import MappingProxyType, NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from hqte import exceptions
from hqte._data import Design
from hqte._util.arguments import check_choice, check_integer
from hqte._util.arrays import Floats, Indices, Mask

Arrays = Mapping[str, np.ndarray]

NOTHING: Mapping[str, Any] = MappingProxyType({})
DTYPES: dict[Any, type] = {Floats: np.float64, Indices: np.intp, Mask: np.bool_}
WARNING_NAMES = [name for name in exceptions.__all__ if name.endswith("Warning")]


def write(record: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The record's JSON, and the arrays to which it refers."""
    writer = Writer()
    content = writer.write(record, "")
    stacks = writer.stacks.items()
    return content, {name: np.array(own) if own[1:] else own[0][None] for name, own in stacks}


class Writer:
    """Stacks arrays of the same field and shape, so that many profiles still make few arrays."""

    def __init__(self) -> None:
        self.stacks: dict[str, list[np.ndarray]] = defaultdict(list)
        self._names: dict[tuple, str] = {}
        self._places: dict[tuple, Any] = {}

    def write(self, value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            return self._array(value, path)
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if isinstance(value, type):  # a class of warning
            return value.__name__
        if isinstance(value, Design):
            state, arrays = value.to_state()
            places = {name: self._array(array, f"/design/{name}") for name, array in arrays.items()}
            return {"state": state, "arrays": places}
        if saved_fields(value.__class__):
            return {name: self.write(each, f"{path}/{name}") for name, each in _entries(value)}
        if isinstance(value, Mapping):
            return {"items": [self._item(key, each, path) for key, each in value.items()]}
        if isinstance(value, tuple | list):
            return [self.write(item, path) for item in value]
        return value

    def _item(self, key: Any, value: Any, path: str) -> list:
        folder = f"{path}/{key}" if isinstance(key, str) and key.isidentifier() else path
        return [self.write(key, path), self.write(value, folder)]

    def _array(self, array: np.ndarray, path: str) -> Any:
        """The stack and the place in it. A design that several outcomes share is written once."""
        layout = path, array.shape, array.dtype
        memory = layout, array.ctypes.data, array.strides
        if path.startswith("/design/") and memory in self._places:
            return self._places[memory]
        if layout not in self._names:
            earlier = sum(other[0] == path for other in self._names)
            self._names[layout] = path[1:] + (f"-{earlier}" if earlier else "")
        name = self._names[layout]
        self._places[memory] = {"array": name, "at": len(self.stacks[name])}
        self.stacks[name].append(array)
        return self._places[memory]


def read(
    kind: Any, value: Any, arrays: Arrays = NOTHING, namespace: Mapping[str, Any] = NOTHING
) -> Any:
    """Undo `write` for a value of this annotation; ``namespace`` lends a formula its functions."""

    def inner(kind: Any, value: Any) -> Any:
        return read(kind, value, arrays, namespace)

    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind is Any:
        return inner(_kind_of(value), value)
    if kind is np.ndarray:
        return arrays[value["array"]][check_integer("An array's place", value["at"], 0), ...]
    if kind in DTYPES:
        casting: Any = "same_kind" if kind == Indices else "equiv"
        return inner(np.ndarray, value).astype(DTYPES[kind], casting=casting, copy=False)
    if kind is Design:
        own = {name: inner(np.ndarray, place) for name, place in value["arrays"].items()}
        return Design.from_state(value["state"], own, namespace)
    if origin is type:
        return getattr(exceptions, check_choice("A warning", value, WARNING_NAMES))
    if origin is Literal:
        return check_choice("An option", value, arguments)
    if origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        *others, last = (each for each in arguments if each is not NoneType)
        for each in others:
            try:
                return inner(each, value)
            except (KeyError, TypeError, ValueError):
                continue
        return inner(last, value)
    if origin in (dict, Mapping):
        return dict(inner(tuple[arguments], item) for item in value["items"])  # type: ignore[valid-type]
    if origin in (tuple, list, Sequence):
        items = inner(list, value)
        is_fixed = origin is tuple and arguments[-1] is not Ellipsis
        kinds = arguments if is_fixed else arguments[:1] * len(items)
        found = [inner(*pair) for pair in zip(kinds, items, strict=True)]
        return found if origin is list else tuple(found)
    if hints := saved_fields(origin or kind):
        # A generic record, such as ``Fit[Sorting]``, has one parameter.
        hints = {k: arguments[0] if isinstance(v, TypeVar) else v for k, v in hints.items()}
        return (origin or kind)(**{name: inner(hints[name], item) for name, item in value.items()})
    if kind is float and isinstance(value, dict):
        return float(check_choice("A number", value["float"], ("nan", "inf", "-inf")))
    if type(value) is not kind and not (kind is float and type(value) is int):
        raise TypeError(f"a {type(value).__name__} stands in place of a {kind.__name__}")
    return value


@cache
def saved_fields(kind: Any) -> dict[str, Any]:
    """A record's annotations by field; empty for any other class."""
    if is_dataclass(kind):
        names = [field.name for field in fields(kind) if field.metadata.get("saved", True)]
    else:
        names = getattr(kind, "_fields", [])
    hints = get_type_hints(kind) if names else {}
    return {name: hints[name] for name in names}


def _entries(record: Any) -> list[tuple[str, Any]]:
    """What is written of each saved field."""
    declared = fields(record) if is_dataclass(record) else ()
    changes = {f.name: change for f in declared if callable(change := f.metadata.get("saved"))}
    values = {name: getattr(record, name) for name in saved_fields(record.__class__)}
    return [(name, changes[name](v) if name in changes else v) for name, v in values.items()]


def _kind_of(value: Any) -> Any:
    """The annotation of plain data that has none."""
    if isinstance(value, dict):
        (key, *_) = value
        return {"float": float, "items": dict[Any, Any], "array": np.ndarray}[key]
    return tuple[Any, ...] if isinstance(value, list) else type(value)
