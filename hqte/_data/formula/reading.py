"""Read a formula into terms, against the names of the data and by patsy's rules.

patsy parses each part. Its own expansion recurses once per '+' and copies all earlier terms
each time, so it fails on long sums; this one loops, knows '.', and counts its work.
"""

import re
import tokenize
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from patsy import PatsyError

from hqte._data.formula.factors import CARET_ADVICE, Factor, FactorReader, Namespace
from hqte._data.formula.internals import ParseNode, parse
from hqte._data.messages import Note, listing, quote
from hqte.exceptions import FormulaError, HQTEWarning

_FORM = "Write it as 'outcome ~ covariates | treatment', for example 'y ~ age + C(sex) | treat'."
_CLOSING = {"(": ")", "[": "]", "{": "}"}
# A whole string literal, or else one character that matters outside strings.
_SIGNS = re.compile(
    r""" "(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+' | [][(){}~|`#"'\\] """, re.X | re.S
)
_STRAY = {
    '"': "a quote that is never closed",
    "'": "a quote that is never closed",
    "`": 'a backtick; write an unusual column name as Q("net worth")',
    "\\": "a backslash outside quotes; a formula may run over several lines without one",
    "#": "a '#'; comments are not allowed, and a column name that has one needs Q(\"...\")",
}

Term = tuple[Factor, ...]  # a product of factors; the empty one is the intercept

# Which of these a stray character raises depends on the version of Python.
_UNREADABLE = (PatsyError, SyntaxError, tokenize.TokenError, AssertionError, IndexError, ValueError)

# Room for 50,000 named terms of 40 characters each.
MAX_FORMULA_LENGTH = 2_000_000
# Far beyond a readable formula, and far below Python's recursion limit.
MAX_NESTING = 50
# Coding an interaction visits every subset of its factors.
MAX_INTERACTION_ORDER = 10
# Terms visited while expanding, repeats included: all pairs of 1,000 variables, with room.
MAX_EXPANSION_STEPS = 3_000_000


@dataclass(frozen=True)
class Formula:
    outcomes: list[Factor]
    treatment: Factor
    terms: list[Term]
    factors: list[Factor]  # those of the terms, each once
    borrowed: dict[str, Any]  # the caller's values that it uses
    notes: list[Note]


def read_formula(
    text: str, columns: Sequence[str], reserved: Collection[str], namespace: Namespace
) -> Formula:
    """Read ``outcome ~ covariates | treatment``; '.' leaves out the ``reserved`` columns."""
    left, middle, right = split_formula(text)
    reader = FactorReader(columns, namespace)
    summands = _summands(left)
    if not summands:
        raise FormulaError(
            f"The formula needs one numeric outcome before '~', or several joined by '+', not "
            f"{quote(left)}. Put arithmetic inside I(...), as in I(after - before)."
        )
    outcomes = list(map(reader.read, summands))
    treatments = _summands(right)
    if len(treatments) != 1:
        raise FormulaError(
            f"The formula needs one treatment after '|', not {quote(right)}. "
            "Fixed effects go among the covariates, as C(group)."
        )
    treatment = reader.read(treatments[0])
    if any(outcome.variables == treatment.variables for outcome in outcomes):
        raise FormulaError(f"{listing(treatment.variables)} is both the outcome and the treatment.")

    roles = [*(("outcome", outcome) for outcome in outcomes), ("treatment", treatment)]
    taken = {*reserved, *(name for _, factor in roles for name in factor.variables)}
    expander = TermExpander(reader, [name for name in columns if name not in taken])
    terms = expander.covariates(middle)
    if not terms:
        raise FormulaError("The formula has no covariates and no intercept; write 'y ~ 1 | t'.")
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    covariates = {name for factor in factors for name in factor.variables}
    # One of several variables may be a covariate, like the baseline of I(after - before).
    for role, factor in roles:
        if not covariates.issuperset(factor.variables):
            continue
        advice = (
            "Remove it: each arm gets its own fit, so every covariate already interacts with "
            "treatment."
        )
        if role == "treatment" and factor.code is not None:
            advice = (
                "Remove it only if it has no effect of its own: hqte does not fit regression "
                "discontinuities or differences in differences."
            )
        raise FormulaError(
            f"The {role} {listing(factor.variables)} is also among the covariates. {advice}"
        )

    doubts = [
        f"In a formula a power of {factor.name} is just {factor.name}; "
        f"write I({factor.name}**2) for its square."
        for factor in expander.idle_powers
    ] + [
        f"{quote(factor.name)} is a bitwise exclusive or. {CARET_ADVICE}"
        for factor in (*outcomes, *factors)
        if factor.has_caret
    ]
    notes = [Note(HQTEWarning, doubt) for doubt in doubts]
    return Formula(outcomes, treatment, terms, factors, reader.borrowed, notes)


def _summands(text: str) -> list[str]:
    """The expressions that '+' joins; none if there is anything else."""
    node = _parse(text)
    leaves = []
    while node.type == "+" and len(node.args) == 2:
        node, last = node.args
        leaves.append(last)
    leaves = [node, *reversed(leaves)]
    if all(leaf.type == "PYTHON_EXPR" and leaf.token.extra != "." for leaf in leaves):
        return [leaf.token.extra for leaf in leaves]
    return []


def split_formula(formula: str) -> tuple[str, str, str]:
    """The three parts of a formula, none of them empty, split outside brackets and quotes."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}. {_FORM}")
    if len(formula) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Write '.' for all other columns, or pass arrays to HQTE."
        )
    tildes, bars = _outer_signs(formula)
    if len(tildes) != 1:
        raise _malformed(formula, f"needs one '~' and has {len(tildes)}")
    if len(bars) != 1:
        raise _malformed(
            formula, f"needs one '|' outside brackets, before the treatment, and has {len(bars)}"
        )
    tilde = tildes[0]
    bar = bars[0]
    if bar < tilde:
        raise _malformed(formula, "has its '|' before its '~'")
    parts = formula[:tilde].strip(), formula[tilde + 1 : bar].strip(), formula[bar + 1 :].strip()
    for role, part in zip(("outcome", "covariates", "treatment"), parts, strict=True):
        if not part:
            raise _malformed(formula, f"names no {role}")
    return parts


def _outer_signs(formula: str) -> tuple[list[int], list[int]]:
    """Positions of the tildes and of the bars that stand outside brackets and quotes."""
    positions: dict[str, list[int]] = {"~": [], "|": []}
    awaited: list[str] = []
    for match in _SIGNS.finditer(formula):
        sign = match.group()
        if sign in _STRAY:
            raise FormulaError(f"The formula {quote(formula)} has {_STRAY[sign]}.")
        if sign in _CLOSING:
            awaited.append(_CLOSING[sign])
            if len(awaited) > MAX_NESTING:
                raise FormulaError(
                    f"The formula nests its brackets beyond the limit of {MAX_NESTING}. "
                    "Compute the inner parts as columns of the data."
                )
        elif sign in _CLOSING.values():
            if not awaited or awaited.pop() != sign:
                raise _malformed(formula, f"has an unmatched '{sign}' at character {match.end()}")
        elif sign in positions and not awaited:
            positions[sign].append(match.start())
    if awaited:
        raise _malformed(formula, f"lacks a closing '{awaited[-1]}'")
    return positions["~"], positions["|"]


def _malformed(formula: str, fault: str) -> FormulaError:
    return FormulaError(f"The formula {quote(formula)} {fault}. {_FORM}")


@dataclass
class _Sum:
    """Terms in order of appearance; a:b and b:a are the same term."""

    terms: dict[frozenset[Factor], Term] = field(default_factory=dict)
    intercept: bool | None = None  # None: neither asked for nor removed


class TermExpander:
    """Expands the covariates of one formula; '.' stands for ``dot_columns``."""

    def __init__(self, reader: FactorReader, dot_columns: Sequence[str]) -> None:
        self.idle_powers: list[Factor] = []  # each x of an x**2, which is just x
        self._reader = reader
        self._dot_columns = dot_columns
        self._steps = 0

    def covariates(self, text: str) -> list[Term]:
        """The terms of ``text``, after an intercept unless it is removed."""
        try:
            expanded = self._expand(_parse(text))
        except RecursionError:
            raise FormulaError(f"{quote(text)} has too many signs in a row.") from None
        intercept: list[Term] = [] if expanded.intercept is False else [()]
        return intercept + list(expanded.terms.values())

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
        result = self._add(_Sum(), base.terms.values())
        highest = base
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
