"""The working model of the uncensored outcome: on some scale, a location plus a scaled error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._nuisance.censoring.outcomes import Outcomes, ProductLimit, product_limit
from hqte._nuisance.censoring.regression import CensoredFit, fit_regression, trimmed
from hqte._nuisance.outcome.score_tests import EVENTS_PER_COLUMN, ROUNDS, ForwardSelection
from hqte._nuisance.outcome.selection import FALSE_ENTRIES
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.pilot import OutcomeFit
from hqte._nuisance.ties import typical_deviation
from hqte._nuisance.transform import IDENTITY, Transform
from hqte._util.arrays import Floats, Indices
from hqte._util.progress import stage

# Noise columns let into the scale, on average. One that is missed bends what a limit hides.
_FALSE_SCALES = 0.05
# Logarithms must gain this much. Far from zero they are nearly linear, and would win by chance.
_LEAST_GAIN = 1.0
# A logarithm is an asinh whose width is this share of the least outcome, if that is not zero.
_LOG_WIDTH = 1e-3
# Beyond this multiple of the largest outcome it goes on as a line, so that no quantile explodes.
_LOG_REACH = 10.0
# A mean is that of the quantiles at these levels.
_LEVELS = (np.arange(48) + 0.5) / 48
# Multiples of this number, modulo one, fill the unit interval more evenly than random draws do.
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class LatentModel:
    """One arm's distribution of the outcome, for any rows."""

    transform: Transform
    centre: float  # the regression is of the transformed outcome less this,
    unit: float  # in this unit
    location_columns: Callable[[Population], Floats]
    scale_columns: Callable[[Population], Floats]
    regression: CensoredFit
    errors: ProductLimit | None = None

    def at(self, rows: Population) -> "Distributions":
        assert self.errors is not None
        return Distributions(self.transform, *self.moments(rows), self.errors)

    def moments(self, rows: Population) -> tuple[Floats, Floats]:
        """Each row's location and scale."""
        location = self.regression.location(self.location_columns(rows))
        scale = self.regression.scale(self.scale_columns(rows))
        return self.centre + self.unit * location, self.unit * scale


@dataclass(frozen=True)
class Distributions:
    """The outcome's distribution in each of m rows. Arguments broadcast against those."""

    transform: Transform
    location: Floats
    scale: Floats
    errors: ProductLimit

    def survival(self, y: Floats) -> Floats:
        """The probability of an outcome above ``y``."""
        return self.errors.survival((self.transform(y) - self.location) / self.scale)

    def cdf(self, y: Floats) -> Floats:
        """Each row's probability of an outcome of at most each y; (len(y), m)."""
        return 1 - self.survival(y[:, None])

    def mean(self, horizon: float) -> Floats:
        """Each row's mean of the lesser of its outcome and the horizon."""
        return np.minimum(self.quantile(_LEVELS[:, None]), horizon).mean(axis=0)

    def quantile(self, levels: Floats) -> Floats:
        return self.transform.inverse(self.location + self.scale * self.errors.quantile(levels))

    def completed(self, outcomes: Outcomes) -> Floats:
        """The outcomes, with each censored one drawn from the tail in which it is known to lie.

        The draws are dealt by the size of that tail, so that the order of the rows does not matter.
        """
        y = outcomes.y
        beyond = self.survival(outcomes.y)
        rank = np.argsort(np.lexsort([self.location, beyond, outcomes.exact]))
        share = (0.5 + rank * _GOLDEN) % 1
        drawn = self.quantile(np.where(outcomes.above, 1 - share * beyond, share * (1 - beyond)))
        return np.where(
            outcomes.above, np.maximum(drawn, y), np.where(outcomes.below, np.minimum(drawn, y), y)
        )


@dataclass(frozen=True)
class LatentFit:
    """Each arm's model, and the design's columns in their locations and scales."""

    arms: list[LatentModel]
    columns: Indices
    scale_columns: Indices
    merit: float = 0.0  # the penalised log likelihood, in the outcome's own units

    def completed(self, sample: Sample) -> Sample:
        """The sample as it might have been without censoring."""
        y = sample.endog.copy()
        for d, model in enumerate(self.arms):
            rows = sample.rows_of(d)
            y[rows] = model.at(Population.of(sample, rows)).completed(Outcomes.of(sample, rows))
        return replace(sample, endog=y, event=None, lower=None, upper=None)


def search_latent(data: Standardised, start: Indices) -> LatentFit:
    """Select columns by the censored likelihood, in the outcome's units or else in logarithms."""
    stage("modelling the censored outcome")
    outcomes = Outcomes.of(data.sample, data.order)
    y = outcomes.y
    may_be_negative = y.min() < 0 or np.any(outcomes.below & (y == 0))
    # Without an intercept, a model of logarithms would depend on the outcome's unit.
    if may_be_negative or data.units.intercept is None:
        return _search(data, IDENTITY, start)
    width = float(y[y > 0].min()) * (_LOG_WIDTH if y.min() > 0 else 1.0)
    logarithm = Transform(0.0, width, (0.0, float(np.arcsinh(_LOG_REACH * y.max() / width))))
    logged = _search(data, logarithm, start)
    plain = _search(data, IDENTITY, logged.columns)
    return logged if logged.merit > plain.merit + _LEAST_GAIN else plain


def refit_latent(sample: Sample, outcome: OutcomeFit, earlier: LatentFit) -> LatentFit:
    """Fit the censored outcomes on the scale, columns and terms that suit the completed ones."""
    found = [model.scale.positions for model in outcome.models]
    scales = np.union1d(np.concatenate(found), earlier.scale_columns)
    columns = np.union1d(outcome.selected, earlier.columns)
    columns = columns[outcome.data.units.varies[columns]]
    frame = _frame(sample, outcome.transform, outcome, columns, scales)
    arms = []
    for d in range(sample.n_arms):
        rows = Population.of(sample, sample.rows_of(d))
        outcomes = _standard(sample, d, frame)
        fit = fit_regression(outcomes, frame.location_columns(rows), frame.scale_columns(rows))[0]
        arms.append(_finished(sample, d, frame, fit))
    return LatentFit(arms, columns[columns < outcome.n_own], scales[scales < outcome.n_own])


def _search(data: Standardised, transform: Transform, start: Indices) -> LatentFit:
    sample = data.sample
    plain = OutcomeFit(data, [])
    frame = _frame(sample, transform, plain, start, start)
    outcomes = [_standard(sample, d, frame) for d in range(sample.n_arms)]
    limit = min(int(each.exact.sum()) for each in outcomes) // EVENTS_PER_COLUMN
    location = ForwardSelection(data, FALSE_ENTRIES, limit)
    scale = ForwardSelection(data, _FALSE_SCALES, limit)
    location.add(start)
    fits: list[CensoredFit | None] = [None] * sample.n_arms
    for rounds_left in reversed(range(ROUNDS)):
        found = [
            fit_regression(outcomes[d], location.values(d), scale.values(d), fits[d])
            for d in range(sample.n_arms)
        ]
        fits = [fit for fit, _ in found]
        # A column that is missing from the location passes for one of the scale.
        if not rounds_left or not (
            location.grow([scores[0] for _, scores in found])
            or scale.grow([scores[1] for _, scores in found])
        ):
            break
    frame = _frame(sample, transform, plain, location.columns, scale.columns)
    merit = -float(sample.n_arms * (len(location.columns) + len(scale.columns)))  # Akaike's price
    for d, (fit, _) in enumerate(found):
        own = trimmed(Outcomes.of(sample, sample.rows_of(d)))
        slopes = frame.unit * transform.slope(transform(own.y))
        merit += fit.likelihood - float((own.weights * own.exact) @ np.log(slopes))
    arms = [_finished(sample, d, frame, fit) for d, (fit, _) in enumerate(found)]
    return LatentFit(arms, location.columns, scale.columns, float(merit))


def _frame(
    sample: Sample, transform: Transform, outcome: OutcomeFit, columns: Indices, scales: Indices
) -> LatentModel:
    values = transform(sample.endog[sample.responded])
    return LatentModel(
        transform,
        float(np.median(values)),
        typical_deviation(values),
        partial(outcome.take, positions=columns),
        partial(outcome.take, positions=scales),
        CensoredFit(np.zeros(1), np.zeros(1), 0.0),
    )


def _standard(sample: Sample, d: int, frame: LatentModel) -> Outcomes:
    outcomes = trimmed(Outcomes.of(sample, sample.rows_of(d)))
    return outcomes.at((frame.transform(outcomes.y) - frame.centre) / frame.unit)


def _finished(sample: Sample, d: int, frame: LatentModel, fit: CensoredFit) -> LatentModel:
    """Replace the likelihood's errors by the product-limit estimate from the arm's own."""
    rows = sample.rows_of(d)
    model = replace(frame, regression=fit)
    location, scale = model.moments(Population.of(sample, rows))
    errors = Outcomes.of(sample, rows).at((model.transform(sample.endog[rows]) - location) / scale)
    return replace(model, errors=product_limit(errors, fit.beyond))
