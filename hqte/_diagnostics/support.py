"""Whether an arm has the rows to support a profile."""

import numpy as np

from hqte._data.sample import Sample
from hqte._findings.findings import FEWEST_IN_TAIL, Finding, thin_tail
from hqte._nuisance.balance import Weights
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.standard import Units, carried_by
from hqte._util.arrays import Floats, Indices

# In units of the weights' length. It is half the standard error of two such arms' difference,
# a bias that costs a 95% interval three points of coverage.
SIZEABLE_BIAS = 0.9
# With fewer rows than this expected on the short side of the quantile, no estimate is normal.
_FEWEST_BEYOND = 1.5
# Weights that match less than this share of a contrast leave it at about zero, whatever the data.
_HARDLY_MATCHED = 0.1
# This many support any level from 0.05 to 0.95; beyond those the level is at fault.
_MANY_ROWS = 30


def support_findings(
    sample: Sample, arm: int, units: Units, model: OutcomeModel, weights: Weights, tau: Floats
) -> list[Finding]:
    """Name the columns that stay out of balance, or that leave the estimate to a few rows."""
    names = sample.column_names
    u = weights.balance.weights * model.arm.root
    # Suppose that a column moves the outcome by one standard deviation over its range, or, if the
    # arm can rule that out, that its coefficient is one standard error.
    bias = weights.unmet / np.maximum(units.span, np.sqrt(np.abs(model.unexplained)))
    unbalanced = (bias > SIZEABLE_BIAS * np.linalg.norm(u)).nonzero()[0]
    if len(unbalanced):
        columns = [names[j] for j in unbalanced[np.argsort(-bias[unbalanced])]]
        return [Finding.in_arm(sample, arm, "unbalanced", columns=columns)]
    rows = float(carried_by(u))
    short_side = np.minimum(tau, 1 - tau)
    # If even equal weights leave too few rows, the shared check on tails has said so.
    thin = (rows * short_side < _FEWEST_BEYOND) & (len(u) * short_side >= FEWEST_IN_TAIL)
    if rows > _MANY_ROWS:
        beyond = zip(tau[thin], rows * short_side[thin], strict=True)
        return [thin_tail(sample.arm_names[arm], level, count, arm) for level, count in beyond]
    if thin.any():
        columns = [names[j] for j in _concentrating(model, weights, units.intercept)]
        cause = columns or ["the weights of the rows"]
        return [Finding.in_arm(sample, arm, "few rows", tau[thin], rows=rows, columns=cause)]
    return []


def unmatched_contrast(
    sample: Sample, arm: int, units: Units, z: Floats, weights: Weights
) -> Finding | None:
    """The reason why an arm says nothing of the contrast ``z``, in standard units, if so."""
    missed = (weights.balance.gap + weights.forgone) @ z
    if units.level(z) or missed <= (1 - _HARDLY_MATCHED) * (z @ z):
        return None
    columns = np.flatnonzero(np.abs(z) >= np.abs(z).max() / 2)
    code = "rare contrast" if units.rare[columns].all() else "collinear contrast"
    return Finding.in_arm(sample, arm, code, columns=[sample.column_names[j] for j in columns])


def _concentrating(model: OutcomeModel, weights: Weights, intercept: int | None) -> Indices:
    """The columns that contribute most to the heaviest row's weight."""
    span = model.span
    u = weights.balance.weights
    dual = weights.balance.dual.copy()
    heaviest = np.abs(u * model.arm.root).argmax()
    dual[span.positions] = 0.0
    bound = dual.nonzero()[0]
    inside = span.basis.coordinates(u - dual[bound] @ span.columns.take(bound))
    dual += model.coefficients(inside[None])[0]
    parts = dual * span.columns.subset(slice(heaviest, heaviest + 1)).cross(np.ones(1))
    if model.steady_columns is not span.columns:  # their parts would be huge, and cancel
        parts[span.positions] = inside * span.basis.vectors[:, heaviest]
    used = np.setdiff1d(dual.nonzero()[0], [intercept] if intercept is not None else [])
    part = np.abs(parts[used])
    order = np.argsort(-part)
    return used[order[part[order] >= part.max(initial=0.0) / 2]]
