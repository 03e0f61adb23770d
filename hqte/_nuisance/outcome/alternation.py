"""Each arm's outcome model, from selection and the scale model in turn."""

from functools import partial

import numpy as np

from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.scale import ScaleModel, fit_scale_models
from hqte._nuisance.outcome.score_tests import Explained
from hqte._nuisance.outcome.selection import (
    FALSE_JOINT_ENTRIES,
    LARGEST_SHARE,
    select,
    select_jointly,
)
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.outcome.standard import Arm, RowSet, Standardised, are_few
from hqte._util.arrays import NO_INDICES, Floats, Indices, ratio, require_memory

# The first scale model comes from an unweighted fit; one repeat takes out most of that noise.
_PASSES = 2
# The joint selection ends when a repeat finds less than noise would, usually the first.
_JOINT_ROUNDS = 6
# The products of more than so many selected columns with all take longer than the rest of a pass,
# and from so many multiplications on they take a tenth of a second.
_MANY = 64
_COSTLY = 2 * 10**9
# At its peak a fit holds its kept columns up to this many times over.
_COPIES = 5


def fit_outcome_models(
    data: Standardised, keep: Indices, found: Indices = NO_INDICES
) -> list[OutcomeModel]:
    """Alternate selection and the scale model, then give each arm the others' columns.

    Selection starts from the columns that were ``found`` elsewhere.
    Where quantiles are not quite linear, different columns or weights would aim the arms at
    different approximations, and the gap between those would pass for an effect.
    """
    units = data.units
    everyone = data.everyone
    arms = data.arms
    p = len(units.scale)
    few = are_few(data.sample)
    kept = np.array([j for j in (units.intercept, *keep) if j is not None], np.intp)
    require_memory(
        8 * _COPIES * len(kept) * len(data.order),
        f"A fit that keeps {len(kept):,} columns of {len(data.order):,} rows",
        "Name fewer in keep, and let selection find the others that matter.",
    )
    scales = [ScaleModel.constant(len(arm.y)) for arm in arms]
    starts = [
        arm.across_clusters(np.arange(p) if few and arm.tuning.lam is None else found)
        for arm in arms
    ]
    models = list(map(partial(_select, kept), arms, scales, starts))
    for to_come in reversed(range(_PASSES)):
        residuals = [model.studentised * model.scale.values for model in models]
        scales = fit_scale_models(everyone, arms, residuals, scales)
        if not any(len(scale.positions) for scale in scales):
            break
        starts = [model.span.positions for model in models]
        guesses = [_shares_left(model) if to_come else None for model in models]
        del models  # their bases may be as large as the design
        models = list(map(partial(_select, kept), arms, scales, starts, guesses))
    return _share_columns(everyone, models)


def _shares_left(model: OutcomeModel) -> Floats | None:
    """Of each column, if finding them under other weights would be costly."""
    n, p = model.span.columns.shape
    k = len(model.span.positions)
    return ratio(model.unexplained, model.norms) if k > _MANY and k * n * p > _COSTLY else None


def _select(
    kept: Indices,
    arm: Arm,
    scale: ScaleModel,
    start: Indices,
    shares_left: Floats | None = None,
) -> OutcomeModel:
    """The shares that ``start`` left under other weights serve to draw up shortlists."""
    columns = arm.columns.weighted(1 / scale.values)
    norms = columns.squared_norms()
    span = Span.empty(arm, columns).extended(kept, insist=True)
    span = span.extended(start, limit=LARGEST_SHARE * len(arm.y))
    explained = Explained(norms)
    if shares_left is not None:
        explained = Explained(norms * shares_left, skipped=len(span.positions))
    # A column that changes the scale moves every quantile but one.
    centre = select(arm, 1 / scale.values, span.extended(scale.positions), norms, explained)
    products = explained.products[:0] if explained.skipped else explained.products
    return OutcomeModel(arm, scale, centre, norms, products)


def _share_columns(everyone: RowSet, models: list[OutcomeModel]) -> list[OutcomeModel]:
    found = np.concatenate([model.span.positions for model in models])
    models = [model.borrowing(found) for model in models]
    norms = np.sum([model.norms for model in models], axis=0)
    for repeats in range(_JOINT_ROUNDS):
        centres = [model.centre for model in models]
        unexplained = np.sum([model.unexplained for model in models], axis=0)
        joint = select_jointly(everyone, centres, norms, unexplained)
        models = [model.borrowing(joint) for model in models]
        if len(joint) < (FALSE_JOINT_ENTRIES if repeats else 1):
            break
    return models
