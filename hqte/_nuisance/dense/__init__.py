"""Dense signal: what many columns say together, though none is strong enough to be selected.

A block X of such columns is summed up in a few indices, which the outcome's models then fit like
any column. One removes the block's confounding, and the others predict the outcome from it.
M projects off the selected columns, v = M D is the treatment's residual, and r the outcome's.
"""

import numpy as np

from hqte._nuisance.dense.block import FEWEST_ROWS, Block, DenseSignal
from hqte._nuisance.dense.outcome import Prediction, moderators, outcome_indices
from hqte._nuisance.dense.treatment import (
    DeterminedError,
    response_index,
    treatment_indices,
    with_slope_indices,
)
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.outcome.selection import CLIP, clipped
from hqte._util.arrays import Floats, without
from hqte.exceptions import EstimationError

_WHOLE_GROUPS = (
    "The covariates together all but determine the treatment, as a factor does if whole "
    "groups were treated, so no effect can be told from theirs. Leave that factor out of "
    "the formula, and pass it as cov_kwds={'groups': ...} with cov_type='cluster'."
)


def dense_signal(
    block: Block,
    models: list[OutcomeModel],
    name: str,
    all_rows: Block | None,
    *,
    in_full: bool = False,
    predicts: bool = True,
    clip: float = CLIP,
) -> DenseSignal:
    """The block's indices. ``in_full`` corrects however weak the evidence of confounding is.

    If outcomes are missing, ``all_rows`` is the same block with response in the arm's place.
    """
    data = block.data
    sample = block.data.sample
    if sum(sample.arm_sizes) < 2 * FEWEST_ROWS:
        return DenseSignal()
    residual = np.concatenate([clipped(m.centre.residual, clip) * m.scale.values for m in models])
    residual *= block.root
    label = sample.arm if sample.instrument is None else sample.instrument
    values = [1] if label.max() == 1 else range(sample.n_arms)
    indicators = np.array([label[data.order] == d for d in values])
    treatments = block.fitted.project_out(indicators * block.root)
    of_outcome = block.by_fold(without(residual, treatments))

    signal = DenseSignal()
    is_random = sample.assignment is not None and sample.responded.all()
    if not is_random:
        try:
            signal = treatment_indices(block, treatments, of_outcome, in_full, name)
        except DeterminedError as error:
            # With clusters, or with columns enough to fit anything, it is left to selection.
            if sample.clusters is None and 2 * error.worth <= len(block.root):
                raise EstimationError(_WHOLE_GROUPS) from None
    if all_rows is not None:
        signal = block.joined(signal, response_index(block, all_rows, residual, in_full, name))
    if not predicts or min(sample.arm_sizes) < FEWEST_ROWS:
        return signal
    if not is_random:
        signal = with_slope_indices(block, indicators, treatments, signal, of_outcome, name)
    used = _used(block, treatments, signal)
    found = Prediction.of(block, residual, used)
    if found is None:
        return signal
    signal += outcome_indices(block, found, name)
    return signal + moderators(block, residual, np.vstack([used, found.values.sum(axis=0)]))


def _used(block: Block, v: Floats, signal: DenseSignal) -> Floats:
    """What the treatment's indices fit, and the outcome's must not fit again."""
    scale = block.data.units.scale
    lines = [block.combine(index.coef * scale) for index in signal.indices]
    return np.array([*v, *lines, *block.data.everyone.columns.take(signal.slopes)])
