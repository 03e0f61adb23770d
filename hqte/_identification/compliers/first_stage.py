"""The first stage: models of the instrument and of take-up, and what they say against it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import expit, ndtri

from hqte._data.sample import Sample
from hqte._data.target import Group, Population
from hqte._diagnostics.overlap import Overlap
from hqte._diagnostics.refusals import FEWEST_ROWS, fewest_rows
from hqte._findings.findings import Finding
from hqte._matrix.basis import orthonormal_mix
from hqte._nuisance.calibration import Calibration
from hqte._nuisance.dense.block import Confounding
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.outcome.model import HIGHEST_LEVERAGE
from hqte._nuisance.propensity import bounded, logit
from hqte._nuisance.terms.terms import evaluate
from hqte._util.arrays import Floats, Indices, Mask, norms, ratio, sum_of_squares
from hqte.exceptions import EstimationError

# Staiger and Stock's (1997) rule for the first stage.
_WEAK_F = 10.0
# With one-sided noncompliance, F is large even if the compliers are lost among an arm's other
# rows. They must be worth this many rows of their own: five on each side of the median.
_FEWEST_COMPLIERS = 10.0
# The test of validity looks at all intervals between this many quantiles of an arm's outcomes,
_BINS = 10
# and rejects a valid instrument at most this often.
_FALSE_ALARMS = 0.01
# So few always-takers or never-takers move nothing, and need no respondent to stand for them.
_STRAYS = 2

FULL_COMPLIANCE = (("Compliers' Share", "1.000 (0.000)"), ("First-Stage F", "inf"))


@dataclass(frozen=True)
class Strength:
    """The first stage among some rows."""

    share: float  # of compliers
    std_error: float
    compliers: Floats  # the number of rows that they are worth, in each arm

    @property
    def f_statistic(self) -> float:
        if self.std_error > 0:
            return (self.share / self.std_error) ** 2
        return np.inf if self.share else 0.0

    @property
    def facts(self) -> tuple[tuple[str, str], ...]:
        """For the summary."""
        share = f"{self.share:.3f} ({self.std_error:.3f})"
        return ("Compliers' Share", share), ("First-Stage F", f"{self.f_statistic:.1f}")

    def findings(self, sample: Sample, if_weak: str, *, is_local: bool = False) -> list[Finding]:
        """That the instrument is reversed or weak; ``if_weak`` is the code for the second.

        A local estimate borrows from all rows by its model, so its own are not counted.
        """
        is_strong = self.f_statistic >= _WEAK_F
        if is_strong and self.share < 0:
            return [Finding.of("reversed instrument", share=-self.share)]
        if is_strong and (is_local or self.compliers.min() >= _FEWEST_COMPLIERS):
            return []
        return [
            Finding.of(
                if_weak,
                share=self.share,
                f_statistic=self.f_statistic,
                smaller=sample.arm_names[self.compliers.argmin()],
                rows=self.compliers.min(),
            )
        ]


class FirstStage:
    """What all estimands among compliers share. Arrays by row are in the sample's order.

    Z is the instrument, D the treatment, and m the ``propensity`` P(Z = 1 | x).
    """

    def __init__(self, nuisances: Nuisances) -> None:
        self.nuisances = nuisances
        self.sample = sample = nuisances.sample
        self.instrument = check_instrument(sample)
        _, self._observation, _ = models = nuisances.treatment.first_stage
        self.take_up_columns = nuisances.treatment.take_up_columns
        self._terms = tuple(dict.fromkeys(term for model in models for term in model.terms if term))

        # Double selection: what predicts outcome or take-up is balanced, however weak its tie to Z.
        self._columns = np.union1d(self.take_up_columns, nuisances.outcome.selected)
        self.regressors = self._design(Population.of(sample), self._columns)
        coef = logit(self.regressors, self.instrument, sample.weights)
        self.propensity = bounded(expit(coef @ self.regressors))
        self.variance = self.propensity * (1 - self.propensity)

    @cached_property
    def take_up(self) -> Floats:
        """P(D = 1 | Z = z, x) for z = 0 and 1; (2, n)."""
        design = self._design(Population.of(self.sample), self.take_up_columns)
        found = np.empty((2, len(self.instrument)))
        for z, rows in enumerate([~self.instrument, self.instrument]):
            treated = self.sample.treated[rows]
            if treated.min() == treated.max():  # one-sided noncompliance
                found[z] = treated[0]
            else:
                coef = logit(design[:, rows], treated, self.sample.weights_among(rows))
                found[z] = expit(coef @ design)
        return found

    @cached_property
    def per_response(self) -> Floats:
        """R / P(R = 1 | Z, D, x), by which rows with an outcome stand for those without.

        The weights are calibrated on the regressors, within each pair of Z and D.
        """
        sample = self.sample
        weights = self.sample.responded.astype(float)
        response = self._observation.response_in(sample, self.instrument)
        for z, d in product((0, 1), repeat=2):
            rows = (self.instrument == z) & (sample.arm == d)
            n_rows = np.count_nonzero(rows)
            n_seen = np.count_nonzero(sample.responded[rows])
            if n_seen == n_rows or (not n_seen and n_rows <= _STRAYS):
                continue
            if not n_seen:
                raise EstimationError(
                    f"No {sample.arm_names[d]} row in which the instrument is {z} has an outcome, "
                    "so the compliers cannot be told from such rows. Make the instrument the "
                    "treatment, and use attrition_bounds()."
                )
            models = np.array([1 - response[z], response[z]]), self.regressors[1:, rows]
            no_indices = Confounding(np.empty((0, n_rows)))
            found = Calibration(sample, Group("", rows), 1, sample.responded, *models, no_indices)
            weights[rows] = found.weights[rows]
        return weights

    def calibration(self, group: Group, z: int, *fitted: Floats) -> Calibration:
        """The weights with which the rows of ``Z = z`` stand for a group.

        They balance the regressors, the take-up, and any ``fitted`` values in the group's rows.
        """
        basis = np.vstack([self.regressors[1:, group.rows], self.take_up[z, group.rows], *fitted])
        propensities = np.array([1 - self.propensity, self.propensity])
        rows = Population.of(self.sample, np.flatnonzero(group.rows))
        confounding = self.nuisances.outcome.confounding(rows)
        return Calibration(self.sample, group, z, self.instrument, propensities, basis, confounding)

    def strength(self, shares: Floats) -> Strength:
        """``P(complier) = E[D(1) - D(0)]``, among rows whose ``shares`` add up to one."""
        compliance, contrast = self._compliance
        share = float(shares @ compliance)
        (error,) = norms(self.sample.totals(shares[None] * (compliance - share)))
        loading = shares * contrast * self.per_response
        noise = np.sqrt(np.bincount(self.sample.arm, loading**2, 2))
        return Strength(share, float(error), ratio(np.full(2, share), noise) ** 2)

    def net_of_propensity(self, values: Floats) -> Floats:
        """Each row's share in the error of ``sum_i w_i (Z_i - m_i) v_i``, for (k, n) values v.

        Fitting m takes out of v whatever its regressors explain.
        """
        weights = self.sample.weights
        left = values - (values * weights * self.variance) @ self._basis.T @ self._basis
        leverage = sum_of_squares(self._basis.T) * weights * self.variance
        left /= np.sqrt(1 - np.minimum(leverage, HIGHEST_LEVERAGE))
        return left * weights * (self.instrument - self.propensity)

    def contradictions(self) -> list[Finding]:
        """No range of outcomes can hold a negative share of compliers (Kitagawa, 2015).

        The test is of the largest t statistic, with Bonferroni's critical value.
        """
        sample = self.sample
        first, last = np.triu_indices(_BINS + 1, 1)
        sign = np.sign(sample.weights @ self._compliance[0])  # a reversed one has its own finding
        found = []
        for d, name in enumerate(sample.arm_names):
            y = sample.endog[sample.rows_of(d)]
            edges = np.r_[-np.inf, np.quantile(y, np.arange(1, _BINS + 1) / _BINS)]
            below = (sample.endog <= edges[:, None]) * (sample.arm == d) * (2.0 * d - 1)
            below *= self.per_response
            mass = below @ (sample.weights * (self.instrument - self.propensity))
            errors = sample.totals(self.net_of_propensity(below))
            cov = errors @ errors.T
            variance = cov[first, first] + cov[last, last] - 2 * cov[first, last]
            t = ratio(sign * (mass[last] - mass[first]), np.sqrt(np.maximum(variance, 0)))
            worst = np.argmin(t)
            if t[worst] < ndtri(_FALSE_ALARMS / (2 * len(t))):
                ends = {"low": max(edges[first[worst]], y.min()), "high": edges[last[worst]]}
                found.append(
                    Finding.of("contradicted instrument", (), arm=name, t=t[worst], **ends)
                )
        return found

    @cached_property
    def overlap(self) -> Overlap:
        """Whether the instrument takes both values among rows that are alike."""
        return Overlap(self.sample, self._observation, self.instrument)

    @cached_property
    def _compliance(self) -> tuple[Floats, Floats]:
        """Each row's doubly robust score for ``D(1) - D(0)``, and its signed weight in that."""
        everyone = Group("", np.ones(len(self.instrument), bool))
        off, on = (self.calibration(everyone, z) for z in (0, 1))
        treated = self.sample.treated[None].astype(float)
        scores = on.scores(treated, self.take_up[1:]) - off.scores(treated, self.take_up[:1])
        return scores[0], on.weights - off.weights

    @cached_property
    def _basis(self) -> Floats:
        mix = orthonormal_mix(self.regressors, self.sample.weights * self.variance)
        return mix @ self.regressors

    def _design(self, rows: Population, columns: Indices) -> Floats:
        """A constant, some standardised columns, and the terms."""
        outcome = self.nuisances.outcome
        return np.vstack(
            [
                np.ones(len(rows)),
                outcome.take(rows, columns[outcome.data.units.varies[columns]]),
                evaluate(self._terms, rows),
            ]
        )


def check_instrument(sample: Sample, rows: Mask | slice = slice(None), where: str = "") -> Mask:
    """The instrument, unless one of its values is too rare among some rows."""
    assert sample.instrument is not None
    fewest = fewest_rows(sample)
    for value in (0, 1):
        if (count := np.count_nonzero(sample.instrument[rows] == bool(value))) < fewest:
            raise EstimationError(
                f"The instrument is {value} in only {count} rows{where}, and each of its values "
                f"needs at least {FEWEST_ROWS}. Check its coding, or merge small groups."
            )
    return sample.instrument
