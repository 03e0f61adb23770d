"""Findings and notes, merged into at most one warning of each class."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hqte._data import Note
from hqte._data.messages import merge_notes
from hqte._findings.findings import Finding
from hqte._util.arrays import Floats
from hqte.exceptions import BalanceWarning, ConvergenceWarning, DensityWarning, HQTEWarning

CATEGORIES: dict[str, type[HQTEWarning]] = {
    "convergence": ConvergenceWarning,
    "density": DensityWarning,
    "balance": BalanceWarning,
    "method": HQTEWarning,
}

# A warning must be readable at a glance, and a summary's note must fit a page.
MAX_FINDINGS_IN_WARNING = 4
MAX_FINDINGS_IN_SUMMARY = 24
MAX_CELLS_NAMED = 5

MARK = "\N{DAGGER}"  # of an estimate that has a warning
MARK_NOTE = f"Estimates marked {MARK} have a warning."

PACKAGE = Path(__file__).parents[1]


def merge_findings(
    by_cell: Sequence[Sequence[Finding]],
    noun: str,
    labels: Sequence[str],
    max_findings: int = MAX_FINDINGS_IN_SUMMARY,
) -> list[Note]:
    """One note for each kind of finding: every distinct finding, where it holds, and remedies.

    ``noun`` says what a cell is, such as "profile", and ``labels`` what each is called.
    """
    notes = []
    for kind, category in CATEGORIES.items():
        texts: dict[str, dict[str, None]] = {}
        remedies: dict[str, None] = {}
        for label, findings in zip(labels, by_cell, strict=True):
            for finding in findings:
                if finding.kind == kind:
                    texts.setdefault(finding.text, {})[label] = None
                    remedies[finding.remedy] = None
        if not texts:
            continue
        parts = [
            # What is wrong with a method everywhere has no place to name.
            text
            if kind == "method" and len(at) == len(labels)
            else _locate(text, list(at), len(labels), noun)
            for text, at in texts.items()
        ]
        if len(parts) > max_findings:
            fits_summary = len(parts) <= MAX_FINDINGS_IN_SUMMARY
            source = "summary()" if fits_summary else "summary_frame(flags=True)"
            parts[max_findings:] = [f"See {source} for {len(parts) - max_findings} more"]
        count = f"{len(texts)} findings. " if len(texts) > 1 else ""
        notes.append(Note(category, count + " ".join(map(as_sentence, [*parts, *remedies]))))
    return notes


def warn_of_findings(
    by_cell: Sequence[Sequence[Finding]],
    noun: str,
    labels: Sequence[str],
    notes: Sequence[Note] = (),
) -> None:
    """Raise the warnings of a fit, with any notes on its options."""
    raised = [[each for each in own if each.consequence != "note"] for own in by_cell]
    warn(merge_notes([*notes, *merge_findings(raised, noun, labels, MAX_FINDINGS_IN_WARNING)]))


def flags(by_cell: Sequence[Sequence[Finding]], tau: Floats) -> np.ndarray:
    """Each estimate's warnings as text, (K, T): the class and the finding, or nothing."""
    found: list[list[dict[str, None]]] = [[{} for _ in tau] for _ in by_cell]
    for by_level, findings in zip(found, by_cell, strict=True):
        for finding in (each for each in findings if each.consequence != "note"):
            text = f"{CATEGORIES[finding.kind].__name__}: {as_sentence(finding.text)}"
            for j in np.flatnonzero(finding.holds_at(tau)):
                by_level[j][text] = None
    return np.array([list(map(" ".join, by_level)) for by_level in found], dtype=object)


def marked(names: Iterable[str], warned: ArrayLike) -> list[str]:
    """The names of a table's rows, with the mark on those that have a warning."""
    return [
        f"{name} {MARK}" if own else name for name, own in zip(names, np.ravel(warned), strict=True)
    ]


def warn(notes: Sequence[Note]) -> None:
    """Raise each note as a warning, attributed to the first line outside this package."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and notes and PACKAGE in Path(frame.f_code.co_filename).parents:
        frame = frame.f_back
        depth = depth + 1
    for note in notes:
        warnings.warn(note.text, note.category, stacklevel=depth)


def as_sentence(text: str) -> str:
    """Text with a capital and a full stop."""
    text = text.strip()
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def name_cells(labels: Sequence[str], noun: str) -> str:
    """Some cells, for a message."""
    named = ", ".join(repr(label) for label in labels[:MAX_CELLS_NAMED])
    unnamed = len(labels) - MAX_CELLS_NAMED
    more = f" and {unnamed} more" if unnamed > 0 else ""
    return f"{_plural(noun) if labels[1:] else noun} {named}{more}"


def _plural(noun: str) -> str:
    return "policies" if noun == "policy" else f"{noun}s"


def _locate(text: str, labels: list[str], n_cells: int, noun: str) -> str:
    where = (
        f"all {n_cells} {_plural(noun)}" if len(labels) == n_cells > 1 else name_cells(labels, noun)
    )
    return f"{text.rstrip('. ')} ({where})"
