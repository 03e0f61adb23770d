"""Split ``outcome ~ covariates | treatment`` at the signs outside brackets and quotes."""

import re
from typing import NamedTuple

from hqte._data.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from hqte._data.messages import quote
from hqte.exceptions import FormulaError

_FORM = "Write it as 'outcome ~ covariates | treatment', for example 'y ~ age + C(sex) | treat'."
_CLOSING = {"(": ")", "[": "]", "{": "}"}
# A whole string literal, or else one character that matters outside strings.
_SIGNS = re.compile(r""" "(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+' | [][(){}~|`#"'] """, re.X | re.S)
_STRAY = {
    '"': "a quote that is never closed",
    "'": "a quote that is never closed",
    "`": 'a backtick; write an unusual column name as Q("net worth")',
    "#": "a '#'; comments are not allowed, and a column name that has one needs Q(\"...\")",
}


class FormulaParts(NamedTuple):
    outcome: str
    covariates: str
    treatment: str


def split_formula(formula: str) -> FormulaParts:
    """The three parts of a formula, none of them empty."""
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
