"""A whole formula, read against the names of the data but not yet evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hqte._data.factors import CARET_ADVICE, Factor, FactorReader
from hqte._data.messages import Note, listing, quote
from hqte._data.namespace import Namespace
from hqte._data.splitting import split_formula
from hqte._data.terms import Term, TermExpander
from hqte.exceptions import FormulaError, HQTEWarning


@dataclass(frozen=True)
class Formula:
    outcome: Factor
    treatment: Factor
    terms: list[Term]
    factors: list[Factor]  # those of the terms, each once
    borrowed: dict[str, Any]  # the caller's values that it uses
    notes: list[Note]


def read_formula(
    text: str, columns: Sequence[str], weights_column: str | None, namespace: Namespace
) -> Formula:
    """Read ``outcome ~ covariates | treatment``."""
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

    taken = {*outcome.variables, *treatment.variables, weights_column}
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
