"""Each row's pseudo-outcome, whose conditional mean is its effect (Kallus and Oprescu, 2023)."""

from typing import Protocol, runtime_checkable

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._estimators.rank_score.estimator import RankScore
from hqte._estimators.records import Estimator, Settings
from hqte._typing import Floats

# No row's inverse propensity exceeds this share of the root of its arm's size, times their mean
# (Ionides, 2008).
_TRUNCATION = 0.5


@runtime_checkable
class RowEffects(Protocol):
    """What a method needs for `modifiers`, `predict` and `fit_sorted`. NaN: not identified."""

    def pilot_effects(self, rows: Population) -> Floats:
        """The pilot's treated quantile less its control quantile, for any m rows; (T, m)."""

    def pseudo_outcomes(self) -> Floats:
        """The fitted rows' pilot effects plus their `corrections`; (T, n)."""


def row_effects(estimator: Estimator, sample: Sample, settings: Settings, name: str) -> RowEffects:
    """The effects by row of an estimator from `prepare`; ``name`` says who asks."""
    method = getattr(estimator, "method", estimator)
    if isinstance(method, RowEffects):
        return method
    if isinstance(method, RankScore):
        return _RankScoreRows(method, np.array(settings.tau))
    if settings.method != "rank-score":
        raise ValueError(
            f"{name} needs a model of the treatment, which method={settings.method!r} lacks. "
            "Fit with the default method, 'rank-score'."
        )
    what = "a censored outcome" if sample.instrument is None else "an instrument"
    raise ValueError(
        f"{name} is not available with {what}. Compare profiles that you choose in advance, "
        "with at() or along()."
    )


def corrections(sample: Sample, chances: Floats, scores: Floats) -> Floats:
    """``(2 D - 1) scores / chance``, (T, n), for the arms' ``chances``, (2, n).

    ``scores`` are each row's rank scores in its own arm, over the density there.
    """
    signed = np.empty(len(sample.endog))
    for d, sign in enumerate((-1, 1)):
        own = sample.rows_of(d)
        inverse = 1 / np.maximum(chances[d, own], np.finfo(float).eps)
        typical = sample.weights.sum() / sample.weights[own].sum()
        signed[own] = sign * np.minimum(inverse, max(_TRUNCATION * np.sqrt(len(own)), 1) * typical)
    return scores * signed


class _RankScoreRows:
    def __init__(self, method: RankScore, tau: Floats) -> None:
        self._nuisances, self._pilot, self._tau = method.nuisances, method.for_rows, tau

    def pilot_effects(self, rows: Population) -> Floats:
        return self._pilot.quantiles(1, rows) - self._pilot.quantiles(0, rows)

    def pseudo_outcomes(self) -> Floats:
        sample, pilot = self._nuisances.sample, self._pilot
        scores = np.empty((len(self._tau), len(sample.endog)))
        for d, model in enumerate(pilot.outcome.models):
            own = Population.of(sample, sample.rows_of(d))
            below = sample.endog[own.index] <= pilot.quantiles(d, own)
            inflation = 1 / np.sqrt(1 - model.leverage)  # as in the sandwich known as HC2
            scores[:, own.index] = (
                (self._tau[:, None] - below) * pilot.sparsities(d, own) * inflation
            )
        effects = self.pilot_effects(Population.of(sample))
        return effects + corrections(sample, self._nuisances.chances, scores)
