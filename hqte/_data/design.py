"""The validated sample that the estimators work on."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hqte._data import lookup, resolution, state
from hqte._data.matrices import mean_row, read_only
from hqte._data.messages import Note
from hqte._data.namespace import Namespace
from hqte._data.rows import Rows
from hqte._data.sample import Sample
from hqte._data.target import Target
from hqte._data.variables import Variables
from hqte._matrix import Dense
from hqte._typing import Floats, Indices, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Complete, finite and read-only arrays for both arms, with their names."""

    endog: Floats  # (n,)
    exog: Floats  # (n, p)
    treated: Mask  # (n,)
    weights: Floats | None  # (n,), positive and not all equal
    endog_name: str
    exog_names: tuple[str, ...]
    treatment_name: str
    arm_labels: tuple[str, str]  # control, treated
    notes: tuple[Note, ...]
    rows: Rows
    variables: Variables

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    @property
    def row_labels(self) -> pd.Index:
        return self.rows.labels.copy()

    @property
    def formula(self) -> str | None:
        return self.variables.recipe.formula if self.variables.recipe else None

    @cached_property
    def sample(self) -> Sample:
        """The rows as the estimators see them, without clusters."""
        return Sample(self.endog, Dense(self.exog), self.treated, self.exog_names, self.weights)

    @cached_property
    def pooled_mean(self) -> Floats:
        return read_only(mean_row(self.exog, self.weights))

    def resolve_profiles(self, z: Any) -> tuple[tuple[str, ...], Floats]:
        """Distinct labels and a (K, p) matrix of design vectors, for any form of ``z``."""
        targets = self.resolve_targets(z)
        return tuple(each.label for each in targets), np.array([each.vector for each in targets])

    def resolve_targets(self, z: Any) -> list[Target]:
        """The profiles that any form of ``z`` stands for, with distinct labels."""
        return resolution.resolve_targets(self, z)

    def resolve_columns(self, names_or_positions: Any, *, argument: str) -> tuple[int, ...]:
        """The positions of some terms or columns, each once, in the order given."""
        return lookup.find_columns(self, names_or_positions, argument)

    def resolve_groups(self, name_or_array: Any) -> Indices:
        """Cluster codes 0, 1, ... for the rows kept, in order of first appearance."""
        groups = lookup.find_grouping(self, name_or_array, "groups")
        return pd.factorize(groups)[0].astype(np.intp)

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The design as JSON and as arrays that hold no Python objects."""
        return state.to_state(self)

    @classmethod
    def from_state(
        cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], namespace: Namespace
    ) -> "Design":
        """Undo ``to_state``, without evaluating the formula. ``namespace`` lends functions."""
        return cls(**state.fields_from_state(meta, arrays, namespace))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because unpickled arrays are writeable again.
        return Design, tuple(getattr(self, field.name) for field in fields(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Design":
        return self  # immutable, and so it keeps functions that could not be pickled
