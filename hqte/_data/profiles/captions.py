"""Readable names for the rows of a frame of profiles, whose labels are mere row numbers."""

import numbers
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hqte._data.covariates import Variables
from hqte._data.frames import to_pandas
from hqte._data.messages import label
from hqte._data.profiles.profile import Profile, SetValues

_MOST_VARIABLES = 3  # more would not fit the title of a panel


def captions(variables: Variables, z: Any, labels: Sequence[str]) -> tuple[str, ...]:
    """The values that tell the rows of ``z`` apart; for any other ``z``, the labels."""
    z = to_pandas(z)
    profile = Profile.at(z) if isinstance(z, pd.DataFrame) else z
    request = profile._request if isinstance(profile, Profile) and not profile._name else None
    if not isinstance(request, SetValues) or not request.labels:
        return tuple(labels)
    if not all(isinstance(each, numbers.Integral) for each in request.labels):
        return tuple(labels)
    rows = request.values
    used = [name for name in rows[0] if variables.is_covariate(name)]
    shown = [name for name in used if any(row[name] != rows[0][name] for row in rows)] or used
    if not 0 < len(shown) <= _MOST_VARIABLES:
        return tuple(f"row {each}" for each in labels)
    return tuple(", ".join(f"{name}={_short(row[name])}" for name in shown) for row in rows)


def _short(value: Any) -> str:
    return label(float(f"{value:.6g}") if isinstance(value, float) else value)
