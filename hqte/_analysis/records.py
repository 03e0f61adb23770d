"""What a finished fit consists of. Pairs are ordered (control, treated)."""

from dataclasses import dataclass
from typing import Literal

from hqte._data import Design, Note
from hqte._estimators.records import Concern, CrossValidation, Settings
from hqte._inference.covariance import SamplingError
from hqte._typing import Floats, Indices

CovType = Literal["analytic", "cluster", "bootstrap"]

DIAGNOSTIC_TYPES = {
    "lam": float,
    "n_selected": int,
    "bandwidth": float,
    "n_clipped": int,
    "gamma": float,
    "imbalance": float,
    "ess": float,
    "converged": bool,
    "crossing": float,
}


@dataclass(frozen=True)
class Description:
    """What tables say about the model. It holds no rows, so it outlives the data."""

    endog_name: str
    exog_names: tuple[str, ...]
    treatment_name: str
    arm_labels: tuple[str, str]
    arm_sizes: tuple[int, int]
    formula: str | None
    weighted: bool
    notes: tuple[Note, ...]

    def __str__(self) -> str:
        return (
            f"{self.endog_name} by {self.treatment_name}, {sum(self.arm_sizes):,} rows, "
            f"{len(self.exog_names):,} columns"
        )

    @classmethod
    def of(cls, design: Design) -> "Description":
        n_treated = int(design.treated.sum())
        return cls(
            endog_name=design.endog_name,
            exog_names=design.exog_names,
            treatment_name=design.treatment_name,
            arm_labels=design.arm_labels,
            arm_sizes=(len(design.treated) - n_treated, n_treated),
            formula=design.formula,
            weighted=design.weights is not None,
            notes=design.notes,
        )


@dataclass(frozen=True)
class CovarianceOptions:
    """How the sampling error is measured."""

    cov_type: CovType = "analytic"
    n_clusters: int | None = None
    reps: int | None = None


@dataclass(frozen=True)
class Specification:
    """All that decides a fit's numbers, besides the data and the profiles."""

    description: Description
    settings: Settings
    covariance: CovarianceOptions


@dataclass(frozen=True)
class Data:
    """The rows that were fitted."""

    design: Design
    clusters: Indices | None

    def rows_of(self, arm: int) -> Indices:
        """The positions of one arm's rows."""
        return (self.design.treated == bool(arm)).nonzero()[0]


@dataclass(frozen=True)
class ArmEstimate:
    """What is kept of one arm's fit at one profile: T levels, n rows, p columns."""

    estimate: Floats  # (T,)
    pilot: Floats  # (T, p)
    diagnostics: dict[str, Floats]  # (T,) each
    cross_validation: tuple[CrossValidation, ...]
    # (T, n), or (1, n) if all levels share them, or (1, 0) once the data are removed
    density: Floats
    balancing_weights: Floats


@dataclass(frozen=True)
class ProfileFit:
    """Both arms' estimates at one profile, and how far to trust them."""

    arms: tuple[ArmEstimate, ArmEstimate]
    error: SamplingError
    concerns: tuple[Concern, ...]


@dataclass(frozen=True)
class Analysis:
    """A finished fit of K profiles."""

    specification: Specification
    labels: tuple[str, ...]
    z: Floats  # (K, p)
    fits: tuple[ProfileFit, ...]
