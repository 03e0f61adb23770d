"""Turn a factor's values into numbers: as they are, or as the codes of its levels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from patsy import Treatment

from hqte._data.formula.evaluation import Expression, RawColumns, Values
from hqte._data.formula.factors import (
    Factor,
)
from hqte._data.formula.namespace import Namespace
from hqte._data.frames import (
    is_missing,
    normalize,
    require_finite,
    require_labels,
    sort_labels,
)
from hqte._data.messages import count_rows, listing
from hqte.exceptions import FormulaError


class CodedFactor:
    """A covariate factor as numbers: a matrix, or the codes of its levels if it has some."""

    def __init__(self, factor: Factor, sample: RawColumns, borrowed: Namespace) -> None:
        self.name = factor.name
        self.expression = Expression(factor, sample, borrowed)
        self.column = self._complete(self.expression.values)
        self.declared = self.expression.declared
        self.contrast = self.declared.contrast if self.declared else None
        self.levels: tuple[Any, ...] | None = None
        has_labels = self.declared or self.column.dtype.kind not in "if"
        if isinstance(self.column, pd.Series) and has_labels:
            self.levels = self._find_levels(self.column)
        self.values = self._encode(self.column)

    def evaluate(self, columns: RawColumns) -> np.ndarray:
        """The counterpart of ``values`` for other rows."""
        return self._encode(self._complete(self.expression(columns)))

    @property
    def reference(self) -> int | None:
        """The position of the level that has no dummy; None if the coding is not by dummies."""
        if not (self.contrast is Treatment or isinstance(self.contrast, Treatment | None)):
            return None
        wanted, levels = getattr(self.contrast, "reference", None), self.levels or ()
        return levels.index(wanted) if wanted in levels else wanted or 0

    def _complete(self, values: Values) -> Values:
        if not isinstance(values, pd.Series) or self.expression.factor.code is None:
            return values
        if values.dtype.kind != "f" and (undefined := int(is_missing(values).sum())):
            raise FormulaError(
                f"{self.name} is undefined in {count_rows(undefined)}. "
                "Make it cover every value, or leave out those rows."
            )
        if values.dtype.kind == "f":
            require_finite(values.to_numpy(float, na_value=np.nan), self.name, FormulaError)
        return normalize(values)

    def _find_levels(self, values: pd.Series) -> tuple[Any, ...]:
        require_labels(values, self.name, FormulaError)
        if self.declared and self.declared.levels is not None:
            levels = list(self.declared.levels)
        elif isinstance(values.dtype, pd.CategoricalDtype):
            levels = values.cat.categories.tolist()
        elif values.dtype.kind == "b":
            levels = [False, True]
        else:
            levels = sort_labels(values.drop_duplicates().tolist())
        if len(set(levels)) < len(levels):
            raise FormulaError(f"{self.name} lists a level twice.")
        return tuple(levels)

    def _encode(self, values: Values) -> np.ndarray:
        if self.levels is None:
            matrix = np.asarray(values, dtype=np.float64).reshape(len(values), -1)
            require_finite(matrix, self.name, FormulaError)
            return matrix
        positions, seen = pd.factorize(values)
        code_of = {level: code for code, level in enumerate(self.levels)}
        if unseen := [value for value in seen if value not in code_of]:
            raise FormulaError(
                f"{self.name} has no level {listing(unseen)}; "
                f"its levels are {listing(self.levels)}."
            )
        return np.array([code_of[value] for value in seen], dtype=np.intp)[positions]


def code_factors(
    factors: Iterable[Factor], sample: RawColumns, borrowed: Namespace
) -> dict[Factor, CodedFactor]:
    """All but the plain factors, whose variables are not in ``sample``."""
    return {f: CodedFactor(f, sample, borrowed) for f in factors if f.variables[0] in sample}
