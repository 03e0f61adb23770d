"""Quantile levels: reading them, and writing them in labels."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from hqte._arguments import check_number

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
