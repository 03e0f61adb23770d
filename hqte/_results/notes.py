"""The notes below the tables of any results, from those of their outcomes."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hqte._findings.findings import Finding
from hqte._inference.estimates import student_factor
from hqte._report import summary, warnings
from hqte._util.arguments import format_level

if TYPE_CHECKING:
    from hqte._results.base import Results


def of_summary(results: "Results") -> list[str]:
    """A family has the `common` notes once, and then what its members add to them."""
    if not results._is_family:
        return results._notes()

    def added(outcome: "Results") -> list[str]:
        every = [(member._notes(), common(member)) for member in outcome._members]
        return [note for notes, shared in every for note in notes if note not in shared]

    return [*common(results), *_said_once(results, added)]


def common(results: "Results") -> list[str]:
    """How to read the tables, and the `caveats`."""
    tau = results.tau
    reading = "Intervals are pointwise."
    if summary.has_curve_tables(results._estimates):
        span = f"[{format_level(tau[0])}, {format_level(tau[-1])}]"
        reading += f' "average" is the mean {results._quantity} over {span}.'
    if any(results._findings):
        reading += f" {warnings.MARK_NOTE}"
    return [reading, *caveats(results, results._findings)]


def caveats(results: "Results", findings: Sequence[Sequence[Finding]]) -> list[str]:
    return [*on_data(results), *on_warnings(results, findings)]


def on_data(results: "Results") -> list[str]:
    """Who is missing, and how the rows arrived."""
    missing = _said_once(results, lambda outcome: outcome._run.description.missing_data)
    return [*missing, *_said_once(results, on_sampling)]


def on_warnings(results: "Results", findings: Sequence[Sequence[Finding]]) -> list[str]:
    """The warnings of the model, and each cell's findings as a note of each kind."""
    of_models = [note for fit in results._fits for note in fit.run.description.notes]
    found = warnings.merge_findings(findings, results._NOUN, results._all_captions)
    return list(dict.fromkeys(note.text for note in (*of_models, *found)))


def on_sampling(outcome: "Results") -> list[str]:
    """How rows were weighted and assigned, and where the standard errors come from."""
    model = outcome._run.description
    estimates = outcome._estimates
    notes = ["Rows have sampling weights."] if model.weighted else []
    if model.assignment is not None:
        subject = "instrument" if model.has_instrument else "treatment"
        role = "" if model.missing_data else ", so covariates serve precision alone"
        notes.append(f"The {subject} was {model.assignment}{role}.")
    df = float(estimates.known_df.min())
    source = outcome._run.sampling.source or ("the blocks" if np.isfinite(df) else None)
    if source is None:
        return notes
    if np.isinf(df):  # no level has a standard error
        return [*notes, f"Intervals are from {source}."]
    use = "tests and intervals use Student's distribution"
    if estimates.widened:
        use = f"are widened for that by up to {student_factor(df) - 1:.1%}"
    freedom = f"They have {df:.1f} degrees of freedom or more, and {use}."
    return [*notes, f"Standard errors are from {source}. {freedom}"]


def _said_once(results: "Results", own: Callable[["Results"], Sequence[str]]) -> list[str]:
    """The outcomes' notes. One that not all share starts with those of which it is true."""
    true_of: dict[str, dict[str, None]] = {}
    for name, outcome in zip(results._outcomes, results._by_outcome, strict=True):
        for note in own(outcome):
            true_of.setdefault(note, {})[name] = None
    return [
        note if len(names) == len(results._fits) else f"{', '.join(names)}: {note}"
        for note, names in true_of.items()
    ]
