"""The bootstrap: resample rows within arms, or whole clusters, and repeat the whole fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._analysis.records import ProfileFit
from hqte._data.sample import ARM_NAMES, Sample
from hqte._data.target import Target
from hqte._estimators import prepare
from hqte._estimators.records import Concern, Estimator, Settings
from hqte._inference.replicates import bootstrap_error, cluster_bootstrap_error
from hqte._typing import Floats, Indices
from hqte.exceptions import EstimationError

# Sets the resamples apart from other draws that derive from the same seed.
RANDOM_STREAM = 2

# The replicates that succeed are a selected lot; below this share they describe nothing.
MIN_SHARE_SUCCEEDED = 0.5


@dataclass(frozen=True)
class Plan:
    """What every replicate starts from."""

    sample: Sample
    settings: Settings
    targets: Sequence[Target]  # the same in every replicate


@dataclass(frozen=True)
class Outcome:
    """One replicate at one profile."""

    estimates: Floats  # (2, T); NaN after a failure
    converged: bool = True
    failure: str | None = None


def run_replicate(plan: Plan, number: int) -> list[Outcome]:
    """Fit every profile on the resample with this number."""
    seed = np.random.SeedSequence(plan.settings.seed, spawn_key=[RANDOM_STREAM, number])
    counts = draw_counts(plan.sample, np.random.default_rng(seed))
    try:
        estimator = prepare(_resample(plan.sample, counts), plan.settings)
    except EstimationError as refusal:
        return [_failed(plan, str(refusal))] * len(plan.targets)
    return [_fit(plan, estimator, target) for target in plan.targets]


def draw_counts(sample: Sample, rng: np.random.Generator) -> Indices:
    """How often each row is drawn."""

    def draw(n: int) -> Indices:
        return np.bincount(rng.integers(n, size=n), minlength=n)

    if sample.clusters is not None:
        return draw(int(sample.clusters.max()) + 1)[sample.clusters]
    counts = np.empty(len(sample.treated), dtype=np.intp)
    for rows in (~sample.treated, sample.treated):
        counts[rows] = draw(int(rows.sum()))
    return counts


def apply(plan: Plan, fit: ProfileFit, outcomes: Sequence[Outcome], label: str) -> ProfileFit:
    """Replace a profile's sampling error with the spread of its replicates."""
    concerns, reps = list(fit.concerns), len(outcomes)
    failures = Counter(outcome.failure for outcome in outcomes if outcome.failure is not None)
    if failures:
        finding = (
            f"{failures.total()} of {reps} bootstrap replicates failed, most often thus: "
            + failures.most_common(1)[0][0]
        )
        remedy = "The data may be too few to resample; compare with the other values of cov_type."
        if failures.total() > (1 - MIN_SHARE_SUCCEEDED) * reps:
            raise EstimationError(f"At profile {label!r}, {finding} {remedy}")
        omitted = "Failed replicates are left out, which can make standard errors too small."
        concerns.append(Concern("method", finding, f"{omitted} {remedy}"))
    stopped = sum(not outcome.converged for outcome in outcomes)
    if stopped:
        finding = f"A solver stopped early in {stopped} of {reps} bootstrap replicates."
        concerns.append(Concern("convergence", finding, "Raise maxiter."))
    draws = np.stack([outcome.estimates for outcome in outcomes], axis=-1)
    if plan.sample.clusters is None:
        error = bootstrap_error(draws)
    else:
        error = cluster_bootstrap_error(np.array(plan.settings.tau), draws, fit.error)
    return replace(fit, error=error, concerns=tuple(concerns))


def _resample(sample: Sample, counts: Indices) -> Sample:
    """The rows drawn, once each and weighted: copies would pass for ties, and for new evidence."""
    drawn = counts > 0
    for arm, name in enumerate(ARM_NAMES):
        if not np.any(sample.treated[drawn] == bool(arm)):
            raise EstimationError(f"No cluster with {name} rows was drawn.")
    clusters = None
    if sample.clusters is not None:
        clusters = np.unique(sample.clusters[drawn], return_inverse=True)[1]
    return replace(
        sample,
        endog=sample.endog[drawn],
        exog=sample.exog.rows(drawn),
        treated=sample.treated[drawn],
        given_weights=(counts * sample.weights)[drawn],
        clusters=clusters,
        drawn_from=sample.arm_sizes,
    )


def _fit(plan: Plan, estimator: Estimator, target: Target) -> Outcome:
    try:
        arms = estimator.fit(target)
    except EstimationError as refusal:
        return _failed(plan, str(refusal))
    estimates = np.array([arm.estimate for arm in arms])
    if not np.isfinite(estimates).all():
        return _failed(plan, "An estimate was not finite.")
    return Outcome(estimates, all(np.all(arm.diagnostics["converged"]) for arm in arms))


def _failed(plan: Plan, reason: str) -> Outcome:
    return Outcome(np.full((2, len(plan.settings.tau)), np.nan), failure=reason)
