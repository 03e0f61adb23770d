"""The search for both arms' outcome models: selection and the scale model in turn."""

import numpy as np

from hqte._estimators.rank_score.arm import Arm, Rows
from hqte._estimators.rank_score.model import OutcomeModel
from hqte._estimators.rank_score.selection import FALSE_JOINT_ENTRIES, select, select_jointly
from hqte._estimators.rank_score.span import Span
from hqte._estimators.rank_score.spread import Spread, fit_spreads
from hqte._estimators.rank_score.units import Units
from hqte._typing import Indices

# So few columns, with this many rows for each in both arms, are cheaper to fit than to choose.
_FEW_COLUMNS, _ROWS_PER_COLUMN = 40, 8
# The first scale model comes from an unweighted fit; one repeat takes out most of that noise.
_PASSES = 2
# The joint selection ends when a repeat finds less than noise would, usually the first.
_JOINT_ROUNDS = 6


def fit_outcome_models(
    units: Units, everyone: Rows, arms: tuple[Arm, Arm], keep: tuple[int, ...], smaller_arm: int
) -> list[OutcomeModel]:
    """Alternate selection and the scale model, then give each arm the other's columns.

    Where quantiles are not quite linear, different columns or weights would aim the arms at
    different approximations, and the gap between those would pass for an effect.
    """
    p = len(units.scale)
    few = p <= min(_FEW_COLUMNS, smaller_arm / _ROWS_PER_COLUMN)
    kept = np.array([j for j in (units.intercept, *keep) if j is not None], np.intp)
    models = []
    for arm in arms:
        start = arm.across_clusters(np.arange(p)) if few and arm.tuning.lam is None else kept
        models.append(_select(arm, Spread.constant(len(arm.y)), kept, start, 0.0))
    for _ in range(_PASSES):
        residuals = [model.studentised * model.spread.scale for model in models]
        spreads = fit_spreads(everyone, arms, residuals, [model.spread for model in models])
        if not any(len(spread.positions) for spread in spreads):
            break
        models = [
            _select(model.arm, spread, kept, model.span.positions, model.search_cost)
            for model, spread in zip(models, spreads, strict=True)
        ]
    return _share_columns(everyone, *models)


def _select(
    arm: Arm, spread: Spread, kept: Indices, start: Indices, search_cost: float
) -> OutcomeModel:
    columns = arm.columns.weighted(1 / spread.scale)
    norms = columns.squared_norms()
    span = Span.empty(arm, columns).extended(kept, insist=True)
    # A column that changes the spread moves every quantile but one.
    span = span.extended(np.concatenate([start, spread.positions]))
    centre, cost = select(arm, 1 / spread.scale, span, norms)
    return OutcomeModel(arm, spread, centre, norms, search_cost + cost)


def _share_columns(
    everyone: Rows, control: OutcomeModel, treated: OutcomeModel
) -> list[OutcomeModel]:
    models = [control.borrowing(treated.span.positions), treated.borrowing(control.span.positions)]
    for repeats in range(_JOINT_ROUNDS):
        centres = [model.centre for model in models]
        unexplained = models[0].unexplained + models[1].unexplained
        joint, cost = select_jointly(everyone, centres, control.norms + treated.norms, unexplained)
        models = [model.borrowing(joint, cost) for model in models]
        if len(joint) < (FALSE_JOINT_ENTRIES if repeats else 1):
            break
    return models
