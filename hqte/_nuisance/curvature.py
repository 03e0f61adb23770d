"""What the formula misses in the outcome: a better scale, and further terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqte._matrix import GRAM_COLLINEAR, Basis
from hqte._nuisance.cross_fitting import CrossFitter
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.scale import FLOOR
from hqte._nuisance.outcome.score_tests import FEWEST_RIVALS, threshold
from hqte._nuisance.outcome.selection import CLIP, clipped, typical_sizes
from hqte._nuisance.outcome.standard import Standardised
from hqte._nuisance.terms.candidates import evidence
from hqte._nuisance.terms.search import (
    LENIENT,
    STRICT,
    TermSearch,
    WorkingFit,
    extended,
    unit_length,
)
from hqte._nuisance.terms.terms import Column, Index, Term, Variable
from hqte._nuisance.transform import IDENTITY, Transform, choose_transform
from hqte._util.arrays import Floats, Indices, ratio, solve_normal_equations, sum_of_squares
from hqte._util.progress import stage

# Huber's residuals are clipped at this many typical sizes.
_HUBER = 2.0
# His algorithm stops when the fit moves by this share of a typical residual, after a few steps.
_CONVERGED = 2e-3
_STEPS = 20
# The fits of location and scale alternate this often.
_PASSES = 3
# So many columns are in the pool.
_POOL = 24
# A term with this p-value rejects the linear model; chance does so in one sample of 500.
_DECISIVE = STRICT / 10
# If no term is found, the squares of this many leading columns are still tried:
# a bend that is too faint to reject it can bias a profile by half a standard error.
_LEADING = 2
# A column with a smaller share of new variance in every arm is not tested.
_LEAST_NEW = 100 * GRAM_COLLINEAR


@dataclass(frozen=True)
class Curvature:
    """The outcome's regressors on a scale."""

    columns: Indices
    pool: tuple[Variable, ...]
    terms: tuple[Term, ...] = ()
    transform: Transform = IDENTITY
    rejects_formula: bool = False
    squares: tuple[Term, ...] = ()  # of the pool's columns, whether or not they are terms


def find_curvature(
    data: Standardised, models: list[OutcomeModel], learner: CrossFitter | None
) -> Curvature:
    """Test the linear ``models``; if they fail, search on the best scale. Then ask a learner."""
    y = np.concatenate([arm.y for arm in data.arms])
    scale = np.concatenate([model.scale.values for model in models])
    errors = np.concatenate([model.centre.residual for model in models])
    columns = _evident_columns(data, models)
    regression = _Huber(data, y, y - errors * scale, columns)
    pool = regression.pool(columns)
    search = TermSearch(data, regression, columns, pool)
    search.add_terms(STRICT, products=False)
    rejected = search.pvalue < _DECISIVE

    transform = IDENTITY
    # A rich formula can fit the location, and yet not a scale that varies by orders of magnitude.
    if search.terms or any(model.scale.n_floored for model in models):
        stage("choosing a scale for the outcome")
        raw = data.sample.endog[data.order]
        centre = data.units.y_centre
        unit = data.units.y_scale
        # The fit's extremes would blow up on another scale.
        fitted = np.clip(centre + unit * regression.fitted, *np.quantile(raw, [0.01, 0.99]))
        on_mass = [np.isin(arm.y, [point.value for point in arm.mass_points]) for arm in data.arms]
        residuals = partial(regression.residuals_under, raw, fitted)
        rival = None if search.terms else (errors, scale * unit)
        transform = choose_transform(raw, ~np.concatenate(on_mass), data.parts, residuals, rival)
        if transform:
            regression = _Huber(data, transform(raw), transform(fitted), search.columns)
            pool = regression.pool(search.columns)
            search = TermSearch(data, regression, search.columns, pool)

    if search.terms or transform:
        search.add_terms(LENIENT, products=True)
    else:
        search.try_singly(search.squares_of(pool[:_LEADING]))
    if learner is not None:
        rejected |= search.try_predictions(learner.outcome(transform))
    rejected |= bool(transform)
    squares = search.squares_of(pool)
    return Curvature(search.columns, pool, tuple(search.terms), transform, rejected, tuple(squares))


def _evident_columns(data: Standardised, models: list[OutcomeModel]) -> Indices:
    """Backward elimination among the models' columns, by Wald's tests; the strongest come first."""
    columns = np.unique(np.concatenate([model.span.positions for model in models]))
    columns = columns[data.units.varies[columns]]
    scores = []
    inverses = []
    for arm, model in zip(data.arms, models, strict=True):
        residual = model.centre.residual * model.scale.values
        response = (arm.y - residual + clipped(residual)) * arm.root
        noise = np.sqrt(np.mean((clipped(residual) * arm.root**2) ** 2) * model.design_effect)
        block = _constant(arm.root).project_out(unit_length(arm.columns.take(columns)))
        scores.append(block @ response / (noise or 1.0))
        inverses.append(np.linalg.inv(block @ block.T + GRAM_COLLINEAR * np.eye(len(columns))))
    score = np.array(scores)
    inverse = np.array(inverses)
    kept = np.ones(len(columns), bool)
    while kept.any():
        coef = np.einsum("ajk,ak->aj", inverse, score)
        precision = ratio(np.ones_like(coef), np.einsum("ajj->aj", inverse))
        # A Gram matrix cannot judge columns as nearly collinear as the powers of a year.
        is_clear = precision.max(axis=0) > _LEAST_NEW
        wald = np.where(kept & is_clear, evidence(coef * precision, precision), np.inf)
        weakest = wald.round(4).argmin()
        if wald[weakest] > threshold(LENIENT, FEWEST_RIVALS) ** 2:
            break
        along = inverse[:, weakest] * precision[:, [weakest]]
        inverse -= along[:, :, None] * inverse[:, None, weakest]
        kept[weakest] = False
    return columns[kept][np.argsort(-sum_of_squares(score.T[kept]).round(4), kind="stable")]


def _constant(root: Floats) -> Basis:
    return Basis(root[None] / np.linalg.norm(root))


class _Huber:
    """Huber's regression of each arm's outcome, and the regression of its residuals' size."""

    def __init__(self, data: Standardised, y: Floats, start: Floats, columns: Indices) -> None:
        self._data = data
        self.parts = data.parts
        self._root = data.everyone.root
        self._y = y
        self.fitted = start
        self._scale = np.ones(len(y))
        self._bases = [_constant(arm.root) for arm in data.arms]
        self.add(data.everyone.columns.take(columns) / self._root)

    def add(self, regressors: Floats) -> None:
        """s <- H min(|r|, 3 s), and Huber's fit with residuals clipped at 2 s, in turn."""
        pairs = zip(self._bases, self.parts, strict=True)
        self._bases = [extended(basis, regressors[:, s] * self._root[s]) for basis, s in pairs]
        location, size = np.empty((2, len(self._y)))
        for part, basis in zip(self.parts, self._bases, strict=True):
            y = self._y[part]
            fitted = self.fitted[part]
            root = self._root[part]
            scale = self._scale[part]
            inflation = 1 / np.sqrt(1 - np.minimum(basis.leverage, 0.5))
            for _ in range(_PASSES):
                fitted[:] = _huber(basis, root, y, fitted, scale)
                sizes = np.abs(_clipped((y - fitted) * inflation, scale, CLIP))
                sizes /= (unit := sizes.mean()) or 1.0
                location[part] = _clipped(y - fitted, scale, _HUBER) * root / (unit or 1.0)
                size[part] = sizes * root
                scale[:] = np.maximum(basis.projection(size[part]) / root, FLOOR)
            basis.project_out(location[part])
            basis.project_out(size[part])
        self.fit = WorkingFit(self._root, self._bases, [location, size])

    def residuals_under(self, raw: Floats, start: Floats, scales: Sequence[Transform]) -> Floats:
        """Those of the same regressors for an outcome on some scales, with errors of one size."""
        y, fitted = (np.array([scale(values) for scale in scales]) for values in (raw, start))
        for s, basis in zip(self.parts, self._bases, strict=True):
            y[:, s] -= _huber(basis, self._root[s], y[:, s], fitted[:, s], np.ones(1))
        return y

    def pool(self, columns: Indices) -> tuple[Variable, ...]:
        """The leading columns, and the outcome's linear predictor on them."""
        data = self._data
        columns = columns[:_POOL]
        pool = [Column(data.sample.column_names[j], int(j)) for j in columns]
        if len(columns) < 2:
            return tuple(pool)
        block = data.everyone.columns.take(columns)
        for part in self.parts:
            _constant(self._root[part]).project_out(block[:, part])
        coef = solve_normal_equations(block @ block.T, block @ (self.fitted * self._root))
        return *pool, Index("linear predictor", columns, coef / data.units.scale[columns])


def _huber(basis: Basis, root: Floats, y: Floats, fitted: Floats, scale: Floats) -> Floats:
    """Huber's algorithm of modified residuals, m <- H {m + clip(y - m)}, for (n,) or (k, n)."""
    for _ in range(_STEPS):
        modified = _clipped(y - fitted, scale, _HUBER)
        change = basis.projection((fitted + modified) * root) / root - fitted
        fitted = fitted + change
        if (np.abs(change).sum(axis=-1) <= _CONVERGED * np.abs(modified).sum(axis=-1)).all():
            break
    return fitted


def _clipped(residual: Floats, scale: Floats, sizes: float) -> Floats:
    limit = sizes * typical_sizes(residual / scale)[..., None] * scale
    return np.maximum(np.minimum(residual, limit), -limit)
