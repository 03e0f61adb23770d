"""Checks of the plain arguments that public functions share, quantile levels among them."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from hqte._util.arrays import TooLargeError
from hqte.exceptions import HQTEError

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


def check_share(name: str, value: Any) -> float:
    """A share of a population, above 0 and up to 1."""
    if not 0 < (share := check_number(name, value)) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, as 0.2 is a fifth; got {share:g}.")
    return share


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
    """Answer a misspelt keyword with the nearest valid one, as Python does only from 3.13.

    As the boundary of every public call, it also words an allocation that no check foresaw.
    """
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
        try:
            return function(*args, **kwargs)
        except TooLargeError:
            raise
        except MemoryError as error:
            raise TooLargeError(
                f"{called}() would not fit in memory ({error}). Use fewer rows, columns, levels "
                "or groups at a time."
            ) from None

    return checked


# Rounding turns linspace's 0.30000000000000004 into the 0.3 that a user will type.
LEVEL_DECIMALS = 10

# Steps of 0.001 are finer than any sample resolves, and every level costs a fit.
MAX_LEVELS = 1_000


def read_levels(tau: Any) -> tuple[float, ...]:
    """Return a number or a sequence of them as sorted, distinct levels in (0, 1)."""
    if hasattr(tau, "__array__"):
        tau = np.atleast_1d(tau)
    is_sequence = isinstance(tau, Iterable) and not isinstance(tau, str | bytes | Mapping)
    levels = sorted(_read_level(level) for level in (tau if is_sequence else [tau]))
    if not 1 <= len(levels) <= MAX_LEVELS:
        raise ValueError(
            f"tau must hold between 1 and {MAX_LEVELS:,} levels, such as [0.25, 0.5, 0.75]; "
            f"got {len(levels):,}."
        )
    for level, following in pairwise(levels):
        if level == following:
            raise ValueError(f"tau holds {format_level(level)} more than once. Pass it once.")
    return tuple(levels)


def format_level(level: float) -> str:
    """The shortest decimal form of a level."""
    return np.format_float_positional(level, trim="-")


def format_levels(levels: Iterable[float]) -> str:
    """Several levels, for a message."""
    return ", ".join(map(format_level, levels))


def _read_level(given: Any) -> float:
    if isinstance(given, np.floating):
        given = float(str(given))  # float32's 0.1 is meant as 0.1, not as 0.1000000015
    level = round(check_number("Each level in tau", given), LEVEL_DECIMALS)
    if not 0 < level < 1:
        hint = f" For that percentile, pass {level / 100:g}." if 1 < level < 100 else ""
        raise ValueError(f"tau must lie strictly between 0 and 1; got {given}.{hint}")
    return level


def for_outcomes(names: Sequence[str], function: Callable[..., Any], *items: Iterable[Any]) -> list:
    """``map``, with an item for each outcome. If there are several, an error says whose it is."""
    found = []
    for name, *own in zip(names, *items, strict=True):
        try:
            found.append(function(*own))
        except (ValueError, HQTEError) as error:
            if names[1:]:
                error.args = (f"In the rows of the outcome {name!r}: {error}",)
            raise
    return found
