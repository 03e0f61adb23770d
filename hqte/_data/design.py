"""The validated data of a model: its sample, and all that names the rows and columns."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.covariates import Covariates, Variables
from hqte._data.formula.factors import Namespace
from hqte._data.frames import KeptRows
from hqte._data.gaps import describe_gaps
from hqte._data.messages import Note
from hqte._data.profiles.resolution import resolve_targets
from hqte._data.sample import Names, Sample
from hqte._data.state import read_state, write_state
from hqte._data.target import Target
from hqte._matrix import locked, unwrap
from hqte._util.arrays import Floats, Indices, Mask, read_only


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Read-only arrays for all arms, with their names. Only the outcome may have gaps."""

    sample: Sample  # without clusters, which belong to a fit
    rows: KeptRows
    variables: Variables
    names: Names
    notes: tuple[Note, ...]

    def __post_init__(self) -> None:
        held = {field.name: getattr(self.sample, field.name) for field in fields(Sample)}
        fixed: dict[str, Any] = {
            name: read_only(value) for name, value in held.items() if isinstance(value, np.ndarray)
        }
        fixed["exog"] = locked(self.sample.exog)
        object.__setattr__(self, "sample", replace(self.sample, **fixed))

    @property
    def endog(self) -> Floats:
        return self.sample.endog

    @property
    def exog(self) -> Any:
        """The covariates in the form in which they came, to hand to users; a formula's are dense.

        Computations take ``sample.exog``.
        """
        if self.formula is not None:
            return read_only(self.sample.exog.to_array())
        return unwrap(self.sample.exog)

    @property
    def treated(self) -> Mask:
        return self.sample.treated

    @property
    def weights(self) -> Floats | None:
        """The sampling weights as they were given, unless they are all equal."""
        return self.sample.given_weights

    @property
    def endog_name(self) -> str:
        return self.names.endog

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.sample.column_names

    @property
    def treatment_name(self) -> str:
        return self.names.treatment

    @property
    def arm_labels(self) -> tuple[str, ...]:
        return self.sample.arm_labels

    @property
    def role_names(self) -> dict[str, str]:
        """For each of the sample's `ROLES` in use: its column, its number, or else the role."""
        return dict(self.names.roles)

    @property
    def row_labels(self) -> pd.Index:
        return self.rows.labels.copy()

    @property
    def formula(self) -> str | None:
        return self.variables.source.formula if self.variables.source else None

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates(self.sample, self.rows, self.variables)

    @property
    def pooled_mean(self) -> Floats:
        return self.covariates.mean

    @property
    def missing_data(self) -> tuple[str, ...]:
        """Sentences on what was filled, and on who did not respond."""
        return tuple(describe_gaps(self.sample, self.variables.gaps, self.endog_name))

    def resolve_targets(self, z: Any) -> list[Target]:
        """The profiles that any form of ``z`` stands for, with distinct labels."""
        return resolve_targets(self.covariates, z)

    def resolve_columns(self, names_or_positions: Any, *, argument: str) -> tuple[int, ...]:
        """The positions of some terms or columns, each once, in the order given."""
        return self.covariates.find_columns(names_or_positions, argument)

    def resolve_groups(self, name_or_array: Any) -> Indices:
        """Cluster codes 0, 1, ... for the rows kept, in order of first appearance."""
        return pd.factorize(self.covariates.find_clusters(name_or_array))[0].astype(np.intp)

    def notes_on_groups(self, name_or_array: Any) -> list[Note]:
        """What a fit with these clusters should warn of."""
        return self.covariates.question_clusters(self.covariates.find_clusters(name_or_array))

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The design as JSON and as arrays that hold no Python objects."""
        return write_state(self.sample, self.rows, self.variables, self.names, self.notes)

    @classmethod
    def from_state(
        cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], namespace: Namespace
    ) -> "Design":
        """Undo ``to_state``, without evaluating the formula. ``namespace`` lends functions."""
        return cls(*read_state(meta, arrays, namespace))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because unpickled arrays are writeable again.
        return Design, tuple(getattr(self, field.name) for field in fields(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Design":
        return self  # immutable, and so it keeps functions that could not be pickled
