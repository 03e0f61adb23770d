"""Evaluate a factor on the sample, and again on other values of its variables.

The one rule: a term has the values that pandas gives it, except where those have overflowed or
been rounded by a narrow type.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor, PatsyError, Treatment

from hqte._data.formula.factors import (
    CARET_ADVICE,
    STANDARD_NAMES,
    Factor,
    Namespace,
    placeholder,
)
from hqte._data.formula.internals import is_declared, watch_splines
from hqte._data.formula.limits import check_spline
from hqte._data.frames import (
    as_series,
    describe_values,
    is_missing,
    is_narrow,
    is_numeric,
    normalize,
    require_finite,
    require_labels,
    sort_labels,
)
from hqte._data.messages import count_rows, listing, quote
from hqte._util.arrays import Indices, Mask
from hqte.exceptions import FormulaError

RawColumns = Mapping[str, pd.Series]
Values: TypeAlias = pd.Series | np.ndarray  # a column, or a matrix with a row per row

# Two evaluations that differ by less than this share differ by rounding: in double precision,
_DOUBLE_ROUNDING = 1e-9
# and in a few steps of single precision.
_SINGLE_ROUNDING = 1e-3
# Rows tried alone, besides those at the extremes of a factor.
_PROBED_ROWS = 5


class Expression:
    """A factor whose transforms have learned their knots, means and scales from the sample.

    They learn nothing from the rows in which a variable was ``filled``.
    """

    def __init__(
        self, factor: Factor, sample: RawColumns, borrowed: Namespace, filled: Mask | None = None
    ) -> None:
        self.factor = factor
        self.sample = {name: sample[name] for name in factor.variables}
        self._filled = filled
        self._borrowed = borrowed
        if factor.code is None:
            self.values = sample[factor.variables[0]]
            self.declared = None
            return
        run = self._run_without_overflow()
        if run.error is not None:
            raise self._explain(run.error, sample) from run.error
        self._run = run
        self.declared = run.declared  # the C(...) around it, if any
        self.values = self._as_pandas_compares(run.values, sample)

    def __call__(self, columns: RawColumns) -> Values:
        """The counterpart of ``values`` for other rows."""
        if self.factor.code is None:
            return columns[self.factor.variables[0]]
        try:
            return self._as_pandas_compares(self._run.evaluate(columns)[0], columns)
        except Exception as error:  # a formula may call anything
            raise self._explain(error, columns) from error

    def rows(self, positions: Indices) -> RawColumns:
        """Its variables in some rows of the sample."""
        return {n: x.iloc[positions].reset_index(drop=True) for n, x in self.sample.items()}

    def depends_on_order(self) -> bool:
        """Whether it looks at neighbouring rows, as a lag or a running sum does."""
        if self.factor.code is None:
            return False
        order = np.random.default_rng(0).permutation(len(self.values))
        try:
            again = np.asarray(self(self.rows(order)))
        except FormulaError:  # only sorted rows will do
            return True
        return not _agree(again, np.asarray(self.values)[order], _SINGLE_ROUNDING)

    def _run_without_overflow(self) -> "_Run":
        """Integers as floats if that is harmless or needed; labels and bits need them whole."""

        def run_with(names: list[str], dtype: type) -> _Run:
            types = dict.fromkeys(names, dtype)
            return _Run(self.factor, self.sample, self._borrowed, types, self._filled)

        whole = run_with([], int)
        integers = [name for name, column in self.sample.items() if column.dtype.kind == "i"]
        real = run_with(integers, float) if integers else whole
        if real.error is not None and len(integers) > 1:  # some are positions or flags
            integers = [name for name in integers if run_with([name], float).error is None]
            real = run_with(integers, float)
        if real is whole or real.error is not None:
            return whole
        if whole.error is not None:  # such as a negative power
            return real
        if real.agrees_with(whole):  # floats also keep a profile's larger values from overflowing
            return whole if whole.declared or whole.values.dtype.kind not in "if" else real
        # They differ by overflow, or as "1" and "1.0" do. Python's unbounded integers tell which.
        return whole if run_with(integers, object).agrees_with(whole) else real

    def _as_pandas_compares(self, values: Values, columns: RawColumns) -> Values:
        """Take pandas' values where widening has moved a narrow float across a threshold."""
        if not any(is_narrow(columns[name]) for name in self.factor.variables):
            return values
        try:
            narrow = self._run.evaluate(columns, widen=False)[0]
        except Exception:  # it needs double precision, so pandas has no other answer
            return values
        if values.dtype.kind != "f" or narrow.dtype.kind != "f":
            return values if values.dtype.kind == "f" else narrow
        wide = _as_floats(values)
        short = _as_floats(narrow)
        moved = np.isfinite(short) & ~np.isclose(short, wide, rtol=_SINGLE_ROUNDING, atol=0)
        merged = np.where(moved, short, wide)
        return pd.Series(merged) if isinstance(values, pd.Series) else merged

    def _explain(self, error: Exception, columns: RawColumns) -> FormulaError:
        cause = (error.__cause__ or error) if isinstance(error, PatsyError) else error
        reason = str(getattr(cause, "message", cause)).rstrip(".")
        message = f"Cannot evaluate {quote(self.factor.name)}: {reason}."
        return FormulaError(" ".join([message, *self._hints(columns)]))

    def _hints(self, columns: RawColumns) -> Iterator[str]:
        if self.factor.has_caret:
            yield CARET_ADVICE
        for name in self.factor.variables:
            if not is_numeric(columns[name]):
                yield f"{name!r} is not numeric: {describe_values(columns[name])}."
        for name, value in self._borrowed.items():
            if value is not STANDARD_NAMES.get(name, value) and name in self.factor.name:
                yield f"Your own {name!r} hides the formula's; rename it, or pass eval_env={{}}."


class _Run:
    """A factor's code on the sample, with some columns in other types; or its error."""

    def __init__(
        self,
        factor: Factor,
        sample: RawColumns,
        borrowed: Namespace,
        types: Mapping[str, type],
        filled: Mask | None,
    ) -> None:
        known = sample if filled is None else {n: sample[n][~filled] for n in factor.variables}
        self._variables = factor.variables
        self._types = types
        self._state: dict[str, Any] = {}
        self.error: Exception | None = None
        try:
            with np.errstate(all="ignore"):  # values that are not finite get their own error
                self._patsy = EvalFactor(factor.code)
                environment = EvalEnvironment([borrowed, STANDARD_NAMES])
                n_passes = self._patsy.memorize_passes_needed(self._state, environment)
                watch_splines(self._state, check_spline)
                for step in range(n_passes):
                    self._patsy.memorize_chunk(self._state, step, self._arguments(known, True))
                    self._patsy.memorize_finish(self._state, step)
            self.values, self.declared = self.evaluate(sample)
        except Exception as error:  # a formula may call anything
            self.error = error

    def evaluate(self, columns: RawColumns, widen: bool = True) -> tuple[Values, Any]:
        """The values, and the ``C(...)`` around them, if any."""
        first = columns[self._variables[0]]
        with np.errstate(all="ignore"):
            result = self._patsy.eval(self._state, self._arguments(columns, widen))
        declared = result if is_declared(result) else None
        values = result.data if declared else result
        if np.ndim(values) not in (1, 2) or len(values) != len(first):
            raise ValueError("it does not give one value per row")
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(first.index):
            raise ValueError("it reorders or relabels the rows")
        if np.ndim(values) == 2 and np.shape(values)[1] != 1 and not declared:
            return np.asarray(values, dtype=np.float64), None
        return as_series(values, "it"), declared

    def agrees_with(self, other: "_Run") -> bool:
        return self.error is None and _agree(self.values, other.values, _DOUBLE_ROUNDING)

    def _arguments(self, columns: RawColumns, widen: bool) -> dict[str, pd.Series]:
        """Copies, because the caller's functions may write to them."""
        arguments = {}
        for position, name in enumerate(self._variables):
            column = columns[name]
            dtype = float if widen and is_narrow(column) else self._types.get(name, column.dtype)
            arguments[placeholder(position)] = column.astype(dtype).copy()
        return arguments


def _as_floats(values: Values) -> np.ndarray:
    if isinstance(values, pd.Series):
        return values.to_numpy(np.float64, na_value=np.nan)
    return values.astype(np.float64, copy=False)


def _agree(a: Values, b: Values, rounding: float) -> bool:
    """Whether two results are the same labels, or the same numbers but for rounding."""
    if a.shape != b.shape:
        return False
    if a.dtype.kind not in "if" and b.dtype.kind not in "if":
        return pd.DataFrame(a).astype(object).equals(pd.DataFrame(b).astype(object))
    try:
        a = _as_floats(a)
        b = _as_floats(b)
    except (TypeError, ValueError, OverflowError):
        return False
    typical = np.median(np.abs(np.nan_to_num(a)))
    return bool(np.allclose(a, b, rtol=rounding, atol=rounding * typical, equal_nan=True))


class CodedFactor:
    """A covariate factor as numbers: a matrix, or the codes of its levels if it has some."""

    def __init__(
        self, factor: Factor, sample: RawColumns, borrowed: Namespace, gaps: Mapping[str, Mask]
    ) -> None:
        self.factor = factor
        self.name = factor.name
        own = [gaps[name] for name in factor.variables if name in gaps]
        self.expression = Expression(factor, sample, borrowed, np.any(own, axis=0) if own else None)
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
        if not self._is_rowwise:
            raise ValueError(
                f"the term {self.name} depends on the other rows, so it has no value at a "
                "profile. Use center(x) or standardize(x), write the mean or the cut points as "
                "numbers, or compute the term as a column of the data."
            )
        return self._encode(self._complete(self.expression(columns)))

    @cached_property
    def _is_rowwise(self) -> bool:
        """False for a factor such as ``I(x - x.mean())``, whose value depends on the other rows."""
        if self.factor.code is None:
            return True
        values = self.values.reshape(len(self.values), -1)
        rounding = _DOUBLE_ROUNDING * np.abs(values).max(axis=0)
        spread = np.linspace(0, len(values) - 1, _PROBED_ROWS).astype(int)
        for row in {*spread, values[:, 0].argmin(), values[:, 0].argmax()}:
            alone = self.expression.rows(np.array([row]))
            try:
                rebuilt = self._encode(self._complete(self.expression(alone))).ravel()
            except ValueError:
                return False
            if rebuilt.shape != rounding.shape or (np.abs(rebuilt - values[row]) > rounding).any():
                return False
        return True

    @property
    def reference(self) -> int | None:
        """The position of the level that has no dummy; None if the coding is not by dummies."""
        if not (self.contrast is Treatment or isinstance(self.contrast, Treatment | None)):
            return None
        wanted = getattr(self.contrast, "reference", None)
        levels = self.levels or ()
        return levels.index(wanted) if wanted in levels else wanted or 0

    def _complete(self, values: Values) -> Values:
        if not isinstance(values, pd.Series) or self.factor.code is None:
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
    factors: Iterable[Factor], sample: RawColumns, borrowed: Namespace, gaps: Mapping[str, Mask]
) -> dict[Factor, CodedFactor]:
    """All but the plain factors, whose variables are not in ``sample``."""
    return {f: CodedFactor(f, sample, borrowed, gaps) for f in factors if f.variables[0] in sample}
