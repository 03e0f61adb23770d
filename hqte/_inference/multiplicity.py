"""P-values that allow for many tests: of a fit's estimates, and of families of score statistics."""

from dataclasses import dataclass

import numpy as np
from statsmodels.stats.multitest import multipletests

from hqte._inference.estimates import Estimates
from hqte._inference.pointwise import normal_score, standardize, two_sided_pvalue
from hqte._util.arrays import Floats, Indices, ratio

RANDOM_STREAM = 12  # sets the draws apart from others that derive from the same seed
# More rows or clusters share this many multipliers, with random signs. Each statistic's
# distribution stays exact, and their correlations gain a noise of 1/16.
MULTIPLIERS = 256
# So many statistics are drawn in all, within these numbers of draws of each.
DRAWN_STATISTICS = 5_000_000
FEWEST_REPS = 499
MOST_REPS = 9_999

ADJUSTMENTS = {"max-t": "holm", "holm": "holm", "fdr": "fdr_bh"}  # in statsmodels' words


def adjusted_pvalues(estimates: Estimates, method: str, reps: int, seed: int) -> Floats:
    """``p_(j) = max_(i <= j) P(max_(k >= i) |Z_(k)| >= |z_(i)|)``, for statistics in falling order.

    That is the step-down of Westfall and Young (1993) and Romano and Wolf (2005). It lies between
    the single p-value and Holm's, and so those two bound the noise of the draws.
    """
    t = standardize(estimates.value, estimates.std_error)
    z = np.abs(normal_score(t, estimates.reference_df)).ravel()
    order = np.argsort(-z)[: np.count_nonzero(~np.isnan(z))]
    adjusted = np.full(len(z), np.nan)
    single = two_sided_pvalue(z[order])
    if len(order):
        adjusted[order] = multipletests(single, method=ADJUSTMENTS[method], is_sorted=True)[1]
    if method == "max-t" and len(order) > 1:
        hits = np.zeros(len(order))
        for block in estimates.draws(reps, seed):
            drawn = np.abs(block).reshape(len(z), -1)[order]
            largest = np.maximum.accumulate(drawn[::-1])[::-1]
            hits += np.count_nonzero(largest >= z[order, None], axis=1)
        bounded = np.clip((1 + hits) / (1 + reps), single, adjusted[order])
        adjusted[order] = np.maximum.accumulate(bounded)
    return adjusted.reshape(t.shape)


@dataclass(frozen=True, eq=False)
class Tests:
    """For each family, its largest |t|, and the probability that noise reaches it."""

    statistic: Floats
    pvalue: Floats  # in that family
    max_t: Floats  # in any family


class Multipliers:
    """Draws the statistics a few families at a time, so that no matrix of them all is kept."""

    def __init__(self, units: Indices, n_statistics: int, seed: int) -> None:
        """``units`` has the code of each row's independent unit: itself, or its cluster."""
        rng = np.random.default_rng([seed, RANDOM_STREAM])
        count = int(units.max()) + 1
        self.codes = (rng.permutation(count) % MULTIPLIERS)[units]
        self.signs = rng.choice([-1.0, 1.0], count)[units]
        reps = int(np.clip(DRAWN_STATISTICS // max(n_statistics, 1), FEWEST_REPS, MOST_REPS))
        self._normals = rng.standard_normal((min(count, MULTIPLIERS), reps), np.float32)
        self._overall = np.zeros(reps, np.float32)
        self._families: list[Floats] = []
        self._last_family = -1
        self._last_draws = self._overall

    def add(self, families: Indices, statistics: Floats, scores: Floats) -> None:
        """Statistics, (k, T), with their scores by code, (T, codes, k).

        The first family may continue the last one that was added.
        """
        starts = np.flatnonzero(np.diff(families, prepend=-1))
        known = ~np.isnan(statistics)
        lengths = np.sqrt(np.einsum("tck,tck->tk", scores, scores))
        scores = (scores * ratio(known.T * 1.0, lengths)[:, None, :]).astype(np.float32)
        draws = np.abs(scores.swapaxes(1, 2) @ self._normals).max(axis=0)
        draws = draws if len(starts) == len(draws) else np.maximum.reduceat(draws, starts)
        largest = np.fmax.reduceat(np.fmax.reduce(np.abs(statistics), axis=1), starts)
        sizes = np.add.reduceat(known.sum(axis=1), starts)
        if families[0] == self._last_family:
            earlier = self._families[-1][:, -1]
            self._families[-1] = self._families[-1][:, :-1]
            largest[0] = np.fmax(largest[0], earlier[0])
            sizes[0] += int(earlier[2])
            draws[0] = np.maximum(draws[0], self._last_draws)
        self._last_family = families[-1]
        self._last_draws = draws[-1]
        hits = np.count_nonzero(draws >= largest[:, None].astype(np.float32), axis=1)
        self._families.append(np.array([largest, hits, sizes]))
        np.maximum(self._overall, draws.max(axis=0), out=self._overall)

    def tests(self) -> Tests:
        """Bonferroni's bound gives the p-values that are too small for the draws to resolve."""
        statistic, hits, size = np.hstack(self._families)
        reps = len(self._overall)
        single = two_sided_pvalue(statistic)
        own = np.clip((1 + hits) / (1 + reps), single, single * size)
        hits = reps - np.searchsorted(np.sort(self._overall), statistic)
        overall = np.clip((1 + hits) / (1 + reps), own, single * size.sum())
        return Tests(statistic, own, overall if len(own) > 1 else own)
