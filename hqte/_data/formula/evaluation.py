"""Evaluate a factor on the sample, and again on other values of its variables."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor, PatsyError

from hqte._data import labels
from hqte._data.formula.factors import (
    CARET_ADVICE,
    STANDARD_NAMES,
    Factor,
    placeholder,
)
from hqte._data.formula.internals import is_declared
from hqte._data.formula.limits import MAX_LEVELS
from hqte._data.formula.namespace import Namespace
from hqte._data.frames import (
    as_series,
    describe_values,
    is_missing,
    is_numeric,
    normalize,
    require_finite,
    sort_labels,
)
from hqte._data.messages import Note, count_rows, listing, quote
from hqte.exceptions import FormulaError

RawColumns = Mapping[str, pd.Series]


class Expression:
    """A factor whose transforms have learned their knots, means and scales from the sample."""

    def __init__(self, factor: Factor, sample: RawColumns, borrowed: Namespace) -> None:
        self.factor = factor
        self._borrowed = borrowed
        if factor.code is None:
            return
        self._state: dict[str, Any] = {}
        with self._explained(sample):
            self._patsy = EvalFactor(factor.code)
            environment = EvalEnvironment([borrowed, STANDARD_NAMES])
            for step in range(self._patsy.memorize_passes_needed(self._state, environment)):
                self._patsy.memorize_chunk(self._state, step, self._arguments(sample))
                self._patsy.memorize_finish(self._state, step)

    def __call__(self, columns: RawColumns) -> tuple[pd.Series | np.ndarray, Any]:
        """A column or a matrix with a row per row; and the ``C(...)`` around it, if any."""
        first = columns[self.factor.variables[0]]
        if self.factor.code is None:
            return first, None
        with self._explained(columns):
            result = self._patsy.eval(self._state, self._arguments(columns))
            declared = result if is_declared(result) else None
            values = result.data if declared else result
            if np.ndim(values) not in (1, 2) or len(values) != len(first):
                raise ValueError("it does not give one value per row")
            if isinstance(values, pd.Series | pd.DataFrame) and any(values.index != first.index):
                raise ValueError("it reorders or relabels the rows")
            if np.ndim(values) == 2 and np.shape(values)[1] != 1 and not declared:
                return np.asarray(values, dtype=np.float64), None
            return as_series(values, "it"), declared

    def _arguments(self, columns: RawColumns) -> dict[str, pd.Series]:
        """Copies, because the caller's functions may write to them."""
        arguments = {}
        for position, name in enumerate(self.factor.variables):
            column = columns[name]
            widen = self.factor.multiplies and column.dtype.kind == "i"
            arguments[placeholder(position)] = column.astype(float) if widen else column.copy()
        return arguments

    @contextmanager
    def _explained(self, columns: RawColumns) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # values that are not finite get their own error
                yield
        except Exception as error:  # a formula may call anything
            cause = (error.__cause__ or error) if isinstance(error, PatsyError) else error
            reason = str(getattr(cause, "message", cause)).rstrip(".")
            message = f"Cannot evaluate {quote(self.factor.name)}: {reason}."
            raise FormulaError(" ".join([message, *self._hints(columns)])) from cause

    def _hints(self, columns: RawColumns) -> Iterator[str]:
        if self.factor.has_caret:
            yield CARET_ADVICE
        for name in self.factor.variables:
            if not is_numeric(columns[name]):
                yield f"{name!r} is not numeric: {describe_values(columns[name])}."
        for name, value in self._borrowed.items():
            if value is not STANDARD_NAMES.get(name, value) and name in self.factor.name:
                yield f"Your own {name!r} hides the formula's; rename it, or pass eval_env={{}}."


class CodedFactor:
    """A covariate factor as numbers: a matrix, or the codes of its levels if it has some."""

    def __init__(self, factor: Factor, sample: RawColumns, borrowed: Namespace) -> None:
        self.name = factor.name
        self.notes: list[Note] = []
        self.levels: tuple[Any, ...] | None = None
        self._expression = Expression(factor, sample, borrowed)
        values, declared = self._complete_values(sample)
        self.contrast = declared.contrast if declared else None
        if isinstance(values, pd.Series) and (declared or values.dtype.kind not in "if"):
            self.levels = self._find_levels(values, declared)
            self.notes = self._examine(values, self.levels, declared, factor, sample)
        self.values = self._encode(values)

    def evaluate(self, columns: RawColumns) -> np.ndarray:
        """The counterpart of ``values`` for other rows."""
        return self._encode(self._complete_values(columns)[0])

    def _complete_values(self, columns: RawColumns) -> tuple[pd.Series | np.ndarray, Any]:
        values, declared = self._expression(columns)
        if not isinstance(values, pd.Series) or self._expression.factor.code is None:
            return values, declared
        if values.dtype.kind != "f" and (undefined := int(is_missing(values).sum())):
            raise FormulaError(
                f"{self.name} is undefined in {count_rows(undefined)}. "
                "Make it cover every value, or leave out those rows."
            )
        if values.dtype.kind == "f":
            require_finite(values.to_numpy(float, na_value=np.nan), self.name, FormulaError)
        return normalize(values), declared

    def _find_levels(self, values: pd.Series, declared: Any) -> tuple[Any, ...]:
        if declared and declared.levels is not None:
            levels = list(declared.levels)
        elif isinstance(values.dtype, pd.CategoricalDtype):
            levels = values.cat.categories.tolist()
        elif values.dtype.kind == "b":
            levels = [False, True]
        else:
            try:
                levels = sort_labels(values.drop_duplicates().tolist())
                hash(tuple(levels))
            except TypeError:
                raise FormulaError(
                    f"{self.name} must hold numbers or labels, but {describe_values(values)}."
                ) from None
            if not declared:
                labels.refuse_false_categories(self.name, levels, len(values))
        if len(levels) > MAX_LEVELS:
            raise FormulaError(
                f"{self.name} has {len(levels):,} levels; the limit is {MAX_LEVELS:,}. "
                "Merge rare levels, or leave it out."
            )
        if len(set(levels)) < len(levels):
            raise FormulaError(f"{self.name} lists a level twice.")
        return tuple(levels)

    def _examine(
        self,
        values: pd.Series,
        levels: tuple[Any, ...],
        declared: Any,
        factor: Factor,
        sample: RawColumns,
    ) -> list[Note]:
        notes = labels.lookalike_labels(self.name, levels)
        if values.dtype == object and not declared:
            notes += labels.missing_marks(self.name, levels)
        if values.dtype.kind == "b" and factor.code is not None and not declared:
            notes += labels.constant_condition(self.name, values.to_numpy())
            for name in factor.variables:
                if not is_numeric(sample[name]) and ".str." not in factor.code:
                    notes += labels.lookalike_labels(name, sample[name].drop_duplicates())
        return notes

    def _encode(self, values: pd.Series | np.ndarray) -> np.ndarray:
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
