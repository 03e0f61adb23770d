"""The fit of conditional effects: prepare the estimator, fit each profile, and gather."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hqte._data.profiles.along import Axis
from hqte._data.profiles.resolution import captions
from hqte._data.sample import Sample
from hqte._data.target import Target
from hqte._diagnostics.checks import crossing_findings, drops
from hqte._identification import prepare
from hqte._identification.unconfounded.refit import floats_in_refits
from hqte._nuisance.records import ArmFit, CrossValidation, Estimator, Settings
from hqte._run import FLOATS_PER_PROFILE, SHARED_FLOATS, Fit, Run
from hqte._study.bootstrap import Replicate
from hqte._study.influence import Cell, Influence
from hqte._study.sampling import Sampling
from hqte._util.arguments import for_outcomes
from hqte._util.arrays import Floats, Outer
from hqte._util.parallel import one_blas_thread
from hqte.exceptions import EstimationError, ProfileError

# Results keep a few numbers per profile, level, and row or column; this many take about 10 GB.
MAX_KEPT_NUMBERS = 500_000_000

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
class ArmDetails:
    """What is kept of one arm's fit at one profile, besides the estimates."""

    pilot: Floats  # (T, p)
    diagnostics: dict[str, Floats]  # (T,) each
    cross_validation: tuple[CrossValidation, ...]
    added_terms: tuple[str, ...]
    facts: tuple[tuple[str, str], ...]
    # (T, n), or (1, n) if all levels share them, or (1, 0) once the data are removed
    density: Floats | Outer
    balancing_weights: Floats


@dataclass(frozen=True)
class ProfileDetails:
    """What a fit of K profiles keeps, besides the estimates."""

    z: Floats  # (K, p)
    arms: tuple[tuple[ArmDetails, ...], ...]  # by profile, then by arm
    captions: tuple[str, ...]  # what plots and warnings call the profiles
    targets: tuple[Target, ...] = field(default=(), metadata={"saved": False})
    axis: Axis | None = None  # of profiles along a variable


def fit_outcomes(runs: Sequence[Run], z: Any) -> list[Fit[ProfileDetails]]:
    """Fit the same profiles for each outcome."""
    fits = for_outcomes(
        [run.description.endog_name for run in runs], partial(fit_profiles, z=z), runs
    )
    if len({run.description.exog_names for run in runs}) > 1:
        _refuse_vectors(fits)
    return fits


def _refuse_vectors(fits: Sequence[Fit[ProfileDetails]]) -> None:
    """Where the columns differ, only a contrast in plain numbers means the same for all."""
    meanings = {
        tuple(
            (name, value)
            for target in fit.details.targets
            for name, value in zip(fit.run.description.exog_names, target.vector, strict=True)
            if value and not target.populations
        )
        for fit in fits
    }
    if len(meanings) > 1 or any("[" in name or name == "Intercept" for name, _ in meanings.pop()):
        raise ProfileError(
            "A factor has other categories in one outcome's rows than in another's, so a design "
            "vector or a coefficient would not mean the same for both. Give the profile by the "
            "variables' values, as in Profile.at({...}), or select() one outcome."
        )


def fit_profiles(run: Run, z: Any) -> Fit[ProfileDetails]:
    """Fit the profiles that ``z`` stands for."""
    design = run.design_for("at()")
    with one_blas_thread():
        targets = design.resolve_targets(z)
    fit = fit_targets(run, targets)
    named = captions(design.variables, z, fit.details.captions)
    return replace(fit, details=replace(fit.details, captions=named))


def fit_targets(run: Run, targets: list[Target]) -> Fit[ProfileDetails]:
    """Fit profiles that are already resolved. Their labels serve as captions."""
    _check_size(run, len(targets))
    with run.working():
        work = _Work(run.estimator, run.tau, targets, run.sampling, run.sample)
        # The first profile fits the models, which each batch of a worker would else fit again.
        fitted = [_fit_profile(work, 0)]
    if len(targets) > 1:
        fitted += run.map(
            _fit_profile, replace(work, targets=targets[1:]), len(targets) - 1, "Profiles"
        )
    cells, arms = zip(*fitted, strict=True)
    labels = tuple(target.label for target in targets)
    settings = run.settings
    are_vectors = not any(target.populations for target in targets)
    if are_vectors and not arms[0][0].added_terms and not run.sample.roles:
        settings = replace(settings, learner="linear")  # so that replicates search for no terms
    effects = run.infer(labels, cells, partial(_refit, settings, targets))
    vectors = np.array([target.vector for target in targets])
    return Fit(run, effects, ProfileDetails(vectors, arms, labels, tuple(targets)))


def _check_size(run: Run, n_profiles: int) -> None:
    model = run.description
    reps = run.sampling.reps or 0
    per_profile = len(run.tau) * (sum(model.arm_sizes) + len(model.exog_names) + reps)
    if n_profiles * per_profile > MAX_KEPT_NUMBERS and n_profiles > 1:
        raise ValueError(
            f"The results for {n_profiles:,} profiles would not fit in memory: with these "
            f"data and levels the limit is {max(MAX_KEPT_NUMBERS // per_profile, 1):,} at a "
            "time. Pass the profiles to at() in batches, or fit fewer levels."
        )
    run.require_room(
        _floats_needed(run, n_profiles),
        f"Pass the {n_profiles:,} profiles to at() in batches." if n_profiles > 1 else "",
    )


def _floats_needed(run: Run, n_profiles: int) -> float:
    """For each row and level."""
    shared = float(SHARED_FLOATS)
    per_profile = FLOATS_PER_PROFILE
    if run.settings.method == "rank-score" and not run.sample.roles:
        # It fits many levels in batches, and as a rule its densities take no room.
        sizes = [len(run.tau) * size for size in run.description.arm_sizes]
        shared = min(shared, sum(map(floats_in_refits, sizes)) / sum(sizes))
        per_profile -= 1
    return per_profile * n_profiles + (0 if "estimator" in vars(run) else shared)


@dataclass(frozen=True)
class _Work:
    """What the fit of every profile starts from."""

    estimator: Estimator
    tau: Floats
    targets: list[Target]
    sampling: Sampling
    sample: Sample


def _fit_profile(work: _Work, k: int) -> tuple[Cell, tuple[ArmDetails, ...]]:
    fits = work.estimator.fit(work.targets[k])
    findings = [finding for fit in fits for finding in fit.findings]
    for name, fit in zip(work.sample.arm_names, fits, strict=True):
        findings += crossing_findings(name, work.tau, fit)
    arms = [_influence(work, d, fit) for d, fit in enumerate(fits)]
    return work.sampling.measure(work.sample, arms, findings), tuple(map(_details, fits))


def _refit(settings: Settings, targets: Sequence[Target], resample: Sample) -> list[Replicate]:
    """One replicate of the bootstrap, in which an error at one profile spares the others."""
    estimator = prepare(resample, settings)

    def replicate(target: Target) -> Replicate:
        try:
            fits = estimator.fit(target)
        except EstimationError as error:
            return Replicate(error=str(error))
        converged = all(np.all(fit.diagnostics["converged"]) for fit in fits)
        return Replicate(np.array([fit.estimate for fit in fits]), converged)

    return [replicate(target) for target in targets]


def _influence(work: _Work, d: int, fit: ArmFit) -> Influence:
    if not fit.within_arm:
        return Influence(fit.estimate, fit.influence, loading=fit.loading, bias=fit.bias)
    bridge = np.minimum.outer(work.tau, work.tau) - np.outer(work.tau, work.tau)
    weights = work.sample.weights[work.sample.rows_of(d)]
    return Influence(
        fit.estimate,
        fit.influence,
        within_arm=True,
        loading=fit.loading,
        kernel=bridge if fit.score_cov is None else fit.score_cov,
        of_mean=None if fit.mean_cov is None else (fit.mean_cov, weights),
        regressors=None if work.sample.clusters is None else _regressors(work.sample, d, fit),
        bias=fit.bias,
        column_biases=fit.column_biases,
    )


def _regressors(sample: Sample, d: int, fit: ArmFit) -> Floats | None:
    """A constant and the arm's fitted columns, times the rows' weights."""
    rows = sample.rows_of(d)
    known = ~np.isnan(fit.estimate)
    if not known.any():
        return None
    # A constant is counted even if the pilot has none, since the debiasing step may fit one.
    used = np.flatnonzero(fit.pilot[known].any(axis=0))
    selected = sample.exog.rows(rows).take(used).T
    # A row of low density holds the fit only weakly, however far out its columns lie.
    density = np.asarray(fit.density)[known].mean(axis=0)
    weight = density / density.max() * sample.weights[rows]
    return np.column_stack([np.ones(len(selected)), selected]) * weight[:, None]


def _details(fit: ArmFit) -> ArmDetails:
    diagnostics = {**fit.diagnostics, "crossing": drops(fit)}
    return ArmDetails(
        pilot=fit.pilot,
        diagnostics={name: np.asarray(diagnostics[name], float) for name in DIAGNOSTIC_TYPES},
        cross_validation=fit.cross_validation,
        added_terms=fit.added_terms,
        facts=fit.facts,
        density=fit.density if isinstance(fit.density, Outer) else _once_if_shared(fit.density),
        balancing_weights=_once_if_shared(fit.balancing_weights),
    )


def _once_if_shared(by_level: Floats) -> Floats:
    """A broadcast view would swell to its full size in a pickle or a file."""
    return by_level[:1] if by_level.strides[0] == 0 else by_level
