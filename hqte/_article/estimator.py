"""Each of the article's methods as a choice of steps, and the estimates that the steps give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hqte._article.loadings import balancing_loading, clime_loading, sandwich_loading
from hqte._article.pilot import (
    floored_density,
    lasso_pilots,
    oracle_pilots,
    refitted_pilots,
    textbook_density,
)
from hqte._article.records import ArticleArm, Density, Loading, Pilot
from hqte._data.sample import Sample
from hqte._data.target import Target
from hqte._findings.findings import Finding
from hqte._nuisance.records import ArmFit, Estimator, Method, Settings
from hqte._util.arrays import Floats, effective_size
from hqte._util.progress import stage
from hqte.exceptions import EstimationError


@dataclass(frozen=True)
class Steps:
    """The steps of one method."""

    pilots: Callable[[ArticleArm], list[Pilot]]
    loading: Callable[[ArticleArm, Pilot, Density, Floats], Loading]
    debiases: bool  # whether the weighted scores are added to the pilot's estimate
    options: tuple[str, ...]


STEPS: dict[Method, Steps] = {
    "published": Steps(
        lasso_pilots,
        balancing_loading,
        debiases=True,
        options=("lam", "keep", "bandwidth", "gamma", "solver"),
    ),
    "debiased-lasso": Steps(
        lasso_pilots,
        clime_loading,
        debiases=True,
        options=("lam", "keep", "bandwidth", "gamma"),
    ),
    "lasso": Steps(
        lasso_pilots,
        sandwich_loading,
        debiases=False,
        options=("lam", "keep", "bandwidth"),
    ),
    "refit": Steps(
        refitted_pilots,
        sandwich_loading,
        debiases=False,
        options=("lam", "keep", "bandwidth"),
    ),
    "oracle": Steps(
        oracle_pilots,
        sandwich_loading,
        debiases=False,
        options=("support", "bandwidth"),
    ),
}


def _choose_steps(settings: Settings) -> Steps:
    """Return the method's steps, refusing any option that they would ignore."""
    steps = STEPS[settings.method]
    given = [
        name for arm in settings.tuning for name, value in vars(arm).items() if value is not None
    ]
    given += ["keep"] * bool(settings.keep) + ["solver"] * (settings.solver != "dual")
    for name in given:
        if name not in steps.options:
            raise ValueError(
                f"method={settings.method!r} has no use for {name}. "
                f"It takes {', '.join(steps.options)} and maxiter."
            )
    return steps


class Printed:
    """The article's estimates with its own standard errors, ``sqrt(tau (1 - tau) sum a_i^2)``."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        steps = _choose_steps(settings)
        arms = [ArticleArm.of(sample, settings, d) for d in range(sample.n_arms)]
        self._arms = [_PreparedArm(steps, arm, sample) for arm in arms]

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        return tuple(arm.fit(target.vector) for arm in self._arms)


class BiasAware:
    """The same estimates q, with the error ``sqrt(se_r^2 + (q - q_r)^2)``.

    The printed formula leaves out what shrinkage and selection add. A reference estimate q_r is
    nearly unbiased, so the error of q is its known distance from q_r, plus the error of q_r.
    """

    def __init__(self, printed: Printed, reference: Estimator) -> None:
        self._printed = printed
        self._reference = reference

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        pairs = zip(self._printed.fit(target), self._reference.fit(target), strict=True)
        return tuple(
            replace(
                fit,
                loading=reference.loading,
                influence=reference.influence,
                score_cov=reference.score_cov,
                mean_cov=reference.mean_cov,
                bias=fit.estimate - reference.estimate,
                findings=(
                    *fit.findings,
                    *(f for f in reference.findings if f.consequence == "nan"),
                ),
            )
            for fit, reference in pairs
        )


class _PreparedArm:
    def __init__(self, steps: Steps, arm: ArticleArm, sample: Sample) -> None:
        self._steps = steps
        self._arm = arm
        self._names = sample.column_names
        self._empty = ~arm.exog.any(axis=0)
        self._sizes = np.abs(sample.exog.extremes()).max(axis=0)
        self._pilots = steps.pilots(arm)
        self._densities = []
        density = floored_density if steps.debiases else textbook_density
        for pilot in self._pilots:
            stage(f"densities of the {arm.name} arm at tau = {pilot.tau:g}")
            self._densities.append(density(arm, pilot))

    def fit(self, z: Floats) -> ArmFit:
        absent = self._absent_columns(z)
        try:
            fit = fit_arm(self._steps, self._arm, self._pilots, self._densities, z)
        except EstimationError as error:
            if not absent:
                raise
            raise EstimationError(f"{error} The cause: {absent[0].text}.") from error
        return replace(fit, findings=(*fit.findings, *absent))

    def _absent_columns(self, z: Floats) -> list[Finding]:
        """Columns that are zero in all the arm's rows, but a sizeable part of the profile."""
        arm = self._arm
        # A share of 1 / sqrt(n) of the rows moves a quantile by about its standard error.
        absent = self._empty & (np.abs(z) > self._sizes / np.sqrt(len(arm.exog)))
        columns = [self._names[j] for j in absent.nonzero()[0]]
        return [Finding.of("absent columns", arm=arm.name, columns=columns)] if columns else []


def fit_arm(
    steps: Steps, arm: ArticleArm, pilots: list[Pilot], densities: list[Density], z: Floats
) -> ArmFit:
    """Estimate ``z'coef + sum a_i score_i`` at each level; the sum only if the method debiases."""
    loadings = []
    for pilot, local in zip(pilots, densities, strict=True):
        stage(f"weights of the {arm.name} arm at tau = {pilot.tau:g}")
        loadings.append(steps.loading(arm, pilot, local, z))
    coef = np.array([pilot.coef for pilot in pilots])
    density = np.array([level.values for level in densities])
    loading = np.array([level.values for level in loadings])
    influence = loading * [pilot.score for pilot in pilots]
    correction = influence.sum(axis=1) if steps.debiases else 0.0

    rows = [_diagnose(arm, z, *level) for level in zip(pilots, densities, loadings, strict=True)]
    diagnostics = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    findings = [finding for level in densities for finding in level.findings]
    findings += [finding for level in loadings for finding in level.findings]
    if arm.settings.printed:
        findings.append(Finding.of("printed errors"))
    return ArmFit(
        estimate=coef @ z + correction,
        loading=loading,
        influence=influence,
        density=density,
        balancing_weights=loading * density,
        pilot=coef,
        diagnostics=diagnostics,
        findings=tuple(findings),
        cross_validation=tuple(level.curve for level in loadings if level.curve is not None),
    )


def _diagnose(
    arm: ArticleArm, z: Floats, pilot: Pilot, density: Density, loading: Loading
) -> dict[str, float]:
    weights = loading.values * density.values
    return {
        "lam": pilot.lam,
        "n_selected": len(pilot.support),
        "bandwidth": density.bandwidth,
        "n_clipped": density.n_clipped,
        "gamma": loading.gamma,
        "imbalance": np.abs(z - weights @ arm.exog).max(),
        "ess": effective_size(weights),
        "converged": pilot.converged and density.converged and loading.converged,
    }
