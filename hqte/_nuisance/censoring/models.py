"""The models that every censored estimand builds on, and the completed data that they give."""

from dataclasses import dataclass, replace

import numpy as np

from hqte._data.target import Population
from hqte._nuisance.censoring.follow_up import fit_follow_up
from hqte._nuisance.censoring.latent import LatentFit, refit_latent, search_latent
from hqte._nuisance.censoring.outcomes import Outcomes
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.pilot import OutcomeFit
from hqte._nuisance.transform import Transform
from hqte._util.arrays import Floats
from hqte._util.progress import stage

# If indices fit this share of the residuals' variance, the completion is repeated so many times.
_SIZEABLE_SIGNAL = 0.05
_DENSE_REPEATS = 2


class CensoredModels:
    """Completes the censored outcomes, so that the ordinary nuisance models can choose terms.

    The completed values only guide that choice and the first fit. Estimates rest on the scores.
    """

    def __init__(self, nuisances: Nuisances) -> None:
        self.nuisances = nuisances  # from now on, those of the completed outcomes
        self.sample = sample = nuisances.sample
        self.treatment = nuisances.treatment
        data = nuisances.data
        self.outcomes = [Outcomes.of(sample, sample.rows_of(d)) for d in range(sample.n_arms)]
        stage("modelling the follow-up")
        self.follow_up = fit_follow_up(data, self.outcomes)
        first = search_latent(data, data.kept)
        self._scale = first.arms[0].transform
        self._complete(first)
        # Outcomes that were completed without a curve, or without dense signal, hide a part of it.
        repeats = int(self.outcome.added_terms != self._scale_only)
        if self.outcome.indexed_share > _SIZEABLE_SIGNAL:
            repeats = _DENSE_REPEATS
        for _ in range(repeats):
            self._complete(self.latent)

    def limits(self, arm: int, rows: Population) -> tuple[Floats, Floats]:
        """The closed range in which each row's outcome could be seen, were it in the arm."""
        own = self.outcomes[arm]
        given = Outcomes.of(rows.sample, rows.index)
        floor = np.clip(given.floor, own.floor.min(), own.floor.max())
        ceiling = np.clip(given.ceiling, own.ceiling.min(), own.ceiling.max())
        highest = np.where(np.isinf(ceiling), ceiling, np.nextafter(ceiling, floor))
        return floor, np.minimum(highest, self.follow_up[arm].end(rows))

    def reach(self, arm: int, rows: Population) -> tuple[Floats, Floats]:
        """The levels of each row's distribution at the ends of that range."""
        latent = self.latent.arms[arm].at(rows)
        low, high = self.limits(arm, rows)
        return 1 - latent.survival(low), 1 - latent.survival(high)

    @property
    def _scale_only(self) -> tuple[str, ...]:
        return (str(self._scale),) if self._scale else ()

    def _complete(self, latent: LatentFit) -> None:
        self.completed = latent.completed(self.sample)
        self.nuisances = Nuisances(
            self.completed, self.nuisances.settings, self.treatment, self._scale
        )
        self.outcome: OutcomeFit = self.nuisances.outcome
        if self._scale:
            further = self.outcome.transform
            transform = _Composed(width=1.0, first=self._scale, second=further) if further else None
            self.outcome = replace(self.outcome, transform=transform or self._scale)
        self.latent = refit_latent(self.sample, self.outcome, latent)


@dataclass(frozen=True, kw_only=True)
class _Composed(Transform):
    """One transform after another."""

    first: Transform
    second: Transform

    def __str__(self) -> str:
        return str(self.second).replace("outcome", str(self.first))

    def __call__(self, y: Floats) -> Floats:
        return self.second(self.first(y))

    def inverse(self, values: Floats) -> Floats:
        return self.first.inverse(self.second.inverse(values))

    def slope(self, values: Floats) -> Floats:
        return self.first.slope(self.second.inverse(values)) * self.second.slope(values)
