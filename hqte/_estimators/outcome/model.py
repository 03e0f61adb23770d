"""Each arm's outcome model, from selection and the scale model in turn."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hqte._arrays import NO_INDICES, ratio, sum_of_squares
from hqte._estimators.outcome.absorbed import Absorbed, absorb
from hqte._estimators.outcome.scale import ScaleModel, fit_scale_models
from hqte._estimators.outcome.score_tests import Explained
from hqte._estimators.outcome.selection import (
    FALSE_JOINT_ENTRIES,
    LARGEST_SHARE,
    Centre,
    polish_centre,
    select,
    select_jointly,
)
from hqte._estimators.outcome.span import Span
from hqte._estimators.outcome.standard import Arm, Standardised, Stratum
from hqte._estimators.refusals import require_room_to_keep
from hqte._typing import Floats, Indices

# A row with all of a column to itself would otherwise get an infinite left-out residual.
HIGHEST_LEVERAGE = 0.9
# Columns on which the clusters' design effect is measured; its median has settled by then.
_PROBES = 64
# A column joins for the sake of balance only if this share of its variance is new in the arm:
# exact balance on a nearly collinear one would cost far more variance than it saves bias.
NEW_SHARE = 0.2
# So few columns, with this many rows for each in both arms, are cheaper to fit than to choose.
_FEW_COLUMNS, _ROWS_PER_COLUMN = 40, 8
# The first scale model comes from an unweighted fit; one repeat takes out most of that noise.
_PASSES = 2
# The joint selection ends when a repeat finds less than noise would, usually the first.
_JOINT_ROUNDS = 6
# The products of more than so many selected columns with all take longer than the rest of a pass,
# and from so many multiplications on they take a tenth of a second.
_MANY, _COSTLY = 64, 2 * 10**9


@dataclass(frozen=True)
class OutcomeModel:
    """An arm's selected columns, its rows' scales, and its fit at the median."""

    arm: Arm
    scale: ScaleModel
    centre: Centre
    norms: Floats  # squared lengths of all the weighted columns
    within: Floats  # what absorbed groups leave of those
    inherited: Floats  # the first rows of ``products``, as far as they are known

    @property
    def span(self) -> Span:
        return self.centre.span

    @cached_property
    def precision(self) -> Floats:
        """The row weights of every fit."""
        return 1 / self.scale.values

    @cached_property
    def leverage(self) -> Floats:
        """Each row's share in its own fit, with that of the rows that repeat it."""
        return np.minimum(self.span.basis.leverage * self.design_effect, HIGHEST_LEVERAGE)

    @property
    def studentised(self) -> Floats:
        """The residuals at the median, with the shrinkage of fitting undone."""
        return self.centre.residual / np.sqrt(1 - self.leverage)

    @cached_property
    def products(self) -> Floats:
        """(k, p): the basis, but for its groups, times every column."""
        new = self.span.basis.vectors[len(self.inherited) :]
        if not len(new):
            return self.inherited
        return np.concatenate([self.inherited, self.span.columns.cross(new)])

    @cached_property
    def unexplained(self) -> Floats:
        """What the selected columns leave of each column's squared length."""
        return self.within - sum_of_squares(self.products.T)

    @cached_property
    def design_effect(self) -> float:
        """How many rows are worth one independent row, for a typical column."""
        if self.arm.membership is None:
            return 1.0
        p = len(self.norms)
        probes = self.span.columns.take(np.arange(0, p, -(-p // _PROBES)))
        scores = probes * self.arm.root * np.sign(self.centre.residual)
        scores -= scores.mean(axis=1, keepdims=True)
        return float(np.median(self.arm.design_effects(scores)))

    @property
    def n_effective(self) -> float:
        """The number of independent, equally weighted rows that the arm is worth."""
        return len(self.arm.y) / np.mean(self.arm.root**4) / self.design_effect

    def coefficients(self, coordinates: Floats) -> Floats:
        """The (m, p) coefficients of all columns that give (m, s) combinations of the basis."""
        span, G = self.span, self.span.basis.n_groups
        coef = np.zeros((len(coordinates), len(self.norms)))
        coef[:, span.unabsorbed] = own = np.linalg.solve(self.triangle, coordinates[:, G:].T).T
        if span.absorbed is not None:
            of_groups = coordinates[:, :G] - own @ self._between
            coef[:, span.positions[:G]] = span.absorbed.coefficients(of_groups)
        return coef

    def coordinates(self, rows: Floats) -> Floats:
        """Those of the shortest weights that match (m, s) ``rows`` in the selected columns."""
        span, G = self.span, self.span.basis.n_groups
        if span.absorbed is None:
            return np.asarray(np.linalg.solve(self.triangle.T, rows.T).T, float)
        of_groups = span.absorbed.coordinates(rows[:, :G])
        left = rows[:, G:] - of_groups @ self._between.T
        return np.hstack([of_groups, np.linalg.solve(self.triangle.T, left.T).T])

    @cached_property
    def triangle(self) -> Floats:
        """The ``products`` with the columns that they come from."""
        return self.products[:, self.span.unabsorbed]

    @cached_property
    def _between(self) -> Floats:
        """(k, G): those columns' products with the groups."""
        span = self.span
        assert span.basis.groups is not None
        return span.basis.groups.coordinates(span.columns.take(span.unabsorbed))

    @cached_property
    def centre_coefficients(self) -> Floats:
        """The (p,) coefficients of the fit at the median."""
        fitted = (self.arm.y * self.precision - self.centre.residual) * self.arm.root
        return self.coefficients((self.span.basis.coordinates(fitted))[None])[0]

    def widened(self, positions: Indices, share: float = 0.0, span: Span | None = None) -> Span:
        """The span with as many of these columns as it can take, if ``share`` of each is new."""
        limit, span = LARGEST_SHARE * len(self.arm.y), self.span if span is None else span
        return span.extended(
            self.arm.across_clusters(span.lacking(positions)), limit=limit, share=share
        )

    def on(self, span: Span, use_gram: bool = False) -> "OutcomeModel":
        """This model on a span that holds its own.

        The Gram matrix is accurate enough only for columns that are well outside the present span.
        """
        if len(span) == len(self.span):
            return self
        centre = polish_centre(self.arm, self.precision, span, self.centre)
        products = self._products_from_gram(span) if use_gram else self.products
        return replace(self, centre=centre, inherited=products)

    def borrowing(self, positions: Indices, share: float = 0.0) -> "OutcomeModel":
        """This model with columns found elsewhere, unless the caller has set its threshold."""
        if self.arm.tuning.lam is not None:
            return self
        model = self.on(self.widened(positions, share))
        return replace(model, inherited=model.products)

    def _products_from_gram(self, span: Span) -> Floats:
        """Take the added columns' rows of the Gram matrix through the steps of Gram-Schmidt."""
        added = span.positions[len(self.span) :]
        on_old, on_new = np.split(span.basis.vectors @ span.columns.take(added).T, [len(self.span)])
        left = span.columns.gram[added] - on_old.T @ self.products
        return np.concatenate([self.products, np.linalg.inv(on_new.T) @ left])


def fit_outcome_models(
    data: Standardised, keep: tuple[int, ...], found: Indices = NO_INDICES
) -> list[OutcomeModel]:
    """Alternate selection and the scale model, then give each arm the other's columns.

    Selection starts from the columns that were ``found`` elsewhere.
    Where quantiles are not quite linear, different columns or weights would aim the arms at
    different approximations, and the gap between those would pass for an effect.
    """
    units, everyone, arms = data.units, data.everyone, data.arms
    p, smaller_arm = len(units.scale), min(data.sample.arm_sizes)
    few = p <= min(_FEW_COLUMNS, smaller_arm / _ROWS_PER_COLUMN)
    kept = np.array([j for j in (units.intercept, *keep) if j is not None], np.intp)
    factors = absorb(data, kept)
    dense = kept if factors[0] is None else factors[0].beside(kept)
    require_room_to_keep(len(dense), len(data.order))
    scales = [ScaleModel.constant(len(arm.y)) for arm in arms]
    found = found if factors[0] is None else factors[0].beside(found)
    starts = [
        arm.across_clusters(np.arange(p) if few and arm.tuning.lam is None else found)
        for arm in arms
    ]
    models = list(map(partial(_select, kept), arms, factors, scales, starts))
    for to_come in reversed(range(_PASSES)):
        residuals = [model.studentised * model.scale.values for model in models]
        scales = fit_scale_models(everyone, arms, residuals, scales)
        if not any(len(scale.positions) for scale in scales):
            break
        starts = [model.span.positions for model in models]
        guesses = [_shares_left(model) if to_come else None for model in models]
        del models  # their bases may be as large as the design
        models = list(map(partial(_select, kept), arms, factors, scales, starts, guesses))
    return _share_columns(everyone, *models)


def _shares_left(model: OutcomeModel) -> Floats | None:
    """Of each column, if finding them under other weights would be costly."""
    (n, p), k = model.span.columns.shape, len(model.span.unabsorbed)
    return ratio(model.unexplained, model.norms) if k > _MANY and k * n * p > _COSTLY else None


def _select(
    kept: Indices,
    arm: Arm,
    factor: Absorbed | None,
    scale: ScaleModel,
    start: Indices,
    shares_left: Floats | None = None,
) -> OutcomeModel:
    """The shares that ``start`` left under other weights serve to draw up shortlists."""
    columns = arm.columns.weighted(1 / scale.values)
    norms = columns.squared_norms()
    span = Span.empty(arm, columns) if factor is None else Span.of_factor(arm, columns, factor)
    within = norms if span.absorbed is None else span.absorbed.unexplained(norms)
    span = span.extended(kept, insist=True).extended(start, limit=LARGEST_SHARE * len(arm.y))
    explained = Explained(within)
    if shares_left is not None:
        explained = Explained(norms * shares_left, skipped=len(span.unabsorbed))
    # A column that changes the scale moves every quantile but one.
    centre = select(arm, 1 / scale.values, span.extended(scale.positions), norms, explained)
    products = explained.products[:0] if explained.skipped else explained.products
    return OutcomeModel(arm, scale, centre, norms, within, products)


def _share_columns(
    everyone: Stratum, control: OutcomeModel, treated: OutcomeModel
) -> list[OutcomeModel]:
    models = [control.borrowing(treated.span.positions), treated.borrowing(control.span.positions)]
    for repeats in range(_JOINT_ROUNDS):
        centres = [model.centre for model in models]
        unexplained = models[0].unexplained + models[1].unexplained
        joint = select_jointly(everyone, centres, control.norms + treated.norms, unexplained)
        models = [model.borrowing(joint) for model in models]
        if len(joint) < (FALSE_JOINT_ENTRIES if repeats else 1):
            break
    return models
