"""The constants and functions that a formula borrows from the code that wrote it."""

import copy
import importlib
import numbers
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from hqte._data.encoding import is_plain_data

Namespace = Mapping[str, Any]


def capture_namespace(eval_env: int | Namespace, *, reference: int) -> Namespace:
    """The variables seen ``reference + eval_env`` frames above the caller, or a given mapping."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, bool) or not isinstance(eval_env, numbers.Integral):
        raise TypeError(
            f"eval_env must be a stack depth or a mapping of names, not {type(eval_env).__name__}."
        )
    if eval_env < 0:
        raise ValueError(f"eval_env={eval_env} is negative; pass {{}} for an empty namespace.")
    try:
        frame = sys._getframe(int(eval_env) + reference + 1)
    except ValueError:
        raise ValueError(f"eval_env={eval_env} is deeper than the call stack.") from None
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Borrowed:
    """Only the names that a formula uses, so that the caller's frame can be let go.

    Constants are copied and saved with the design. Functions and modules are not data: a
    loaded design looks for them again, and ``objects`` holds None for those it did not find.
    """

    constants: dict[str, Any]
    objects: dict[str, Any]

    @classmethod
    def of(cls, values: Namespace) -> "Borrowed":
        constants = {name: copy.deepcopy(v) for name, v in values.items() if is_plain_data(v)}
        return cls(constants, {name: v for name, v in values.items() if name not in constants})

    def namespace(self) -> dict[str, Any]:
        """The names that can be had in this process."""
        found = {
            name: value.open() if isinstance(value, _Sealed) else value
            for name, value in self.objects.items()
        }
        return self.constants | {name: value for name, value in found.items() if value is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        sealed = {name: _Sealed.of(value) for name, value in self.objects.items()}
        return Borrowed, (self.constants, sealed)


@dataclass(frozen=True)
class _Sealed:
    """A function or module inside a pickle, opened only when a profile needs it.

    One that cannot travel must not keep the estimates from being pickled or unpickled.
    """

    content: str | bytes  # a module's name, or a pickle

    @classmethod
    def of(cls, value: Any) -> "_Sealed | None":
        if isinstance(value, _Sealed):
            return value
        if isinstance(value, ModuleType):
            return cls(value.__name__)
        try:
            return cls(pickle.dumps(value))
        except (pickle.PicklingError, AttributeError, TypeError):
            return None

    def open(self) -> Any:
        try:
            if isinstance(self.content, str):
                return importlib.import_module(self.content)
            return pickle.loads(self.content)
        except (ImportError, AttributeError):
            return None
