"""From data and options to a finished analysis of some profiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hqte._analysis import bootstrap, clusters, crossing
from hqte._analysis.records import Analysis, ArmEstimate, Data, ProfileFit, Specification
from hqte._data.sample import ARM_NAMES, Sample
from hqte._data.target import Target
from hqte._estimators import prepare
from hqte._estimators.records import ArmFit, Concern, Estimator
from hqte._inference.covariance import EFFECT, Curves, independent_error
from hqte._levels import format_levels
from hqte._parallel import check_n_jobs, map_tasks
from hqte._progress import Progress, check_progress, showing_stages
from hqte._threads import one_blas_thread
from hqte._typing import Floats

# Results keep a few numbers per profile, level, and row or column; this many take about 10 GB.
MAX_KEPT_CELLS = 500_000_000


class Fitter:
    """Analyses any profiles, doing the work that does not depend on them only once."""

    def __init__(
        self, specification: Specification, data: Data, n_jobs: int = 1, progress: Progress = "auto"
    ) -> None:
        self.specification, self.data = specification, data
        self.n_jobs, self.progress = check_n_jobs(n_jobs), check_progress(progress)
        if data.clusters is not None:
            clusters.check_arms_have_several(data)

    def __getstate__(self) -> dict[str, Any]:
        # The estimator is large, and preparing it again gives the same one.
        return {name: value for name, value in vars(self).items() if name != "_estimator"}

    def analyse(self, z: Any) -> Analysis:
        """Fit the profiles that ``z`` stands for."""
        with one_blas_thread():
            targets = self.data.design.resolve_targets(z)
            labels = tuple(target.label for target in targets)
            vectors = np.array([target.vector for target in targets])
            self._check_size(len(labels))
            fits = self._fit_profiles(targets)
        reps = self.specification.covariance.reps
        tau = np.array(self.specification.settings.tau)
        if reps is not None:
            plan = bootstrap.Plan(self._sample(), self.specification.settings, targets)
            replicates = self._map(bootstrap.run_replicate, plan, reps, "Bootstrap")
            fits = [
                bootstrap.apply(plan, fit, [outcomes[k] for outcomes in replicates], labels[k])
                for k, fit in enumerate(fits)
            ]
        fits = [_flag_missing_errors(fit, tau) for fit in fits]
        return Analysis(self.specification, labels, vectors, tuple(fits))

    def _fit_profiles(self, targets: list[Target]) -> list[ProfileFit]:
        clustered = None if self.data.clusters is None else self._sample()
        with showing_stages(self.progress):
            work = _Profiles(self._estimator, self.specification, targets, clustered)
            if len(targets) == 1:
                return [_fit_profile(work, 0)]
        return self._map(_fit_profile, work, len(targets), "Profiles")

    @cached_property
    def _estimator(self) -> Estimator:
        return prepare(self._sample(), self.specification.settings)

    def _sample(self) -> Sample:
        return replace(self.data.design.sample, clusters=self.data.clusters)

    def _map(self, function: Any, shared: Any, count: int, description: str) -> list[Any]:
        return map_tasks(
            function,
            shared,
            range(count),
            n_jobs=self.n_jobs,
            progress=self.progress,
            description=description,
        )

    def _check_size(self, n_profiles: int) -> None:
        per_profile = len(self.specification.settings.tau) * (
            sum(self.data.design.exog.shape) + (self.specification.covariance.reps or 0)
        )
        if n_profiles * per_profile > MAX_KEPT_CELLS and n_profiles > 1:
            raise ValueError(
                f"The results for {n_profiles:,} profiles would not fit in memory: with these "
                f"data and levels the limit is {max(MAX_KEPT_CELLS // per_profile, 1):,} at a "
                "time. Pass the profiles to at() in batches, or fit fewer levels."
            )


@dataclass(frozen=True)
class _Profiles:
    """What the fit of every profile starts from."""

    estimator: Estimator
    specification: Specification
    targets: list[Target]
    clustered: Sample | None  # only a clustered covariance needs the rows sent to workers


def _fit_profile(work: _Profiles, k: int) -> ProfileFit:
    tau = np.array(work.specification.settings.tau)
    arms = control, treated = work.estimator.fit(work.targets[k])
    concerns = [*control.concerns, *treated.concerns]
    # One memory layout, so that sums round alike whether or not a worker returned the arrays.
    loadings = np.ascontiguousarray(control.loading), np.ascontiguousarray(treated.loading)
    smoothed = control.score_cov is not None
    score_cov = np.array([arm.score_cov for arm in arms]) if smoothed else None
    error = independent_error(loadings, score_cov)
    if work.clustered is not None:
        clustered = clusters.sampling_error(work.clustered, tau, arms)
        concerns += clusters.concerns(work.clustered, clustered)
        # A bootstrap brings its own scores, and takes only the clusters' degrees of freedom.
        resampled = work.specification.covariance.cov_type == "bootstrap"
        error = (
            replace(error, df=clustered.df)
            if resampled
            else replace(clustered, score_cov=score_cov)
        )
    for name, arm in zip(ARM_NAMES, arms, strict=True):
        concerns += crossing.concerns(name, tau, arm)
    return ProfileFit((_keep(control), _keep(treated)), error, tuple(concerns))


def _keep(fit: ArmFit) -> ArmEstimate:
    return ArmEstimate(
        estimate=fit.estimate,
        pilot=fit.pilot,
        diagnostics={**fit.diagnostics, "crossing": crossing.drops(fit)},
        cross_validation=fit.cross_validation,
        density=_once_if_shared(fit.density),
        balancing_weights=_once_if_shared(fit.balancing_weights),
    )


def _once_if_shared(by_level: Floats) -> Floats:
    """A broadcast view would swell to its full size in a pickle or a file."""
    return by_level[:1] if by_level.strides[0] == 0 else by_level


def _flag_missing_errors(fit: ProfileFit, tau: Floats) -> ProfileFit:
    """No standard error may be zero in silence, as a bootstrap's is on a mass point."""
    missing = ~(Curves(tau, np.zeros((1, len(tau))), [fit.error], EFFECT).std_error[0] > 0)
    if not missing.any():
        return fit
    concern = Concern(
        "density",
        f"The effect has no positive standard error at tau = {format_levels(tau[missing])}.",
        "Ignore its interval there, and choose levels at which the outcome varies.",
    )
    return replace(fit, concerns=(*fit.concerns, concern))
