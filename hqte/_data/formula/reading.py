"""A whole formula, read against the names of the data but not yet evaluated."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hqte._data.formula.factors import CARET_ADVICE, Factor, FactorReader
from hqte._data.formula.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from hqte._data.formula.namespace import Namespace
from hqte._data.formula.terms import Term, TermExpander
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


class FormulaParts(NamedTuple):
    outcome: str
    covariates: str
    treatment: str


@dataclass(frozen=True)
class Formula:
    outcome: Factor
    treatment: Factor
    terms: list[Term]
    factors: list[Factor]  # those of the terms, each once
    borrowed: dict[str, Any]  # the caller's values that it uses
    notes: list[Note]


def read_formula(
    text: str, columns: Sequence[str], reserved: Collection[str], namespace: Namespace
) -> Formula:
    """Read ``outcome ~ covariates | treatment``; '.' leaves out the ``reserved`` columns."""
    parts = split_formula(text)
    reader = FactorReader(columns, namespace)
    outcome = TermExpander(reader).sole_factor(parts.outcome)
    if outcome is None:
        raise FormulaError(
            f"The formula needs one numeric outcome before '~', not {quote(parts.outcome)}. "
            "Put arithmetic inside I(...), as in I(after - before)."
        )
    treatment = TermExpander(reader).sole_factor(parts.treatment)
    if treatment is None:
        raise FormulaError(
            f"The formula needs one treatment after '|', not {quote(parts.treatment)}. "
            "Fixed effects go among the covariates, as C(group)."
        )
    if outcome.variables == treatment.variables:
        raise FormulaError(f"{listing(outcome.variables)} is both the outcome and the treatment.")

    taken = {*outcome.variables, *treatment.variables, *reserved}
    expander = TermExpander(reader, [name for name in columns if name not in taken])
    terms = expander.covariates(parts.covariates)
    if not terms:
        raise FormulaError("The formula has no covariates and no intercept; write 'y ~ 1 | t'.")
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    covariates = {name for factor in factors for name in factor.variables}
    # One of several variables may be a covariate, like the baseline of I(after - before).
    for role, factor in (("outcome", outcome), ("treatment", treatment)):
        if covariates.issuperset(factor.variables):
            raise FormulaError(
                f"The {role} {listing(factor.variables)} is also among the covariates. Remove it: "
                "each arm gets its own fit, so every covariate already interacts with treatment."
            )

    doubts = [
        f"In a formula a power of {factor.name} is just {factor.name}; "
        f"write I({factor.name}**2) for its square."
        for factor in expander.idle_powers
    ] + [
        f"{quote(factor.name)} is a bitwise exclusive or. {CARET_ADVICE}"
        for factor in (outcome, *factors)
        if factor.has_caret
    ]
    notes = [Note(HQTEWarning, doubt) for doubt in doubts]
    return Formula(outcome, treatment, terms, factors, reader.borrowed, notes)


def split_formula(formula: str) -> FormulaParts:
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
    tilde, bar = tildes[0], bars[0]
    if bar < tilde:
        raise _malformed(formula, "has its '|' before its '~'")
    parts = FormulaParts(
        formula[:tilde].strip(), formula[tilde + 1 : bar].strip(), formula[bar + 1 :].strip()
    )
    for role, part in parts._asdict().items():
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
