"""What every estimator takes and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from hqte._data.target import Target
from hqte._findings.findings import Finding
from hqte._util.arrays import Floats, Outer
from hqte._util.progress import Progress

Method = Literal["rank-score", "published", "lasso", "refit", "debiased-lasso", "oracle"]
PenaltyRule = Literal["half"]
GammaRule = Literal["1se", "2se", "min"]
Ties = Literal["recorded", "spread"]
Solver = Literal["dual", "cvxpy"]

# A person's balancing weights sum to about one, and a contrast's to about zero. This is halfway.
_CONTRAST_TOTAL = 0.5


@dataclass(frozen=True)
class Tuning:
    """One arm's tuning values. ``None`` leaves a value to the method's own rule."""

    lam: float | PenaltyRule | None = None
    gamma: float | GammaRule | None = None
    bandwidth: float | None = None
    support: tuple[int, ...] | None = None


def _without_own_models(models: Mapping[str, Any]) -> dict[str, str | None]:
    return {role: model if isinstance(model, str) else None for role, model in models.items()}


@dataclass(frozen=True, eq=False)
class Regressors:
    """The scikit-learn models behind a learner, and what they have predicted out of fold."""

    # By "outcome" and "treatment". A file holds None in place of a user's own.
    models: Mapping[str, Any] = field(metadata={"saved": _without_own_models})
    n_jobs: int = field(default=1, metadata={"saved": False})
    progress: Progress = field(default=False, metadata={"saved": False})
    predictions: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    """All that decides an estimate, besides the sample and the profile."""

    tau: tuple[float, ...]
    method: Method = "rank-score"
    tuning: tuple[Tuning, Tuning] = (Tuning(), Tuning())  # the control's, and any other arm's
    keep: tuple[int, ...] = ()
    solver: Solver = "dual"
    maxiter: int | None = None
    seed: int = 0
    ties: Ties = "recorded"  # for unconditional quantiles
    printed: bool = False  # whether the article's methods keep its formula for the errors
    learner: str = "linear"  # "auto", "boosting", or a description of the user's models
    regressors: Regressors | None = field(default=None, compare=False)


@dataclass(frozen=True)
class CrossValidation:
    """The cross-validated dual loss along one level's grid of gamma."""

    gamma: Floats
    loss: Floats
    loss_error: Floats


@dataclass(frozen=True)
class ArmFit:
    """One arm's conditional quantiles at one profile: T levels, n rows of the arm, p columns.

    The covariance of two cells is ``loading1 @ loading2`` times that of their rank scores,
    which is ``min(t1, t2) - t1 t2`` unless they are smoothed. With clusters it comes from the
    sums of ``influence`` instead.
    """

    estimate: Floats  # (T,)
    loading: Floats  # (T, n): a_i, with any finite-sample factor
    # (T, n): each row's share of the error, a_i psi_i. It may be (T, 0) where no cluster needs it.
    influence: Floats
    density: Floats | Outer  # (T, n), per unit of the outcome
    balancing_weights: Floats  # (T, n): exog.T @ weights is close to the profile
    pilot: Floats  # (T, p), in the units of the data
    # (T,) each: lam, n_selected, bandwidth, n_clipped, gamma, imbalance, ess, converged
    diagnostics: dict[str, Floats]
    findings: tuple[Finding, ...] = ()
    cross_validation: tuple[CrossValidation, ...] = ()  # one per level, if gamma was chosen so
    score_cov: Floats | None = None  # (T, T) for smoothed scores, with diagonal tau (1 - tau)
    mean_cov: Floats | None = None  # the same for the loadings' mean, if that has its own
    added_terms: tuple[str, ...] = ()  # the names of terms that the learner added to the design
    # (T,): an estimate of the bias. It is one source of error, shared by both arms and by all
    # levels and profiles, which neither clusters nor the bootstrap change.
    bias: Floats | None = None
    # (p,): the bias that each unselected column may leave, its imbalance times a plausible slope
    column_biases: Floats | None = None
    # If not, ``loading`` and ``influence`` run over all rows of the sample, and give no kernel.
    within_arm: bool = True
    # Labels and values for the summary, such as ("Share censored", "31%"). They are saved.
    facts: tuple[tuple[str, str], ...] = ()

    def allowing(self, bias: float) -> "ArmFit":
        """The same fit, whose error also allows for a bias of about this much at every level."""
        if not bias:
            return self
        known = np.zeros(len(self.estimate)) if self.bias is None else self.bias
        return replace(self, bias=np.copysign(np.hypot(known, bias), known + bias))

    @property
    def people(self) -> float:
        """How many people the profile adds up to: about one for a person, zero for a contrast."""
        total = float(self.balancing_weights.sum(axis=1).mean())
        return total if abs(total) > _CONTRAST_TOTAL else 0.0


class Estimator(Protocol):
    """A method that has done all its work that does not depend on the profile."""

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        """Estimate all arms' quantiles at one profile."""
