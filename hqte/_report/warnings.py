"""Concerns and notes, merged into at most one warning of each class."""

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path

from hqte._data import Note
from hqte._data.messages import merge_notes
from hqte._inference.effects import EFFECT, Effects
from hqte.exceptions import BalanceWarning, ConvergenceWarning, DensityWarning, HQTEWarning

CATEGORIES: dict[str, type[HQTEWarning]] = {
    "convergence": ConvergenceWarning,
    "density": DensityWarning,
    "balance": BalanceWarning,
    "method": HQTEWarning,
}

# A warning must be readable at a glance; the summary's notes list every finding.
MAX_FINDINGS_IN_WARNING = 4
MAX_CELLS_NAMED = 5

PACKAGE = Path(__file__).parents[1]


def merge_concerns(effects: Effects, noun: str, max_findings: int | None = None) -> list[Note]:
    """One note for each kind of concern: every distinct finding, where it holds, and remedies.

    ``noun`` says what a cell is, such as "profile".
    """
    notes, labels = [], effects.curves[EFFECT].cells
    for kind, category in CATEGORIES.items():
        findings: dict[str, dict[str, None]] = {}
        remedies: dict[str, None] = {}
        for label, concerns in zip(labels, effects.concerns, strict=True):
            for concern in concerns:
                if concern.kind == kind:
                    findings.setdefault(concern.finding, {})[label] = None
                    remedies[concern.remedy] = None
        if not findings:
            continue
        parts = [
            # What is wrong with a method everywhere has no place to name.
            text
            if kind == "method" and len(at) == len(labels)
            else _locate(text, list(at), len(labels), noun)
            for text, at in findings.items()
        ]
        if max_findings is not None and len(parts) > max_findings:
            parts[max_findings:] = [f"See summary() for {len(parts) - max_findings} more"]
        count = f"{len(findings)} findings. " if len(findings) > 1 else ""
        notes.append(Note(category, count + " ".join(map(as_sentence, [*parts, *remedies]))))
    return notes


def warn_of_concerns(effects: Effects, noun: str, notes: Sequence[Note] = ()) -> None:
    """Raise the warnings of a fit, with any notes on its options."""
    warn(merge_notes([*notes, *merge_concerns(effects, noun, MAX_FINDINGS_IN_WARNING)]))


def warn(notes: Sequence[Note]) -> None:
    """Raise each note as a warning, attributed to the first line outside this package."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and notes and PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, depth = frame.f_back, depth + 1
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
    return f"{noun}{'s' if len(labels) > 1 else ''} {named}{more}"


def _locate(finding: str, labels: list[str], n_cells: int, noun: str) -> str:
    where = f"all {n_cells} {noun}s" if len(labels) == n_cells > 1 else name_cells(labels, noun)
    return f"{finding.rstrip('. ')} ({where})"
