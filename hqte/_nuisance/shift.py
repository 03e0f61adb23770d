"""A population that differs from the whole study a little in each of many unselected columns.

Balance tolerates each of those gaps, but their sum biases an arm whose outcome follows them.
"""

from typing import NamedTuple

import numpy as np

from hqte._data.target import Population
from hqte._nuisance.dense.block import FEWEST_ROWS, Block
from hqte._nuisance.outcome.model import NEW_SHARE, OutcomeModel
from hqte._nuisance.outcome.selection import clipped
from hqte._nuisance.outcome.span import NOTHING_NEW, Span
from hqte._nuisance.pilot import OutcomeFit
from hqte._util.arrays import Floats, Mask


class Shift(NamedTuple):
    """An index X b, and the share kappa of the gap in it that weights are to close."""

    coef: Floats  # (p,), in standard units
    lines: list[Floats]  # what each arm's fitted columns leave of X b
    kappa: float


def find_shift(
    outcome: OutcomeFit, models: list[OutcomeModel], populations: tuple[Population, ...]
) -> Shift | None:
    """kappa = 1 - K / sum_d t_d^2, for the t statistics of the K arms' slopes on the index.

    That is James and Stein's factor. None if it is not positive, or the rows are few or all.
    """
    are_all = all(rows.rows is None and not rows.sample.is_outside for rows in populations)
    if are_all or min(map(len, populations)) < FEWEST_ROWS:
        return None
    is_open = np.all([model.unexplained > NEW_SHARE * model.norms for model in models], axis=0)
    is_open &= ~outcome.data.units.rare
    if not is_open.any():
        return None
    coef = _index(outcome, populations, is_open)
    lines = []
    evidence = 0.0
    for model in models:
        index = model.span.columns.combine(coef)
        lines.append(line := model.span.remainder(index))
        # Little is new for the treated, say: the treatment's index has weighed their gaps already.
        if line @ line <= NEW_SHARE * (index @ index) + NOTHING_NEW:
            return None
        pulls = line * clipped(model.studentised) * model.arm.root
        variance = pulls @ pulls * model.arm.design_effects(pulls[None]).item()
        evidence += pulls.sum() ** 2 / (variance or np.inf)
    return Shift(coef, lines, 1 - len(models) / evidence) if evidence > len(models) else None


def _index(outcome: OutcomeFit, populations: tuple[Population, ...], chosen: Mask) -> Floats:
    """b = n (X'X + p^2 / n)^-1 g, for the gaps g between the population's means and the study's.

    A subgroup's weights also lean toward its own rows, so for it b = g serves, at far less cost.
    """
    data = outcome.data
    study = Population.of(data.sample)
    mean = study.cross(study.shares)
    sums = [outcome.cross(rows, rows.shares) - rows.sign * mean for rows in populations]
    gaps = np.sum(sums, axis=0) / data.units.scale * chosen
    if not any(rows.sample.is_outside for rows in populations):
        return gaps
    columns = data.everyone.columns
    block = Block(data, columns, chosen, Span.of_constant(data.everyone, columns).basis, None)
    n = len(data.order)
    return n * block.ridge(gaps[None], chosen.sum() ** 2 / n)[0]
