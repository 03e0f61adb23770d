"""Whether there are enough clusters, and the arms as the clustered covariance needs them."""

import numpy as np

from hqte._analysis.records import Data
from hqte._data.sample import ARM_NAMES, Sample
from hqte._estimators.records import ArmFit, Concern
from hqte._inference.clusters import ClusteredArm, clustered_error
from hqte._inference.covariance import EFFECT, SamplingError
from hqte._typing import Floats, Indices
from hqte.exceptions import EstimationError

# Below these, the corrections for few clusters lean on the clusters' effects being normal.
FEW_CLUSTERS = 10
FEW_DEGREES_OF_FREEDOM = 4

REMEDY = (
    "Intervals are widened for few clusters but may still be too short: treat them as rough, "
    "or cluster at a finer level if the design allows it."
)


def check_arms_have_several(data: Data) -> None:
    """Refuse an arm in one cluster, whose effect no data can tell from the treatment's."""
    assert data.clusters is not None
    for arm, name in enumerate(ARM_NAMES):
        if _count(data.clusters[data.rows_of(arm)]) < 2:
            raise EstimationError(
                f"All {name} rows lie in one cluster, so the variation between clusters cannot "
                "be measured. Pass groups that split each arm, best into 10 clusters or more."
            )


def sampling_error(sample: Sample, tau: Floats, arms: tuple[ArmFit, ArmFit]) -> SamplingError:
    """The clustered error of both arms' estimates at one profile."""
    codes = sample.clusters
    assert codes is not None

    def describe(arm: int) -> ClusteredArm:
        fit, rows = arms[arm], sample.treated == bool(arm)
        # A constant is counted even if the pilot has none, since the debiasing step may fit one.
        selected = sample.exog.rows(rows).take(np.flatnonzero(fit.pilot.any(axis=0))).T
        regressors = np.column_stack([np.ones(len(selected)), selected])
        # A row of low density holds the fit only weakly, however far out its columns lie.
        density = fit.density.mean(axis=0)
        regressors *= (density / density.max())[:, None]
        regressors *= sample.weights[rows, None]
        return ClusteredArm(codes[rows], fit.loading, fit.influence, regressors)

    return clustered_error(tau, (describe(0), describe(1)), int(codes.max()) + 1)


def concerns(sample: Sample, error: SamplingError) -> list[Concern]:
    """Concerns about arms in very few clusters, or estimates that a few clusters dominate."""
    assert sample.clusters is not None
    counts = [_count(sample.clusters[sample.treated == bool(arm)]) for arm in (0, 1)]
    findings = [
        f"The {name} arm lies in only {count} clusters."
        for name, count in zip(ARM_NAMES, counts, strict=True)
        if count < FEW_CLUSTERS
    ]
    df = error.df[EFFECT].min()
    if not findings and df < FEW_DEGREES_OF_FREEDOM:
        findings = [
            f"The variance has only {df:.1f} degrees of freedom: a few clusters dominate, or "
            "covariates that are constant within clusters use them up."
        ]
    return [Concern("method", finding, REMEDY) for finding in findings]


def _count(codes: Indices) -> int:
    return int(np.count_nonzero(np.bincount(codes)))
