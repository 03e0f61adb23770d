"""Scale model: how the outcome's spread varies with the columns, in both arms if they agree."""

from dataclasses import dataclass

import numpy as np

from hqte._estimators.rank_score.arm import Arm, Rows
from hqte._estimators.rank_score.screening import significant, threshold
from hqte._estimators.rank_score.selection import typical_size
from hqte._estimators.rank_score.span import Span
from hqte._typing import Floats, Indices

_FALSE_ENTRIES = 0.02
_FLOOR = 0.25
_CLIP = 3.0
_CARRIERS = 10.0
_ROUNDS = 4
_STEPS = 6
_SPLIT = 0.01


@dataclass(frozen=True)
class Spread:
    """Each row's spread relative to the mean one, and the columns that explain it."""

    scale: Floats
    positions: Indices


def fit_spreads(everyone: Rows, arms: tuple[Arm, Arm], residuals: list[Floats]) -> list[Spread]:
    """One model for both arms, unless an arm's residuals contradict it."""
    sizes = [
        np.hypot(residual, arm.rounding / 2) for arm, residual in zip(arms, residuals, strict=True)
    ]
    sizes = [size / (typical_size(size) or 1) for size in sizes]
    common = _select(everyone, np.concatenate(sizes))
    shared = [
        Spread(scale / scale.mean(), common.positions)
        for scale in np.split(common.scale, [len(sizes[0])])
    ]
    contradicted = any(
        len(_next_columns(arm, size, Spread(spread.scale, np.empty(0, np.intp)), _SPLIT))
        for arm, size, spread in zip(arms, sizes, shared, strict=True)
    )
    if not contradicted:
        return shared
    return [_select(arm, size) for arm, size in zip(arms, sizes, strict=True)]


def _select(rows: Rows, size: Floats) -> Spread:
    spread = Spread(np.ones(len(size)), np.empty(0, np.intp))
    for _ in range(_ROUNDS):
        new = _next_columns(rows, size, spread, _FALSE_ENTRIES)
        if not len(new):
            break
        spread = _fit(rows, size, np.concatenate([spread.positions, new]))
    return spread


def _next_columns(rows: Rows, size: Floats, spread: Spread, false_entries: float) -> Indices:
    columns = rows.columns.weighted(1 / spread.scale)
    constant = columns.row_weight / np.linalg.norm(columns.row_weight)
    if not len(spread.positions):
        constant = rows.root / np.linalg.norm(rows.root)
    span = Span(columns, np.empty(0, np.intp), constant[None]).extended(spread.positions)
    relative = size / spread.scale
    score = np.minimum(relative, _CLIP * typical_size(relative))
    score -= np.average(score, weights=rows.root**2)
    bar = np.array([threshold(false_entries, columns.shape[1])])
    return significant(rows, span, columns.squared_norms(), score[None], bar, _CARRIERS)[0]


def _fit(rows: Rows, size: Floats, positions: Indices) -> Spread:
    """Regress clipped sizes on the columns, each row weighted by its own fitted spread."""
    block = np.concatenate([rows.root[None], rows.columns.take(positions)])
    scale = np.full(len(size), typical_size(size))
    for _ in range(_STEPS):
        weighted = block / scale
        response = rows.root * np.minimum(size / scale, _CLIP)
        coef = np.linalg.lstsq(weighted @ weighted.T, weighted @ response, rcond=None)[0]
        fitted = coef @ block / rows.root
        scale = np.maximum(fitted, _FLOOR * np.average(np.abs(fitted), weights=rows.root**2))
    return Spread(scale / scale.mean(), positions)
