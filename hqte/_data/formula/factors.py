"""Read a factor, such as ``bs(age, df=4)``: its columns, and what it borrows from the caller."""

import ast
import builtins
import json
import numbers
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from hqte._data.messages import quote, suggestion
from hqte.exceptions import FormulaError

INTERCEPT_NAME = "Intercept"
UNNAMED = "Unnamed: "  # how pandas begins the name of a column that has no header
FORMULA_FUNCTIONS: dict[str, Any] = {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}
STANDARD_NAMES = FORMULA_FUNCTIONS | {"np": np, "pd": pd}
CARET_ADVICE = (
    "'^' is not a power: write I(x**2) for a square, and (a + b)**2 for all interactions."
)

_SPELLED_OTHERWISE = {
    "poly": "Write x + I(x**2) for a polynomial, or bs(x, df=4) for a spline.",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "factor": "Write C(x) for a categorical variable.",
    "c": "Write C(x) for a categorical variable, and [1, 2] for a list.",
    "ln": "Write np.log(x).",
    "ifelse": "Write np.where(condition, a, b).",
}

Namespace = Mapping[str, Any]


class Factor(NamedTuple):
    """A column of the data, or a Python expression in some columns."""

    name: str  # as in the design's column names
    variables: tuple[str, ...]
    code: str | None = None  # with placeholders for the variables; None for a bare column
    has_caret: bool = False


def placeholder(position: int) -> str:
    """What a variable is called in ``Factor.code``, so that it cannot hide a function."""
    return f"_column_{position}"


class FactorReader:
    """Reads the factors of one formula, and collects what they borrow from the caller."""

    def __init__(self, columns: Collection[str], namespace: Namespace) -> None:
        self.columns = dict.fromkeys(columns)
        self.borrowed: dict[str, Any] = {}
        self._namespace = namespace
        self._bare: dict[str, Factor] = {}

    def read(self, text: str) -> Factor:
        """The factor that ``text`` spells."""
        # patsy reads R's name wt.1 as a name and a number, and puts a space between them.
        for spelling in (text, text.replace(" .", ".")):
            if spelling in self.columns:
                return self.column(spelling)
        try:
            return self._read_expression(text)
        except (SyntaxError, RecursionError, MemoryError):  # the last two: ast's "too complex"
            raise FormulaError(
                f"Cannot read {quote(text)} in the formula. Join terms with '+', and write an "
                f'unusual column name as Q("net worth"). {suggestion(text, self.columns)}'
            ) from None

    def column(self, column: str, spelling: str | None = None) -> Factor:
        """A bare column: one factor, however often and in whichever way it is spelled."""
        if column not in self._bare:
            if spelling is None:
                is_usual = column.isidentifier() and column != INTERCEPT_NAME
                spelling = column if is_usual else f"Q({json.dumps(column, ensure_ascii=False)})"
            self._bare[column] = Factor(spelling, (column,))
        return self._bare[column]

    def _read_expression(self, text: str) -> Factor:
        finder = _VariableFinder(self, text)
        tree = finder.visit(ast.parse(text, mode="eval"))
        variables = tuple(finder.variables)
        if not variables:
            culprit = finder.values[0] if finder.values else text
            raise self.no_such_column(culprit, text)
        if isinstance(tree.body, ast.Name):
            return self.column(variables[0], spelling=text)
        for name in finder.functions:
            self._borrow_function(name, text)
        for name in finder.values:
            self._borrow_value(name, text)
        return Factor(text, variables, ast.unparse(tree), any(map(_is_caret, ast.walk(tree))))

    def _borrow_function(self, name: str, text: str) -> None:
        # A caller's variable that cannot be called, say I = 100, is not what I(x) means.
        if callable(self._namespace.get(name)):
            self.borrowed[name] = self._namespace[name]
        elif name not in FORMULA_FUNCTIONS and not hasattr(builtins, name):
            advice = _SPELLED_OTHERWISE.get(name, "Define it first, or pass it through eval_env.")
            if name in dir(np) and name not in _SPELLED_OTHERWISE:
                advice = f"Write np.{name}(...)."
            raise FormulaError(f"{quote(text)} calls {name!r}, which is not a function. {advice}")

    def _borrow_value(self, name: str, text: str) -> None:
        if name in self._namespace:
            self.borrowed[name] = self._namespace[name]
        elif name not in STANDARD_NAMES and not hasattr(builtins, name):
            raise self.no_such_column(name, text)

    def no_such_column(self, name: str, text: str) -> FormulaError:
        """The error for a name in the factor ``text`` that should have been a column."""
        place = "" if name == text else f" in {quote(text)}"
        advice = suggestion(name, self.columns)
        if pd.api.types.is_list_like(self._namespace.get(name)):
            advice = "Every variable must be in the data: add it with data.assign(...)."
        elif len(self.columns) == 1:
            advice = (
                f"The data have a single column, {quote(next(iter(self.columns)))}: "
                "check the separator and the header line with which the file was read."
            )
        elif sum(column.startswith(UNNAMED) for column in self.columns) * 2 >= len(self.columns):
            advice += " Many columns have no name: check which line was read as the header."
        return FormulaError(f"{quote(name)}{place} is not a column of the data. {advice}")


class _VariableFinder(ast.NodeTransformer):
    """Sorts an expression's names by their use, and puts placeholders for the columns."""

    def __init__(self, reader: FactorReader, text: str) -> None:
        self.variables: dict[str, str] = {}
        self.functions: list[str] = []
        self.values: list[str] = []
        self._reader = reader
        self._text = text

    def visit_Name(self, node: ast.Name) -> ast.AST:
        # Python respells some letters in names: the micro sign becomes the Greek mu.
        typed = node.id if self._text.isascii() else ast.get_source_segment(self._text, node)
        for name in (typed, node.id):
            if name is not None and name in self._reader.columns:
                return self._variable(name)
        # The likeliest misspelt column comes first; np in np.log is not one.
        self.values.insert(len(self.values) if node.id in STANDARD_NAMES else 0, node.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q":
            return self._quoted_variable(node)
        self.functions.append(node.func.id)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _quoted_variable(self, node: ast.Call) -> ast.AST:
        if len(node.args) != 1 or node.keywords or not isinstance(node.args[0], ast.Constant):
            raise FormulaError(
                f'In {quote(self._text)}, Q takes one column name in quotes: Q("net worth").'
            )
        name = str(node.args[0].value)
        if name not in self._reader.columns:
            raise self._reader.no_such_column(name, self._text)
        return self._variable(name)

    def _variable(self, column: str) -> ast.Name:
        name = self.variables.setdefault(column, placeholder(len(self.variables)))
        return ast.Name(name, ast.Load())


def _is_caret(node: ast.AST) -> bool:
    """Whether this is an exclusive or with a number, which is nearly always meant as a power."""
    return (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and any(isinstance(part, ast.Constant) for part in ast.walk(node.right))
        and not isinstance(node.right, ast.Compare)
    )


def capture_namespace(eval_env: int | Namespace, *, reference: int) -> Namespace:
    """The variables seen ``reference + eval_env`` frames above the caller, or a given mapping."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, bool) or not isinstance(eval_env, numbers.Integral):
        raise TypeError(
            f"eval_env must be a stack depth or a mapping of names, not {type(eval_env).__name__}."
        )
    if eval_env < 0:
        raise ValueError(f"eval_env={eval_env} is negative; pass {{}} for an empty namespace.")
    try:
        frame = sys._getframe(int(eval_env) + reference + 1)
    except ValueError:
        raise ValueError(f"eval_env={eval_env} is deeper than the call stack.") from None
    return ChainMap(dict(frame.f_locals), frame.f_globals)
