"""The pilot: what the outcome's fitted models say of any rows, of a profile, and in the formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hqte._data.target import FEW_COLUMNS, Population, Target
from hqte._matrix import inner
from hqte._nuisance.balance import moved_columns
from hqte._nuisance.dense.block import Confounding, DenseIndex
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.selection import clipped
from hqte._nuisance.outcome.span import NOTHING_NEW, Span
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._nuisance.terms.terms import Term, evaluate, name_of
from hqte._nuisance.transform import IDENTITY, Transform
from hqte._solvers import Columns
from hqte._util.arrays import Floats, Indices, sum_of_squares

# The errors' distribution function is interpolated between its quantiles at these levels.
ERROR_LEVELS = (np.arange(48) + 0.5) / 48
# A fit that rests on under ten rows has an exponential that is mostly noise. It stands out if it
# also has this many times the leverage of its profile's median row.
_SURE_LEVERAGE = 0.1
_OUTLYING = 3.0


@dataclass(frozen=True)
class OutcomeFit:
    """Each arm's model of ``transform(y)``: a location, plus a scale times an error.

    Its columns are the formula's, then the added terms. Any rows with the formula's columns can
    be asked about.
    """

    data: Standardised  # with those columns and that outcome
    models: list[OutcomeModel]
    terms: tuple[Term, ...] = ()
    transform: Transform = IDENTITY
    allowance: float = 0.0  # for dense confounding that is left, as a share of the variance

    @property
    def added_terms(self) -> tuple[str, ...]:
        """In words, all that the formula does not have. An index only sums up its columns."""
        found = self.terms[: len(self.terms) - self.n_indices]
        return (*([str(self.transform)] if self.transform else []), *map(name_of, found))

    @property
    def n_indices(self) -> int:
        """The number of dense indices, which are the last terms."""
        return sum(isinstance(each.variable, DenseIndex) for term in self.terms for each in term)

    @property
    def indexed_share(self) -> float:
        """The variance that they fit, over the residuals', in the arm in which that is most."""
        first = len(self.data.units.scale) - self.n_indices
        shares = []
        for model in self.models:
            fitted = model.centre_coordinates[model.span.positions >= first]
            left = clipped(model.centre.residual) * model.arm.root
            shares.append(fitted @ fitted / (left @ left or np.inf))
        return float(max(shares))

    @property
    def treatment_indices(self) -> Indices:
        """The positions of the indices that remove dense confounding."""
        variables = [term[0].variable if term else None for term in self.terms]
        found = [isinstance(each, DenseIndex) and each.confounds for each in variables]
        return self.n_own + np.flatnonzero(found)

    def confounding(self, rows: Population) -> Confounding:
        return Confounding(self.take(rows, self.treatment_indices), self.allowance)

    def confounded_location(self, arm: int, rows: Population) -> Floats:
        """The part of each row's `location` that comes through the treatment's indices."""
        positions = self.treatment_indices
        coef = self.models[arm].centre_coefficients[positions]
        return coef @ self.take(rows, positions) * self.data.units.y_scale

    @property
    def selected(self) -> Indices:
        """The columns that any arm fits."""
        return np.unique(np.concatenate([model.span.positions for model in self.models]))

    @property
    def covariates(self) -> Indices:
        """Those of them that are free of a row's own arm."""
        return np.setdiff1d(self.selected, self.treatment_indices)

    @property
    def n_own(self) -> int:
        """The number of the formula's columns."""
        return self.data.sample.exog.shape[1] - len(self.terms)

    def take(self, rows: Population, positions: Indices) -> Floats:
        """Some columns of some rows, in standard units; (k, m)."""
        block = np.empty((len(positions), len(rows)))
        own = positions < self.n_own
        block[own] = rows.take(positions[own])
        block[~own] = evaluate([self.terms[j] for j in positions[~own] - self.n_own], rows)
        block -= self.data.units.centre[positions, None]
        block /= self.data.units.scale[positions, None]
        return block

    def cross(self, rows: Population, weights: Floats) -> Floats:
        """The weighted sum of some rows, in the data's units; for weights (m,) or (T, m)."""
        return np.hstack([rows.cross(weights), weights @ evaluate(self.terms, rows).T])

    def totals(self, rows: Population, weights: Floats, positions: Indices) -> Floats:
        """Some columns of the (T, m) weighted sums, in standard units."""
        if len(positions) <= FEW_COLUMNS:
            return weights @ self.take(rows, positions).T
        units = self.data.units
        sums = self.cross(rows, weights)
        return ((sums - np.outer(weights.sum(axis=1), units.centre)) / units.scale)[:, positions]

    def combine(self, rows: Population, coef: Floats) -> Floats:
        """The rows' values under standard coefficients, (p,) or (T, p), in standard units."""
        units = self.data.units
        used = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
        if len(used) <= max(FEW_COLUMNS, coef.size // len(units.scale)):
            return coef[..., used] @ self.take(rows, used)
        own = used[used < self.n_own]
        raw = coef / units.scale
        of_terms = raw[..., self.n_own :] @ evaluate(self.terms, rows)
        return rows.combine(own, raw[..., own]) + of_terms - (raw @ units.centre)[..., None]

    def vector(self, target: Target) -> Floats:
        """A profile's design vector, with the added terms' values there."""
        if () in self.terms and not target.populations:
            raise ValueError(
                "Many small groups are fitted around a common intercept, and a design vector "
                "does not say how much of that it holds. Give the model an intercept."
            )
        return np.concatenate([target.vector, self.terms_at(self.terms, target)])

    def terms_at(self, terms: Sequence[Term], target: Target) -> Floats:
        """Their means over a profile's rows; at a design vector, their linear projections."""
        if target.populations:
            return np.sum([evaluate(terms, rows) @ rows.shares for rows in target.populations], 0)
        z = target.vector
        values = np.zeros(len(terms))
        curved = []
        for j, (first, *others) in enumerate(terms):
            if isinstance(first.variable, DenseIndex) and not others:  # it is linear already
                values[j] = first.variable.of_vector(z, self.data.units.level(z))
            else:
                curved.append(j)
        if curved:
            in_rows = evaluate([terms[j] for j in curved], Population.of(self.data.sample))
            values[curved] = in_rows @ self._projection_shares(z)
        return values

    def _projection_shares(self, z: Floats) -> Floats:
        """h = W X (X'W X)^-1 z, with which the rows' values sum to their projection at z; (n,).

        X has the formula's columns that are selected, or that ``z`` moves.
        """
        sample = self.data.sample
        units = self.data.units
        columns = np.union1d(self.selected[self.selected < self.n_own], moved_columns(units, z))
        root = np.sqrt(sample.weights)
        scale = units.scale[columns]
        regressors = Population.of(sample).take(columns) / scale[:, None] * root
        return np.asarray(np.linalg.lstsq(regressors, z[columns] / scale, rcond=None)[0] * root)

    def fitted(self, rows: Population, coef: Floats) -> Floats:
        """The values on the transformed scale that standard coefficients, (p,) or (T, p), give."""
        return self.combine(rows, coef) * self.data.units.y_scale + self.data.units.y_centre

    def location(self, arm: int, rows: Population) -> Floats:
        """Each row's centre under an arm, near its median, on the transformed scale."""
        return self.fitted(rows, self.models[arm].centre_coefficients)

    def scale(self, arm: int, rows: Population) -> Floats:
        """What multiplies each row's error under an arm, on the transformed scale."""
        model = self.models[arm].scale
        return model.at(self.take(rows, model.positions)) * self.data.units.y_scale

    def inverse_transform(self, arm: int, rows: Population, coef: Floats) -> tuple[Floats, Floats]:
        """Under a transform, `fitted` in the outcome's units, and the slopes that lead there.

        A row of outlying leverage takes the tangent at a fit that is shrunk toward the mean row's.
        On the curve itself, its noise could carry a whole profile.
        """
        fitted = self.fitted(rows, coef)
        model = self.models[arm]
        units = self.data.units
        coordinates = model.coordinates(self.take(rows, model.span.positions).T)
        leverage = sum_of_squares(coordinates) * model.design_effect
        limit = max(_SURE_LEVERAGE, _OUTLYING * np.median(leverage))
        at_mean = self.fitted(rows, coef * ~units.varies)
        shrunk = at_mean + (fitted - at_mean) / np.maximum(leverage / limit, 1)
        slopes = self.transform.slope(shrunk)
        return self.transform.inverse(shrunk) + slopes * (fitted - shrunk), slopes

    def errors(self, arm: int) -> Floats:
        """The studentised errors of an arm's rows, in the sample's order."""
        return self.models[arm].studentised

    @cached_property
    def error_quantiles(self) -> list[Floats]:
        """Those of each arm's errors, at the `ERROR_LEVELS`."""
        sample = self.data.sample
        weights = (sample.weights[sample.rows_of(d)] for d in range(sample.n_arms))
        return [weighted_quantiles(self.errors(d), w, ERROR_LEVELS) for d, w in enumerate(weights)]


class Linearised(NamedTuple):
    """A profile's fitted quantile at T levels, to first order in the coefficients."""

    value: Floats  # (T,), in the outcome's units
    gradient: Floats  # (T, k), of the value over ``y_scale``, in standard coefficients
    slope: Floats  # (T,): that of the inverse transform, averaged over the rows


def at_profile(
    outcome: OutcomeFit, arm: int, target: Target, coef: Floats, columns: Indices
) -> Linearised:
    """``Q = sum_i s_i g^-1(x_i' b)``, and its gradient ``sum_i s_i (g^-1)'(x_i' b) x_i``.

    The profile's rows have the shares s, and g is the transform. ``coef`` is (T, p), and the
    gradient is for some ``columns``.
    """
    units = outcome.data.units
    if not outcome.transform:
        vector = outcome.vector(target)
        z = units.profile(vector)
        value = coef @ z * units.y_scale + units.level(vector) * units.y_centre
        return Linearised(value, np.tile(z[columns], (len(coef), 1)), np.ones(len(coef)))
    value = np.zeros(len(coef))
    gradient = np.zeros((len(coef), len(columns)))
    slope = np.zeros(len(coef))
    for rows in target.populations:
        quantiles, slopes = outcome.inverse_transform(arm, rows, coef)
        value += quantiles @ rows.shares
        gradient += outcome.totals(rows, slopes * rows.shares, columns)
        slope += slopes @ np.abs(rows.shares) / len(target.populations)
    return Linearised(value, gradient, slope)


class InFormula:
    """For arm d's fits on the columns that are ``used``. Rows count by their sampling weights."""

    def __init__(self, outcome: OutcomeFit, d: int, used: Indices) -> None:
        self._outcome = outcome
        self._arm = outcome.data.arms[d]
        model = outcome.models[d]
        intercept = outcome.data.units.intercept
        self._adds_constant = intercept is not None and intercept >= outcome.n_own
        if self._adds_constant:  # it took the place of the last of any dummies that add up to one
            used = np.union1d(used, np.flatnonzero(model.unexplained <= NOTHING_NEW * model.norms))
        self._own = used[used < outcome.n_own]

    def __call__(self, coef: Floats, fitted: Floats) -> Floats:
        """The (T, p) coefficients; if the learner added terms, the least-squares projection.

        ``coef`` is in standard units. ``fitted`` has its values in the arm's rows, on the
        transformed scale.
        """
        outcome = self._outcome
        units = self._outcome.data.units
        if not outcome.terms and not outcome.transform:
            return units.coefficients(coef)
        projected = np.zeros_like(coef)
        values = outcome.transform.inverse(fitted) * self._arm.root
        basis, inverse = self._least_squares
        projected[:, self._own] = inner(values, basis) @ inverse
        plain = replace(units, y_centre=0.0, y_scale=1.0)
        return plain.coefficients(projected)[:, : outcome.n_own]

    @cached_property
    def _least_squares(self) -> tuple[Floats, Floats]:
        """An orthonormal basis of the columns, and the map from its coefficients to theirs."""
        units = self._outcome.data.units
        own = self._own
        columns = self._arm.columns.take(own)
        if self._adds_constant:
            columns += np.outer(units.centre[own] / units.scale[own], self._arm.root)
        span = Span.empty(self._arm, Columns.of(columns.T))
        basis = span.extended(np.arange(len(own)), insist=True).basis.vectors
        return basis, np.asarray(np.linalg.pinv(inner(columns, basis)), float)
