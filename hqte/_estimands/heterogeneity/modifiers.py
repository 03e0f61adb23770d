"""With which variables the effect varies: score tests, and the distribution of their maximum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from hqte._data import Note
from hqte._data.profiles.features import Features, features_of, read_variables
from hqte._data.sample import Sample
from hqte._estimands.heterogeneity.pseudo_outcomes import (
    mean_effect,
    model_errors,
    precisions,
    pseudo_outcomes,
    row_effects,
)
from hqte._estimands.heterogeneity.slopes import (
    COLLINEAR,
    Slopes,
    residuals,
    select_modifiers,
    standardised,
)
from hqte._findings.findings import Finding
from hqte._identification import prepare
from hqte._identification.censored.conditional import CensoredRankScore
from hqte._inference.multiplicity import Multipliers, Tests
from hqte._nuisance.records import Settings
from hqte._run import Description, Run
from hqte._study import bootstrap, clusters
from hqte._util.arrays import Floats, Indices, ratio
from hqte._util.parallel import one_blas_thread
from hqte.exceptions import EstimationError

NAME = "modifiers()"
Kind = Literal["marginal", "partial"]
Adjustment = Literal["max-t", "fdr"]
# A block of features stays in a core's cache, but has enough to share the work on the outcomes.
_BLOCK_ENTRIES = 2**16
_FEWEST_IN_BLOCK = 8
# So few features, with this many rows for each, are all held fixed. Of more, a choice is.
_FEW_FEATURES = 100
_ROWS_PER_FEATURE = 5
_MOST_NEIGHBOURS = 10


@dataclass(frozen=True, eq=False)
class Screen:
    """By feature, slopes at T levels; by variable, tests. NaN where nothing is identified."""

    slope: Floats  # (m, T)
    std_error: Floats  # (m, T)
    scale: Floats  # (m,): each feature's standard deviation
    tests: Tests
    # (m, T). Files of format 2 have errors that are widened for these, and normal limits.
    df: Floats | float = np.inf


def screen(
    sample: Sample,
    features: Features,
    y: Floats,
    precision: Floats,
    errors: Floats | None,
    partial_slopes: bool,
    seed: int,
) -> Screen:
    """Regress the pseudo-outcomes ``y``, (T, n), on each feature. ``errors`` are as in `Slopes`.

    Only the tests weight the rows by ``precision``, so that the slopes are those of all rows.
    """
    known = np.isfinite(y.sum(axis=1))
    slope, std_error, df = np.full((3, len(features.owners), len(y)), np.nan)
    units = np.arange(y.shape[1]) if sample.clusters is None else sample.clusters
    multipliers = Multipliers(units, len(features.owners) * int(known.sum()), seed)
    errors = None if errors is None else errors[known]
    plain = _regressions(
        sample, features, y[known], np.ones_like(precision), partial_slopes, errors
    )
    weighted = (
        None
        if precision.min() == 1
        else _regressions(sample, features, y[known], precision, partial_slopes, errors)
    )
    for run, fit, unit in plain:
        place = np.ix_(run, known)
        own_error, own_df = fit.std_errors()
        slope[place] = fit.value * unit
        std_error[place] = own_error * unit
        df[place] = own_df[:, None]
        if weighted is not None:
            _, fit, unit = next(weighted)
        statistic = np.where(np.isnan(unit), np.nan, fit.statistic)
        scores = fit.summed_scores(multipliers.codes, multipliers.signs)
        multipliers.add(features.owners[run], statistic, scores)
    return Screen(slope, std_error, _scales(features, sample.weights), multipliers.tests(), df)


def slopes_alone(sample: Sample, features: Features, y: Floats, partial_slopes: bool) -> Floats:
    """The slopes of `screen`, as a replicate of the bootstrap needs them."""
    known = np.isfinite(y.sum(axis=1))
    slope = np.full((len(features.owners), len(y)), np.nan)
    for run, fit, unit in _regressions(
        sample, features, y[known], np.ones(y.shape[1]), partial_slopes
    ):
        slope[np.ix_(run, known)] = fit.value * unit
    return slope


def _regressions(
    sample: Sample,
    features: Features,
    y: Floats,
    precision: Floats,
    partial_slopes: bool,
    errors: Floats | None = None,
) -> Iterator[tuple[Indices, Slopes, Floats]]:
    """Runs of features, their fits, and the units of the slopes; NaN where there is none."""
    if not len(y):
        return
    weights = sample.weights * precision
    y, y_unit = standardised(y, weights)
    errors = None if errors is None else ratio(errors, y_unit[:, None])
    controls = _Controls(sample, features, y, precision) if partial_slopes else None
    for run in features.runs(
        1 if partial_slopes else max(_BLOCK_ENTRIES // len(weights), _FEWEST_IN_BLOCK)
    ):
        values = features.take(run)
        x, unit = standardised(values, weights)
        left = y
        unit[values.min(axis=1) == values.max(axis=1)] = 0  # as it may be in a resample
        if controls is not None:
            both = residuals(np.vstack([x, y]), controls.of(run, x), weights)
            unit[both[: len(x)] ** 2 @ weights <= COLLINEAR * (x**2 @ weights)] = 0
            x, left = both[: len(x)], both[len(x) :]
        yield (
            run,
            Slopes.weighted(sample, precision, x, left, errors),
            y_unit / np.where(unit > 0, unit, np.nan)[:, None],
        )


class _Controls:
    """The features to hold fixed: all, or by double selection the modifiers and the neighbours."""

    def __init__(self, sample: Sample, features: Features, y: Floats, precision: Floats) -> None:
        self._features = features
        self._weights = sample.weights * precision
        m = len(features.owners)
        n = len(sample.weights)
        self._is_complete = m <= min(_FEW_FEATURES, n / _ROWS_PER_FEATURE)
        self._always = np.arange(m)
        if not self._is_complete:
            chosen = select_modifiers(
                sample, precision, features.matrix, y, features.columns
            ).chosen
            self._always = np.flatnonzero(np.isin(features.columns, chosen))
            self._scale = _scales(features, self._weights)
            self._noise = -ndtri(1 / (2 * m + 2)) / np.sqrt(n)  # one correlation is larger

    def of(self, run: Indices, x: Floats) -> Floats:
        features = self._features
        held = self._always
        own = np.flatnonzero(np.isin(features.owners, features.owners[run]))
        if not self._is_complete:
            vectors = ratio(x, np.sqrt(x**2 @ self._weights)[:, None]) * self._weights
            products = features.matrix.cross(vectors)[:, features.columns]
            correlation = ratio(
                np.abs(products).max(axis=0), self._scale * np.sqrt(self._weights.sum())
            )
            correlation[own] = 0
            nearest = np.argsort(-correlation, kind="stable")[:_MOST_NEIGHBOURS]
            held = np.union1d(held, nearest[correlation[nearest] > self._noise])
        return standardised(features.take(np.setdiff1d(held, own)), self._weights)[0]


def _scales(features: Features, weights: Floats) -> Floats:
    matrix = features.matrix
    mean = matrix.cross(weights) / weights.sum()
    variance = matrix.centred_sums(weights, mean, squared=True) / weights.sum()
    return np.sqrt(variance[features.columns])


@dataclass(frozen=True, eq=False)
class Modifiers:
    """A screen with its labels. It holds no rows."""

    model: Description
    cov_type: str
    learner: str
    tau: tuple[float, ...]
    kind: Kind
    adjust: Adjustment | None
    variables: tuple[str, ...]
    features: tuple[str, ...]  # those with a slope
    owners: tuple[int, ...]  # their variables' positions
    warnings: tuple[Note, ...]
    screen: Screen


def find_modifiers(
    run: Run, variables: Any, partial_slopes: bool
) -> tuple[Features, Screen, tuple[Finding, ...]]:
    """The features that were screened, what was found, and the reasons to doubt it."""
    settings = run.settings
    covariates = run.design_for(NAME).covariates
    features = features_of(covariates, read_variables(covariates, variables, "variables"))
    sample = run.sample
    with one_blas_thread():
        method = row_effects(run.estimator, sample, settings, NAME)
        mean, findings = mean_effect(run, only_corrected=True)
        y = np.where(np.isnan(mean[:, None]), np.nan, pseudo_outcomes(method, sample))
        if np.isnan(y).any(axis=1).all():
            causes = "; ".join(each.text for each in findings if each.consequence == "nan")
            raise EstimationError(
                f"{NAME} needs a level at which the effect is identified in all rows: {causes}. "
                "Fit other levels, or build the model on other rows with subset=."
            )
        precision = precisions(method, sample, left_out=True)
        errors = model_errors(method)
        # A hidden row's effect is the pilot's alone, whose error no residual shows.
        rows = np.arange(len(precision))
        if isinstance(method, CensoredRankScore) and not (seen := method.rows_in_sight()).all():
            rows = rows[seen]
            findings += (Finding.of("rows out of sight", share=1 - seen.mean()),)
            shown = sample.subset(rows), features.rows(rows), y[:, rows], precision[rows]
        else:
            shown = sample, features, y, precision
        found = screen(*shown, errors, partial_slopes, run.settings.seed)
    if sample.clusters is not None and sample.survey is None:
        findings += tuple(clusters.findings(sample, sample.clusters, np.empty(0)))
    if (reps := run.sampling.reps) is not None:
        (replicates,) = run.replicates(partial(_refit, settings, features, rows, partial_slopes), 1)
        std_error, df = _spread(replicates, found.slope, run.sampling.n_clusters)
        found = replace(found, std_error=std_error, df=df)
        if failed := [each.error for each in replicates if each.error]:
            figures = {"count": len(failed), "reps": reps, "error": failed[0]}
            findings += (Finding.of("replicates failed", (), **figures),)
    return features, found, findings


def _refit(
    settings: Settings, features: Features, rows: Indices, partial_slopes: bool, resample: Sample
) -> list[Floats]:
    assert resample.origin is not None
    y = pseudo_outcomes(
        row_effects(prepare(resample, settings), resample, settings, NAME), resample
    )
    shown = np.isin(resample.origin, rows)
    features = features.rows(resample.origin[shown])
    return [slopes_alone(resample.subset(shown), features, y[:, shown], partial_slopes)]


def _spread(
    replicates: Sequence[bootstrap.Replicate], slope: Floats, n_clusters: int | None
) -> tuple[Floats, Floats]:
    """Standard deviations, which are NaN if most draws are; and their degrees of freedom."""
    draws = np.ma.masked_invalid([np.broadcast_to(each.value, slope.shape) for each in replicates])
    count = draws.count(axis=0)
    shortfall = 0.0 if n_clusters is None else 1 / (n_clusters - 1)
    std_error = draws.std(axis=0, ddof=1).filled(np.nan) * np.sqrt(1 + shortfall)
    df = 1 / (1 / np.maximum(count - 1, 1) + shortfall)
    enough = (count >= bootstrap.MIN_SHARE_SUCCEEDED * len(replicates)) & ~np.isnan(slope)
    return np.where(enough, std_error, np.nan), df
