"""Whether each arm has rows like all of a population: the check of common support.

Along a column, or the propensity's log odds, an arm supports the range of its own rows, less the
outermost two. A row that lies g of the arm's standard deviations beyond it is taken to be
extrapolated with an error of min(g^2 / 2, 3) standard deviations of the noise: that of a missed
square. A row in a category that the arm lacks has the full 3. There is no answer if

    sum_i |share_i| error_i > 0.9 |w|,

where w are the arm's weights: the bias is then half the standard error of two such arms' effect.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from hqte._data.messages import enumeration
from hqte._data.sample import Categories, Sample
from hqte._data.target import FEW_COLUMNS, Group, Population, Target
from hqte._diagnostics.refusals import FEWEST_ROWS
from hqte._diagnostics.support import SIZEABLE_BIAS
from hqte._findings.findings import Finding
from hqte._nuisance.balance import FEW_MOVED
from hqte._nuisance.propensity import Propensity, bounded
from hqte._nuisance.records import ArmFit
from hqte._nuisance.terms.terms import columns_in
from hqte._nuisance.treatment import Observation
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, effective_size

# So few rows show neither a quantile nor its error.
_STRAYS = 2
_LARGEST_ERROR = 3.0
# Inverse propensities count as at most this many times as long as equal weights.
_LONGEST = 2.0
# A propensity is extreme below this multiple of its arm's share: with equal arms, 0.02.
_EXTREME = 0.04
# A random assignment also leaves rows beyond an arm's range, and they bias nothing. It is taken
# for a lack of overlap with this probability, over all columns,
_FALSE_ALARMS = 1e-3
# or if a profile asks for such rows: it has this much more of them than the sample has.
_SOUGHT = 0.25
# Among so many categories, as firms are, the arms' shares vary, and a few may lack an arm for no
# reason of their own. The fit carries their group effect over from the other arm.
_MANY_CATEGORIES = 20


class _Part(NamedTuple):
    """Rows without a counterpart."""

    bias: float
    share: float
    words: str
    rest: str | None  # a mask of the other rows, as the user would write it


class Overlap:
    """The support of each arm, or of each value of an instrument that is ``assigned``.

    Under a model of `Observation`, it is that of the arm's rows with an outcome.
    """

    def __init__(
        self,
        sample: Sample,
        propensity: Propensity | Observation | None = None,
        assigned: Mask | None = None,
    ) -> None:
        self._sample = sample
        self._propensity = propensity
        self._predictors = NO_INDICES
        if propensity is not None:
            self._predictors = np.union1d(propensity.columns, columns_in(propensity.terms))
        self._supports: dict[tuple[int, int | None], tuple[float, float]] = {}
        self._is_instrument = assigned is not None
        self._assigned = sample.arm if assigned is None else assigned.astype(np.intp)
        self._treated = self._assigned > 0
        if isinstance(propensity, Observation):
            self._assigned = np.where(sample.responded, self._assigned, -1)
        # What an arm lacks in an experiment is chance, and biases no average over its own rows.
        self._is_random = sample.is_complete_trial
        self._arm_shares = np.bincount(self._assigned + 1)[1:] / len(self._assigned)

    def of_fits(
        self, target: Target, prognostic: Indices, fits: Sequence[ArmFit] = ()
    ) -> list[Finding]:
        """At a profile, for an outcome that plainly depends on the ``prognostic`` columns.

        Without ``fits``, each arm is taken to weigh its rows equally.
        """
        sides = [(rows, rows.shares) for rows in target.populations]
        vectors = [] if sides else [target.vector]
        weights = [fit.balancing_weights[0] for fit in fits] or [None] * len(self._arm_shares)
        by_arm = (
            self._findings(d, sides, vectors, own, prognostic) for d, own in enumerate(weights)
        )
        return [finding for found in by_arm for finding in found]

    def of_group(self, group: Group, arm: int, weights: Floats | None = None) -> list[Finding]:
        """In a population, for which the arm's rows stand with these calibrated ``weights``."""
        if group.kind == "overlap":  # it counts each row by how well the arms overlap there
            return []
        sample = self._sample
        shares = sample.weights * group.shares(self._treated, np.empty(0))
        total = shares.sum()
        if weights is not None:
            # Where a few rows take all the weight, its length is no standard error.
            weights = sample.weights * weights / total
            longest = _LONGEST / np.sqrt(effective_size(sample.weights[weights != 0]))
            weights *= min(1, longest / np.linalg.norm(weights))
        rows = Population.of(sample, None if group.rows.all() else np.flatnonzero(group.rows))
        shares = shares[rows.index] / total
        found = self._findings(arm, [(rows, shares)], [], weights)
        if found or rows.rows is None or sample.drawn_from is not None:
            return found
        # The weights draw on the group's own rows, so counterparts outside it do not serve.
        assigned = self._treated[rows.rows] if self._is_instrument else None
        inside = Overlap(sample.subset(rows.rows), self._propensity, assigned)
        return inside._findings(arm, [(Population.of(inside._sample), shares)], [], weights)

    def of_target(self, rows: Population, arm: int, weights: Floats) -> list[Finding]:
        """In rows from outside the study, for which the arm's stand with weights that sum to 1."""
        return self._findings(arm, [(rows, rows.shares)], [], weights)

    def _findings(
        self,
        arm: int,
        sides: list[tuple[Population, Floats]],
        vectors: list[Floats],
        weights: Floats | None,
        prognostic: Indices = NO_INDICES,
    ) -> list[Finding]:
        if self._sample.drawn_from is not None:  # a resample keeps the verdict on its data
            return []
        parts = [part for side in sides for part in self._beyond_range(arm, *side, prognostic)]
        is_outside = any(rows.sample.is_outside for rows, _ in sides)
        if any(lacking[arm].any() for _, _, lacking in self._categories):
            vectors = vectors + [rows.cross(shares) for rows, shares in sides]
            parts += [part for z in vectors for part in self._absent_categories(arm, z)]
        if weights is None:
            error = effective_size(self._sample.weights[self._assigned == arm]) ** -0.5
        else:
            # Weights that are worth less than the smallest arm are long because they extrapolate.
            error = min(float(np.linalg.norm(weights)), FEWEST_ROWS**-0.5)
        parts = [part for part in parts if part.bias > SIZEABLE_BIAS * error]
        if not parts:
            return []
        # A part that the user can name is the more useful, if it is most of the trouble.
        worst = max(parts, key=lambda part: part.bias * (1 if part.rest is None else 3))
        if is_outside:
            figures = {"share": worst.share, "part": worst.words}
            return [Finding.in_arm(self._sample, arm, "beyond the study", (), **figures)]
        return [self._finding(arm, worst)]

    def _finding(self, arm: int, part: _Part) -> Finding:
        figures = {"share": part.share, "part": part.words, "rest": part.rest}
        if self._is_instrument:
            return Finding.of("instrument's overlap", (), value=bool(arm), **figures)
        code = "no counterpart" if part.rest is None else "no counterpart, named"
        return Finding.in_arm(self._sample, arm, code, (), **figures)

    @cached_property
    def _categories(self) -> list[tuple[Categories, Indices, Mask]]:
        """Each factor, each row's category, and by arm the categories that it all but lacks."""
        found = []
        everyone = Population.of(self._sample)
        for factor in self._sample.categories:
            steps = np.arange(1, len(factor.labels))
            coded = everyone.combine(factor.start - 1 + steps, steps.astype(float))
            codes = coded.round().astype(np.intp)
            counts = np.array(
                [
                    np.bincount(codes[self._assigned == d], minlength=len(factor.labels))
                    for d in range(len(self._arm_shares))
                ]
            )
            found.append((factor, codes, (counts <= _STRAYS) & counts.any(axis=0)))
        return found

    def _absent_categories(self, arm: int, z: Floats) -> Iterator[_Part]:
        for factor, codes, lacking in self._categories:
            dummies = z[factor.start : factor.start + len(factor.labels) - 1]
            shares = np.abs(np.r_[z[0] - dummies.sum(), dummies])
            usual = np.bincount(codes, self._sample.weights, len(shares)) / len(codes)
            counts, totals = self._units_by_code(arm, codes, len(shares))
            absent = lacking[arm] & _are_rare(special.bdtr(counts, totals, self._arm_shares[arm]))
            if absent.any() and len(shares) >= _MANY_CATEGORIES and usual @ absent < _SOUGHT:
                absent &= _are_rare(_beta_binomial_p_values(counts, totals))
            absent |= self._lacking_together(arm, codes, usual)
            absent &= not self._is_random
            # Over many small categories, their strays together stand for the arm.
            scarce = lacking[arm] & ((counts == 0) | (effective_size(shares) < _MANY_CATEGORIES))
            if shares @ scarce > usual @ scarce + _SOUGHT:
                absent = scarce & (shares > 0)
            if not absent.any():
                continue
            labels = np.array(factor.labels)
            rest = f"~data[{factor.variable!r}].isin([{', '.join(labels[lacking.any(axis=0)])}])"
            can_write = factor.is_column and lacking.any(axis=0).sum() <= FEW_COLUMNS
            is_left = shares[~lacking.any(axis=0)].sum() > _SOUGHT
            share = float(shares @ absent)
            words = f"{factor.variable} is {enumeration(labels[absent], ' or ')}"
            yield _Part(
                _LARGEST_ERROR * share, share, words, rest if can_write and is_left else None
            )

    def _lacking_together(self, arm: int, codes: Indices, usual: Floats) -> Mask:
        """Small categories that lack the arm, if far too many do for chance, as in a panel."""
        is_empty = np.bincount(codes[self._assigned == arm], minlength=len(usual)) == 0
        by_chance = (1 - self._arm_shares[arm]) ** np.bincount(codes, minlength=len(usual))
        is_rare = stats.poisson.sf(is_empty.sum() - 1, by_chance.sum()) < _FALSE_ALARMS
        return is_empty & (usual > 0) & (is_rare and usual @ (is_empty - by_chance) > _SOUGHT)

    def _beyond_range(
        self, arm: int, rows: Population, shares: Floats, prognostic: Indices
    ) -> Iterator[_Part]:
        """Along each column that predicts the arm, is set or is shifted, and the log odds."""
        model = self._propensity
        changed = rows.changed
        if len(changed) > FEW_MOVED:  # any person is extreme in some of many irrelevant columns
            changed = np.intersect1d(changed, prognostic)
        columns = np.union1d(self._predictors, changed)
        if rows.sample.is_outside:
            columns = np.union1d(columns, self._shifted(rows))
        lines = list(zip(columns, rows.take(columns), strict=True))
        is_extreme = np.ones(len(rows), bool)
        if model is not None:
            lines.append((None, _log_odds(model, rows)[arm]))
            is_extreme = special.expit(lines[-1][1]) < _EXTREME * self._arm_shares[arm]
        for column, wanted in lines:
            low, high = self._support(arm, column)
            gaps = np.maximum(np.maximum(low - wanted, wanted - high), 0)
            if column is None:  # fitted terms stretch its tails, also where the arm is not rare
                gaps *= is_extreme
            if not gaps.any():
                continue
            seen = self._line(arm, column)
            own = seen[self._assigned == arm]
            share = float(np.abs(shares) @ (gaps > 0))
            ends = (seen < low) + 2 * (seen > high)
            # A small category of the study may lack an arm by chance, whoever else is in it.
            is_small = low == high and ends.any() and share < 1 / _MANY_CATEGORIES
            is_sought = share > np.mean(ends > 0) + _SOUGHT
            is_sought |= rows.sample.is_outside and not is_small
            least = _FALSE_ALARMS / self._sample.exog.shape[1]
            p_values = special.bdtr(*self._units_by_code(arm, ends, 3), self._arm_shares[arm])
            if not is_sought and (self._is_random or p_values[1:].min() > least):
                continue
            spread = np.clip(own, low, high).std()
            errors = np.where(gaps > 0, _LARGEST_ERROR, 0.0)
            if spread > 0:
                errors = np.minimum((gaps / spread) ** 2 / 2, errors)
                # The far end of a long tail is sparse in any arm. That is no lack of overlap,
                # unless the propensity is extreme there, or its model is plainly wrong.
                if not is_sought and not self._is_refuted(arm, ends > 0):
                    errors *= is_extreme
            words, rest = self._describe(column, seen, low, high)
            yield _Part(float(np.abs(shares) @ errors), share, words, None if is_sought else rest)

    def _is_refuted(self, arm: int, beyond: Mask) -> bool:
        """Whether the propensities put far more of the arm beyond its range than its strays."""
        if self._propensity is None:
            return True
        expected = special.expit(self._log_odds[arm][beyond]).sum()
        return bool(special.pdtr(2 * _STRAYS, expected) < _FALSE_ALARMS)

    def _line(self, arm: int, column: int | None) -> Floats:
        """A column in all rows, or else the arm's log odds."""
        return self._log_odds[arm] if column is None else self._sample.exog.take(np.r_[column])[0]

    def _support(self, arm: int, column: int | None) -> tuple[float, float]:
        if (arm, column) not in self._supports:
            self._supports[arm, column] = _support(self._line(arm, column)[self._assigned == arm])
        return self._supports[arm, column]

    def _shifted(self, rows: Population) -> Indices:
        """The columns in which another population lies furthest out, in mean square."""
        study = self._sample
        centre = study.exog.cross(study.weights) / len(study.weights)
        usual = study.exog.centred_sums(study.weights, centre, squared=True)
        own = rows.sample.exog.rows(rows.index).centred_sums(abs(rows.shares), centre, squared=True)
        with np.errstate(all="ignore"):  # a constant of the study may vary in the target
            return np.argsort(-np.nan_to_num(own / usual))[:FEW_COLUMNS]

    def _describe(
        self, column: int | None, seen: Floats, low: float, high: float
    ) -> tuple[str, str | None]:
        names = self._sample.column_names
        if column is None:
            causes = enumeration(names[j] for j in self._predictors) or "the covariates"
            return f"the propensity is extreme, because of {causes}", None
        name = names[column]
        words = (
            f"{name} is not {low:.4g}"
            if low == high
            else f"{name} is outside {low:.4g} to {high:.4g}"
        )
        ranges = np.array(
            [_support(seen[self._assigned == d]) for d in range(len(self._arm_shares))]
        )
        first, last = ranges[:, 0].max(), ranges[:, 1].min()
        if not name.isidentifier() or first > last:
            return words, None
        return words, f"data[{name!r}].between({first:.10g}, {last:.10g})"

    @cached_property
    def _log_odds(self) -> Floats:
        assert self._propensity is not None
        return _log_odds(self._propensity, Population.of(self._sample))

    def _units_by_code(self, arm: int, codes: Indices, size: int) -> tuple[Indices, Indices]:
        """The arm's rows or clusters with each code, and those of all arms."""
        own = self._assigned == arm
        if self._sample.clusters is not None:
            cells = (self._sample.clusters * size + codes) * 2 + own
            first = np.unique(cells, return_index=True)[1]
            codes = codes[first]
            own = own[first]
        return np.bincount(codes[own], minlength=size), np.bincount(codes, minlength=size)


def _are_rare(p_values: Floats) -> Mask:
    return np.asarray(stats.false_discovery_control(p_values) < _FALSE_ALARMS)


def _beta_binomial_p_values(counts: Indices, totals: Indices) -> Floats:
    """Of so few in each category, if their shares vary as the moments of all say."""
    seen = totals > 1
    shares = counts[seen] / totals[seen]
    mean = shares.mean()
    sampling = np.mean(1 / totals[seen])
    correlation = np.clip(
        (shares.var() / (mean * (1 - mean)) - sampling) / (1 - sampling), 0.01, 0.99
    )
    size = 1 / correlation - 1
    return np.asarray(stats.betabinom.cdf(counts, totals, mean * size, (1 - mean) * size)).clip(
        0, 1
    )


def _log_odds(model: Propensity | Observation, rows: Population) -> Floats:
    return special.logit(bounded(model.probabilities(rows)))


def _support(values: Floats) -> tuple[float, float]:
    strays = min(_STRAYS, len(values) // 10)
    ordered = np.partition(values, [strays, -1 - strays])
    return ordered[strays], ordered[-1 - strays]
