"""Concerns and notes, merged into at most one warning of each class."""

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path

from hqte._analysis.records import Analysis
from hqte._data import Note
from hqte.exceptions import BalanceWarning, ConvergenceWarning, DensityWarning, HQTEWarning

CATEGORIES: dict[str, type[HQTEWarning]] = {
    "convergence": ConvergenceWarning,
    "density": DensityWarning,
    "balance": BalanceWarning,
    "method": HQTEWarning,
}

# A warning must be readable at a glance; the summary's notes list every finding.
MAX_FINDINGS_IN_WARNING = 4
MAX_PROFILES_NAMED = 5

PACKAGE = Path(__file__).parents[1]


def merge_concerns(analysis: Analysis, max_findings: int | None = None) -> list[Note]:
    """One note for each kind of concern: every distinct finding, where it holds, and remedies."""
    notes = []
    for kind, category in CATEGORIES.items():
        findings: dict[str, dict[str, None]] = {}
        remedies: dict[str, None] = {}
        for label, fit in zip(analysis.labels, analysis.fits, strict=True):
            for concern in fit.concerns:
                if concern.kind == kind:
                    findings.setdefault(concern.finding, {})[label] = None
                    remedies[concern.remedy] = None
        if not findings:
            continue
        n_profiles = len(analysis.labels)
        parts = [
            # What is wrong with a method everywhere has no place to name.
            text
            if kind == "method" and len(at) == n_profiles
            else _locate(text, list(at), n_profiles)
            for text, at in findings.items()
        ]
        if max_findings is not None and len(parts) > max_findings:
            parts[max_findings:] = [f"See summary() for {len(parts) - max_findings} more"]
        count = f"{len(findings)} findings. " if len(findings) > 1 else ""
        notes.append(Note(category, count + " ".join(map(as_sentence, [*parts, *remedies]))))
    return notes


def warn_of_concerns(analysis: Analysis) -> None:
    """Raise the warnings of a fit."""
    warn(merge_concerns(analysis, MAX_FINDINGS_IN_WARNING))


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


def name_profiles(labels: Sequence[str]) -> str:
    """Some profiles, for a message."""
    named = ", ".join(repr(label) for label in labels[:MAX_PROFILES_NAMED])
    unnamed = len(labels) - MAX_PROFILES_NAMED
    more = f" and {unnamed} more" if unnamed > 0 else ""
    return f"profile{'s' if len(labels) > 1 else ''} {named}{more}"


def _locate(finding: str, labels: list[str], n_profiles: int) -> str:
    where = f"all {n_profiles} profiles" if len(labels) == n_profiles > 1 else name_profiles(labels)
    return f"{finding.rstrip('. ')} ({where})"
