"""Steps 3 and 4: from pilots, densities and loadings to each arm's estimates."""

from dataclasses import replace

import numpy as np

from hqte._arrays import effective_size
from hqte._data.sample import Sample
from hqte._data.target import Target
from hqte._estimators.article.methods import Recipe, choose_recipe
from hqte._estimators.article.records import Arm, Density, Loading, Pilot
from hqte._estimators.concerns import unsupported_profile
from hqte._estimators.records import ArmFit, Concern, Estimator, Settings
from hqte._progress import stage
from hqte._typing import Floats
from hqte.exceptions import EstimationError


def prepare(sample: Sample, settings: Settings) -> Estimator:
    """Fit the pilots and densities, which do not depend on the profile."""
    return _ArticleEstimator(choose_recipe(settings), sample, settings)


class _ArticleEstimator:
    def __init__(self, recipe: Recipe, sample: Sample, settings: Settings) -> None:
        self._arms = [_PreparedArm(recipe, Arm.of(sample, settings, d), sample) for d in (0, 1)]

    def fit(self, target: Target) -> tuple[ArmFit, ArmFit]:
        return self._arms[0].fit(target.vector), self._arms[1].fit(target.vector)


class _PreparedArm:
    def __init__(self, recipe: Recipe, arm: Arm, sample: Sample) -> None:
        self._recipe, self._arm, self._names = recipe, arm, sample.column_names
        self._empty = ~arm.exog.any(axis=0)
        self._sizes = np.abs(sample.exog.extremes()).max(axis=0)
        self._pilots = recipe.pilots(arm)
        self._densities = []
        for pilot in self._pilots:
            stage(f"densities of the {arm.name} arm at tau = {pilot.tau:g}")
            self._densities.append(recipe.density(arm, pilot))

    def fit(self, z: Floats) -> ArmFit:
        absent = self._absent_columns(z)
        try:
            fit = fit_arm(self._recipe, self._arm, self._pilots, self._densities, z)
        except EstimationError as error:
            if not absent:
                raise
            raise EstimationError(f"{error} The cause: {absent[0].finding}.") from error
        return replace(fit, concerns=(*fit.concerns, *absent))

    def _absent_columns(self, z: Floats) -> list[Concern]:
        """Columns that are zero in all the arm's rows, but a sizeable part of the profile."""
        arm = self._arm
        # A share of 1 / sqrt(n) of the rows moves a quantile by about its standard error.
        absent = self._empty & (np.abs(z) > self._sizes / np.sqrt(len(arm.exog)))
        columns = [self._names[j] for j in absent.nonzero()[0]]
        finding = f"no row of the {arm.name} arm has"
        return [unsupported_profile(finding, columns)] if columns else []


def fit_arm(
    recipe: Recipe, arm: Arm, pilots: list[Pilot], densities: list[Density], z: Floats
) -> ArmFit:
    """Estimate ``z'coef + sum a_i score_i`` at each level; the sum only if the recipe debiases."""
    loadings = []
    for pilot, local in zip(pilots, densities, strict=True):
        stage(f"weights of the {arm.name} arm at tau = {pilot.tau:g}")
        loadings.append(recipe.loading(arm, pilot, local, z))
    coef = np.array([pilot.coef for pilot in pilots])
    density = np.array([level.values for level in densities])
    loading = np.array([level.values for level in loadings])
    influence = loading * [pilot.score for pilot in pilots]
    correction = influence.sum(axis=1) if recipe.debiases else 0.0

    rows = [_diagnose(arm, z, *level) for level in zip(pilots, densities, loadings, strict=True)]
    diagnostics = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    concerns = [concern for level in densities for concern in level.concerns]
    concerns += [concern for level in loadings for concern in level.concerns]
    concerns += _caveats(recipe, arm)
    return ArmFit(
        estimate=coef @ z + correction,
        loading=loading,
        influence=influence,
        density=density,
        balancing_weights=loading * density,
        pilot=coef,
        diagnostics=diagnostics,
        concerns=tuple(concerns),
        cross_validation=tuple(level.curve for level in loadings if level.curve is not None),
    )


def _diagnose(
    arm: Arm, z: Floats, pilot: Pilot, density: Density, loading: Loading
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


def _caveats(recipe: Recipe, arm: Arm) -> list[Concern]:
    if recipe.caveat is None:
        return []
    finding = f"The intervals of method={arm.settings.method!r} {recipe.caveat}"
    return [Concern("method", finding, "For inference use the default, 'rank-score'")]
