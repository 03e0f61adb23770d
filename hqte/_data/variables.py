"""What a design remembers of the raw data, for profiles and clusters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hqte._data.factors import Factor
from hqte._data.layout import Layout
from hqte._data.limits import FLOAT_BYTES, MAX_COPIED_BYTES
from hqte._data.namespace import Borrowed


@dataclass(eq=False)
class Recipe:
    """How to compute design columns anew. patsy's objects cannot be stored, so are rebuilt."""

    formula: str
    weights_column: str | None  # which '.' leaves out
    borrowed: Borrowed
    layout: Layout | None = None
    rowwise: set[Factor] = field(default_factory=set)  # factors shown to work on single rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Recipe, (self.formula, self.weights_column, self.borrowed)


@dataclass(frozen=True, eq=False)
class OtherColumns:
    """Columns that are not covariates, any of which may later be named as a grouping."""

    frame: pd.DataFrame | None = None
    is_copy: bool = True

    @classmethod
    def of(cls, frame: pd.DataFrame, used: Collection[str]) -> "OtherColumns":
        """A copy if it is small. Else a view, which only pandas 3 shields from later edits."""
        unused = sorted(set(frame.columns.tolist()).difference(used))
        if len(frame) * len(unused) * FLOAT_BYTES > MAX_COPIED_BYTES:
            return cls(frame.copy(deep=False), is_copy=False)
        return cls(frame[unused].copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return OtherColumns, (self.frame if self.is_copy else None,)


@dataclass(frozen=True, eq=False)
class Variables:
    """The raw variables of the rows kept. Each covariate is either plain or raw."""

    names: tuple[str, ...]  # of every column of the data
    plain: Mapping[str, int]  # the design column that is this variable, and its only use
    raw: Mapping[str, pd.Series] = field(default_factory=dict)
    terms: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # start and stop
    recipe: Recipe | None = None
    others: OtherColumns = OtherColumns()

    def is_covariate(self, name: str) -> bool:
        return name in self.plain or name in self.raw
