"""Expand a part of a formula into terms, by patsy's rules.

patsy parses the text. Its own expansion recurses once per '+' and copies all earlier terms
each time, so it fails on long sums; this one loops, knows '.', and counts its work.
"""

import tokenize
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from patsy import PatsyError

from hqte._data.formula.factors import CARET_ADVICE, Factor, FactorReader
from hqte._data.formula.internals import ParseNode, parse
from hqte._data.formula.limits import MAX_EXPANSION_STEPS, MAX_INTERACTION_ORDER
from hqte._data.messages import quote
from hqte.exceptions import FormulaError

Term = tuple[Factor, ...]  # a product of factors; the empty one is the intercept

# Which of these a stray character raises depends on the version of Python.
_UNREADABLE = (PatsyError, SyntaxError, tokenize.TokenError, AssertionError, IndexError, ValueError)


@dataclass
class _Sum:
    """Terms in order of appearance; a:b and b:a are the same term."""

    terms: dict[frozenset[Factor], Term] = field(default_factory=dict)
    intercept: bool | None = None  # None: neither asked for nor removed


class TermExpander:
    """Expands the parts of one formula; '.' stands for ``dot_columns``."""

    def __init__(self, reader: FactorReader, dot_columns: Sequence[str] = ()) -> None:
        self.idle_powers: list[Factor] = []  # each x of an x**2, which is just x
        self._reader = reader
        self._dot_columns = dot_columns
        self._steps = 0

    def covariates(self, text: str) -> list[Term]:
        """The terms of ``text``, after an intercept unless it is removed."""
        expanded = self._expand_text(text)
        intercept: list[Term] = [] if expanded.intercept is False else [()]
        return intercept + list(expanded.terms.values())

    def sole_factor(self, text: str) -> Factor | None:
        """The factor that ``text`` consists of, or None if it is anything more."""
        tree = _parse(text)
        if tree.type == "PYTHON_EXPR" and tree.token.extra != ".":
            return self._reader.read(tree.token.extra)
        return None

    def _expand_text(self, text: str) -> _Sum:
        try:
            return self._expand(_parse(text))
        except RecursionError:
            raise FormulaError(f"{quote(text)} has too many signs in a row.") from None

    def _expand(self, node: ParseNode) -> _Sum:
        # Operators group to the left, so a long sum is one long left branch.
        pending = []
        while len(node.args) == 2:
            pending.append(node)
            node = node.args[0]
        result = self._signed(node) if node.args else self._leaf(node)
        for operation in reversed(pending):
            result = self._apply(operation.type, result, operation.args[1])
        return result

    def _leaf(self, node: ParseNode) -> _Sum:
        text = node.token.extra
        if node.type in ("ZERO", "ONE"):
            return _Sum(intercept=node.type == "ONE")
        if text == ".":
            return self._add(_Sum(), [(self._reader.column(name),) for name in self._dot_columns])
        if node.type == "NUMBER" and not text.isidentifier():  # patsy reads 'inf' as a number
            raise FormulaError(
                f'The number {text} is not a term. Write Q("{text}") for a column of that name, '
                "and arithmetic inside I(...)."
            )
        return self._add(_Sum(), [(self._reader.read(text),)])

    def _signed(self, node: ParseNode) -> _Sum:
        operand = node.args[0]
        if node.type == "+":
            return self._expand(operand)
        if node.type == "-" and operand.type in ("ZERO", "ONE"):
            return _Sum(intercept=operand.type == "ZERO")
        raise FormulaError(
            f"A '{node.type}' in the formula has nothing on its left. Write '. - x' to leave x "
            "out, and arithmetic inside I(...)."
        )

    def _apply(self, operator: str, left: _Sum, operand: ParseNode) -> _Sum:
        if operator == "**":
            return self._power(left, operand)
        right = self._expand(operand)
        if operator in "+-" and (right.intercept or operand.type == "ZERO"):
            left.intercept = bool(right.intercept) == (operator == "+")
        if operator == "+":
            return self._add(left, right.terms.values())
        if operator == "-":
            for key in right.terms:
                left.terms.pop(key, None)
            return left
        if operator == ":":
            return self._interact(left, right)
        if operator == "*":
            added = [*right.terms.values(), *self._interact(left, right).terms.values()]
        elif operator == "/":
            whole = _product(factor for term in left.terms.values() for factor in term)
            parent = _Sum({frozenset(whole): whole}, left.intercept)
            added = list(self._interact(parent, right).terms.values())
        else:
            raise FormulaError("The formula has a second '~'. Negate inside I(...): I(~a).")
        return self._add(_Sum(left.terms), added)

    def _power(self, base: _Sum, exponent: ParseNode) -> _Sum:
        digits = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
        if not digits.isdecimal() or float(digits) < 1:
            raise FormulaError(
                "'**' between terms takes a positive whole number, the order of interaction. "
                "For a power of a variable write I(x**0.5)."
            )
        if len(base.terms) == 1 and float(digits) > 1:
            self.idle_powers.extend(*base.terms.values())
        _require_no_intercept(base)
        result, highest = self._add(_Sum(), base.terms.values()), base
        for _ in range(1, int(min(float(digits), len(base.terms)))):
            highest = self._interact(base, highest)
            self._add(result, highest.terms.values())
        return result

    def _interact(self, left: _Sum, right: _Sum) -> _Sum:
        _require_no_intercept(left)
        _require_no_intercept(right)
        self._spend(len(left.terms) * len(right.terms))
        result = _Sum()
        for left_key, left_term in left.terms.items():
            for right_key, right_term in right.terms.items():
                key = left_key | right_key
                if key not in result.terms:
                    result.terms[key] = _product(left_term + right_term)
        return result

    def _add(self, total: _Sum, terms: Iterable[Term]) -> _Sum:
        terms = list(terms)
        self._spend(len(terms))
        for term in terms:
            total.terms.setdefault(frozenset(term), term)
        return total

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_EXPANSION_STEPS:
            raise FormulaError(
                f"Expanding the formula would visit {self._steps:,} terms or more; the limit is "
                f"{MAX_EXPANSION_STEPS:,}. Lower the power, or interact fewer variables."
            )


def _parse(text: str) -> ParseNode:
    try:
        # patsy reads one line, and turns only line feeds into spaces.
        return parse(text.replace("\r", " ").replace("\f", " "))
    except _UNREADABLE as error:
        reason = error.message if isinstance(error, PatsyError) else "it is not valid Python"
        origin = getattr(error, "origin", None)
        place = origin.code[origin.start :] if origin else text
        advice = CARET_ADVICE if "^" in text else 'Write an unusual column name as Q("net worth").'
        raise FormulaError(
            f"Cannot read the formula at {quote(place)}: {reason}. {advice}"
        ) from None


def _product(factors: Iterable[Factor]) -> Term:
    term = tuple(dict.fromkeys(factors))
    if len(term) > MAX_INTERACTION_ORDER:
        raise FormulaError(
            f"The formula has an interaction of {len(term)} factors; the limit is "
            f"{MAX_INTERACTION_ORDER}. Use a lower order, as in (a + b + c)**2."
        )
    return term


def _require_no_intercept(operand: _Sum) -> None:
    if operand.intercept:
        raise FormulaError(
            "The intercept '1' cannot be part of an interaction. Put arithmetic inside I(...), "
            "as in I(1 / x)."
        )
