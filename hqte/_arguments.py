"""Checks of the plain arguments that several public functions share."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

SeedLike = int | np.random.Generator | None

# A refusal stays readable when the choices are thousands of profile labels.
MAX_CHOICES_SHOWN = 20


def list_choices(value: object, choices: Iterable[object]) -> str:
    """Name the choices, and the one that is spelt most like ``value``."""
    choices = list(choices)
    shown = ", ".join(map(repr, choices[:MAX_CHOICES_SHOWN]))
    if len(choices) > MAX_CHOICES_SHOWN:
        shown += f" and {len(choices) - MAX_CHOICES_SHOWN} more"
    spellings = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(value).lower(), spellings, n=1)
    hint = f"Did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from {shown}."


def check_choice(name: str, value: Any, choices: Iterable[str | None]) -> Any:
    """Return ``value`` if it is one of the choices."""
    choices = list(choices)
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} cannot be {value!r}. {list_choices(value, choices)}")
    return value


def check_number(name: str, value: Any) -> float:
    """Return a finite real number as a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite; got {value}.")
    return float(value)


def check_integer(
    name: str, value: Any, minimum: int | None = None, maximum: int | None = None
) -> int:
    """Return a whole number within the bounds as an int."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}; got {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return a truth value, refusing what is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_alpha(alpha: Any) -> float:
    """Return a significance level."""
    if not 0 < check_number("alpha", alpha) < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1; got {alpha}. "
            "For 95% confidence, pass alpha=0.05."
        )
    return float(alpha)


def resolve_seed(rng: SeedLike) -> int:
    """Reduce ``rng`` to the one integer from which folds, resamples and simulations derive."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(np.iinfo(np.int64).max))
    if isinstance(rng, bool) or not isinstance(rng, Integral):
        raise TypeError(f"rng must be an integer, a numpy.random.Generator or None; got {rng!r}.")
    return check_integer("rng", rng, minimum=0)


def suggests_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the nearest valid one, as Python does only from 3.13."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    # A method may be inherited from a private class, whose name would tell the user nothing.
    called = function.__qualname__ if function.__name__ == "__init__" else function.__name__

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for keyword in kwargs:
            if keyword not in known:
                raise TypeError(
                    f"{called}() has no argument {keyword!r}. " + list_choices(keyword, known)
                )
        return function(*args, **kwargs)

    return checked
