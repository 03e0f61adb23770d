"""A screen of modifiers as a record without rows, and its file."""

from dataclasses import dataclass
from typing import Any, Literal

from hqte._data import Note
from hqte._estimators.heterogeneity.screen import Screen
from hqte._inference.multiplicity import Tests
from hqte._setup import CovarianceOptions, Description
from hqte._storage import archive, format_2
from hqte._storage.checked import Arrays, floats, from_json, to_json

KIND = "modifiers"
Kind = Literal["marginal", "partial"]
Adjustment = Literal["max-t", "fdr"]


@dataclass(frozen=True)
class Labels:
    """All of a screen but its numbers."""

    model: Description
    covariance: CovarianceOptions
    learner: str
    tau: tuple[float, ...]
    kind: Kind
    adjust: Adjustment | None
    variables: tuple[str, ...]
    features: tuple[str, ...]  # those with a slope
    owners: tuple[int, ...]  # their variables' positions
    warnings: tuple[Note, ...]


def save(fname: archive.PathLike, labels: Labels, screen: Screen) -> None:
    arrays = {"slope": screen.slope, "std_error": screen.std_error, "scale": screen.scale}
    archive.write(fname, {"kind": KIND, "labels": to_json(labels)}, arrays | vars(screen.tests))


def load(fname: archive.PathLike) -> tuple[Labels, Screen]:
    return format_2.open_as(fname, KIND, _read)


def _read(content: Any, arrays: Arrays) -> tuple[Labels, Screen]:
    labels = from_json(Labels, content["labels"])
    m, count = len(labels.features), len(labels.variables)
    if len(labels.owners) != m or set(labels.owners) != set(range(count)):
        raise ValueError("its slopes are not those of its variables")
    slope, error = (floats(arrays, name, m, len(labels.tau)) for name in ("slope", "std_error"))
    tests = Tests(*(floats(arrays, name, count) for name in ("statistic", "pvalue", "max_t")))
    return labels, Screen(slope, error, floats(arrays, "scale", m), tests)
