"""A screen of modifiers as a record without rows, and its file."""

from dataclasses import dataclass
from typing import Literal

from hqte._data import Note
from hqte._estimators.heterogeneity.screen import Screen
from hqte._inference.multiplicity import Tests
from hqte._setup import CovarianceOptions, Description
from hqte._storage import archive, format_2
from hqte._storage.checked import floats, from_json, to_json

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
    version, content, arrays = archive.read(fname)
    try:
        found = "conditional" if version == 1 else from_json(str, content["kind"])
        if found == KIND:
            labels = from_json(Labels, content["labels"])
            m, count = len(labels.features), len(labels.variables)
            if len(labels.owners) != m or set(labels.owners) != set(range(count)):
                raise ValueError("its slopes are not those of its variables")
            slope, error = (
                floats(arrays, name, m, len(labels.tau)) for name in ("slope", "std_error")
            )
            tests = Tests(
                *(floats(arrays, name, count) for name in ("statistic", "pvalue", "max_t"))
            )
            return labels, Screen(slope, error, floats(arrays, "scale", m), tests)
    except format_2.MALFORMED as error:
        raise archive.damaged(fname, error) from error
    raise ValueError(
        f"{fname} is a file of {found!r} results, not of modifiers. "
        "Open it with the load method of the class that saved it."
    )
