"""The part of the recipe that depends on neither the levels nor the profile."""

from dataclasses import dataclass

import numpy as np

from hqte._estimators.rank_score.arm import Arm, Rows, Units
from hqte._estimators.rank_score.selection import Centre, fit_centre, select
from hqte._estimators.rank_score.span import Span
from hqte._estimators.rank_score.spread import fit_spreads
from hqte._typing import Floats, Indices

_ROWS_PER_COLUMN = 8
_FEW_COLUMNS = 40
_BORROWED_SHARE = 0.15
_PASSES = 2


@dataclass(frozen=True)
class OutcomeModel:
    """An arm's selected columns and row precisions."""

    arm: Arm
    precision: Floats  # one over the row's relative spread
    centre: Centre
    norms: Floats  # squared lengths of all weighted columns
    statistics: Floats


def fit_outcome_models(
    units: Units, everyone: Rows, arms: tuple[Arm, Arm], keep: tuple[int, ...]
) -> list[OutcomeModel]:
    p = len(units.scale)
    always = np.array([j for j in (units.intercept, *keep) if j is not None], np.intp)
    few = p <= min(_FEW_COLUMNS, min(len(arm.y) for arm in arms) / _ROWS_PER_COLUMN)
    chosen = [
        _in_order(always, np.arange(p)) if few and arm.tuning.lam is None else always
        for arm in arms
    ]
    models = [_select(arm, np.ones(len(arm.y)), own) for arm, own in zip(arms, chosen)]
    for _ in range(_PASSES):
        residuals = [_out_of_sample(model) for model in models]
        spreads = fit_spreads(everyone, arms, residuals)
        if not any(len(spread.positions) for spread in spreads):
            break
        models = [
            _select(m.arm, 1 / s.scale, _in_order(m.centre.span.positions, s.positions), m.statistics)
            for m, s in zip(models, spreads)
        ]
    return [_borrow(model, other) for model, other in zip(models, models[::-1], strict=True)]


def _in_order(*groups: Indices) -> Indices:
    return np.array(list(dict.fromkeys(np.concatenate(groups))), np.intp)


def _out_of_sample(model: OutcomeModel) -> Floats:
    leverage = (model.centre.span.basis**2).sum(axis=0)
    return model.centre.residual / model.precision / np.sqrt(np.maximum(1 - leverage, 0.1))


def _select(arm: Arm, precision: Floats, start: Indices, seen: Floats = np.empty(0)) -> OutcomeModel:
    columns = arm.columns.weighted(precision)
    norms = columns.squared_norms()
    centre, t = select(arm, precision, Span.empty(columns).extended(start), norms)
    return OutcomeModel(arm, precision, centre, norms, np.concatenate([seen, t]))


def _borrow(model: OutcomeModel, other: OutcomeModel) -> OutcomeModel:
    own = model.centre.span
    span = own.extended(other.centre.span.positions, limit=_BORROWED_SHARE * len(model.arm.y))
    if len(span) == len(own):
        return model
    centre = fit_centre(model.arm, model.precision, span)
    return OutcomeModel(model.arm, model.precision, centre, model.norms, model.statistics)
