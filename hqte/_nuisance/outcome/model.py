"""An arm's fitted outcome model, and its passage between columns and their basis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hqte._nuisance.outcome.scale import ScaleModel
from hqte._nuisance.outcome.score_tests import threshold
from hqte._nuisance.outcome.selection import (
    FALSE_JOINT_ENTRIES,
    LARGEST_SHARE,
    Centre,
    clipped,
    polish_centre,
)
from hqte._nuisance.outcome.span import NOTHING_NEW, Span
from hqte._nuisance.outcome.standard import Arm
from hqte._solvers import Columns, Substituted
from hqte._util.arrays import Floats, Indices, sum_of_squares

# A row with all of a column to itself would otherwise get an infinite left-out residual.
HIGHEST_LEVERAGE = 0.9
# Columns on which the clusters' design effect is measured; its median has settled by then.
_PROBES = 64
# A solver squares this condition number, and must be left with ten digits.
_WORST_CONDITION = 1e3
# A column joins for the sake of balance only if this share of its variance is new in the arm:
# exact balance on a nearly collinear one would cost far more variance than it saves bias.
NEW_SHARE = 0.2


class Leftover(NamedTuple):
    """The share of an arm's residual variance that is dense signal, and its standard error."""

    share: float = 0.0
    error: float = 0.0

    def plus(self, other: "Leftover") -> "Leftover":
        return Leftover(self.share + other.share, float(np.hypot(self.error, other.error)))


@dataclass(frozen=True)
class OutcomeModel:
    """An arm's selected columns, its rows' scales, and its fit at the median."""

    arm: Arm
    scale: ScaleModel
    centre: Centre
    norms: Floats  # squared lengths of all the weighted columns
    inherited: Floats  # the first rows of ``products``, as far as they are known
    leftover: Leftover = Leftover()  # noqa: RUF009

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
        """(k, p): the basis times every column."""
        new = self.span.basis.vectors[len(self.inherited) :]
        if not len(new):
            return self.inherited
        return np.concatenate([self.inherited, self.span.columns.cross(new)])

    @cached_property
    def unexplained(self) -> Floats:
        """What the selected columns leave of each column's squared length."""
        return self.norms - sum_of_squares(self.products.T)

    @cached_property
    def steady_columns(self) -> Columns:
        """The columns to balance. If the selected ones are nearly collinear, as a year's powers
        are, the basis stands in for them, at the length of a standardised column."""
        span = self.span
        triangle = self.triangle / np.sqrt(self.norms[span.positions])
        if not len(triangle) or np.linalg.cond(triangle) <= _WORST_CONDITION:
            return span.columns
        vectors = span.basis.vectors * np.sqrt(len(self.arm.y))
        return Substituted.into(span.columns, span.positions, vectors)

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
        coef = np.zeros((len(coordinates), len(self.norms)))
        coef[:, self.span.positions] = np.linalg.solve(self.triangle, coordinates.T).T
        return coef

    def coordinates(self, rows: Floats) -> Floats:
        """Those of the shortest weights that match (m, s) ``rows`` in the selected columns."""
        return np.asarray(np.linalg.solve(self.triangle.T, rows.T).T, float)

    @cached_property
    def triangle(self) -> Floats:
        """The ``products`` with the columns that they come from."""
        return self.products[:, self.span.positions]

    @cached_property
    def plausible_slopes(self) -> Floats:
        """The root mean square of what each unselected column's coefficient may be.

        With b its own estimate and v the variance of that, it is the root of b^2 + v pi / 2.
        """
        score = self.span.remainder(clipped(self.centre.residual) * self.arm.root)
        is_open = self.unexplained > NOTHING_NEW * self.norms
        length = np.where(is_open, self.unexplained, np.inf)
        slopes = self.span.columns.cross(score) / length
        variance = np.mean((score * self.arm.root) ** 2) * self.design_effect / length
        return np.sqrt(slopes**2 + variance * np.pi / 2)

    @cached_property
    def centre_coordinates(self) -> Floats:
        """Those of the fit at the median: what each selected column adds to the earlier ones."""
        fitted = (self.arm.y * self.precision - self.centre.residual) * self.arm.root
        return self.span.basis.coordinates(fitted)

    @cached_property
    def centre_coefficients(self) -> Floats:
        """The (p,) coefficients of that fit."""
        return self.coefficients(self.centre_coordinates[None])[0]

    @property
    def strong(self) -> Indices:
        """The selected columns whose |t| is over twice what any column needs to be selected."""
        noise = np.sqrt(np.mean((clipped(self.centre.residual) * self.arm.root) ** 2))
        bar = 2 * threshold(FALSE_JOINT_ENTRIES, len(self.norms)) * np.sqrt(self.design_effect)
        return self.span.positions[np.abs(self.centre_coordinates) > bar * noise]

    def widened(self, positions: Indices, share: float = 0.0, span: Span | None = None) -> Span:
        """The span with as many of these columns as it can take, if ``share`` of each is new."""
        limit = LARGEST_SHARE * len(self.arm.y)
        span = self.span if span is None else span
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

    def enlarged(self, arm: Arm) -> "OutcomeModel":
        """This model for its own rows with further columns, all of which it then fits."""
        columns = arm.columns.weighted(self.precision)
        added = np.arange(len(self.norms), columns.shape[1])
        block = columns.take(added)
        span = replace(self.span, rows=arm, columns=columns)
        model = replace(
            self,
            arm=arm,
            centre=replace(self.centre, span=span),
            norms=np.append(self.norms, sum_of_squares(block)),
            inherited=np.hstack([self.products, span.basis.coordinates(block).T]),
        )
        return model.on(span.extended(added, insist=True))

    def _products_from_gram(self, span: Span) -> Floats:
        """Take the added columns' rows of the Gram matrix through the steps of Gram-Schmidt."""
        added = span.positions[len(self.span) :]
        on_old, on_new = np.split(span.basis.vectors @ span.columns.take(added).T, [len(self.span)])
        left = span.columns.gram[added] - on_old.T @ self.products
        return np.concatenate([self.products, np.linalg.inv(on_new.T) @ left])
