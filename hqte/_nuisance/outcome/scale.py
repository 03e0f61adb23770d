"""Scale model: how the outcome's scale varies with the columns, in all arms if they agree."""

from dataclasses import dataclass, replace

import numpy as np

from hqte._nuisance.outcome.score_tests import significant, threshold
from hqte._nuisance.outcome.selection import CLIP, typical_size
from hqte._nuisance.outcome.span import Span
from hqte._nuisance.outcome.standard import Arm, RowSet
from hqte._util.arrays import NO_INDICES, Floats, Indices, solve_normal_equations
from hqte._util.progress import stage

# Noise columns let in, on average. A missed column only costs precision, so this is strict.
_FALSE_ENTRIES = 0.02
# How often arms with one scale model are given two. Stricter still: see `fit_outcome_models`.
_FALSE_SPLITS = 0.002
# A linear scale can reach zero; no row gets under this share of the mean one.
FLOOR = 0.25
# Rounds of selection and steps of reweighting; more of either change little.
_ROUNDS = 4
_STEPS = 6


@dataclass(frozen=True)
class ScaleModel:
    """Each row's scale relative to the mean one, and the columns that explain it."""

    values: Floats
    positions: Indices
    coef: Floats  # of a constant and those columns
    floor: float = 0.0
    shared: bool = False  # whether the other arms have the same model

    @classmethod
    def constant(cls, n: int, shared: bool = True) -> "ScaleModel":
        return cls(np.ones(n), NO_INDICES, np.ones(1), shared=shared)

    @property
    def n_floored(self) -> int:
        """The rows that share the lowest scale because the model would give them less."""
        return int(np.count_nonzero(self.values == self.floor))

    def at(self, columns: Floats) -> Floats:
        """The scale of rows with these (k, m) standardised values in the model's columns."""
        return np.maximum(self.coef[0] + self.coef[1:] @ columns, self.floor)

    def among(self, rows: slice) -> "ScaleModel":
        """The model of some rows, relative to their own mean."""
        mean = self.values[rows].mean()
        return replace(
            self, values=self.values[rows] / mean, coef=self.coef / mean, floor=self.floor / mean
        )


def fit_scale_models(
    everyone: RowSet, arms: tuple[Arm, ...], residuals: list[Floats], earlier: list[ScaleModel]
) -> list[ScaleModel]:
    """One model for all arms, unless their residuals differ; it builds on the ``earlier`` ones."""
    # A rounded outcome that happens to equal its fit is not known that closely.
    sizes = [np.hypot(r, arm.rounding / 2) for arm, r in zip(arms, residuals, strict=True)]
    sizes = [size / typical_size(size) for size in sizes]
    if not earlier[0].shared:
        return list(map(_select, arms, sizes, [scale.positions for scale in earlier]))
    common = _select(everyone, np.concatenate(sizes), earlier[0].positions)
    counts = np.array([len(size) for size in sizes])
    stops = np.cumsum(counts)
    scales = [common.among(slice(stop - n, stop)) for n, stop in zip(counts, stops, strict=True)]
    # Misfit that all arms share cancels when one arm's scores are set against the others'.
    scores = np.concatenate(list(map(_size_score, arms, sizes, [each.values for each in scales])))
    arm_of_row = np.repeat(np.arange(len(arms)), counts)
    tested = range(len(arms)) if len(arms) > 2 else [1]
    for d in tested:
        contrast = scores * ((arm_of_row == d) - counts[d] / stops[-1])
        level = _FALSE_SPLITS / len(tested)
        if len(_explaining(everyone, common.values, NO_INDICES, contrast, level)):
            return [_select(arm, size, NO_INDICES) for arm, size in zip(arms, sizes, strict=True)]
    return [replace(scale, shared=True) for scale in scales]


def _select(rows: RowSet, size: Floats, start: Indices) -> ScaleModel:
    scale = _fit(rows, size, start) if len(start) else ScaleModel.constant(len(size), False)
    for _ in range(_ROUNDS):
        stage("modelling the scale")
        score = _size_score(rows, size, scale.values)
        new = _explaining(rows, scale.values, scale.positions, score, _FALSE_ENTRIES)
        if not len(new):
            break
        scale = _fit(rows, size, np.concatenate([scale.positions, new]))
    return scale


def _size_score(rows: RowSet, size: Floats, scale: Floats) -> Floats:
    """How far each residual's size is from what ``scale`` gives it, clipped and centred."""
    relative = size / scale
    score = np.minimum(relative / typical_size(relative), CLIP)
    weights = rows.root**2
    return score - score @ weights / weights.sum()


def _explaining(
    rows: RowSet, scale: Floats, fitted: Indices, score: Floats, false_entries: float
) -> Indices:
    """The columns that explain ``score``, beyond a constant and the ``fitted`` ones."""
    columns = rows.columns.weighted(1 / scale)
    span = Span.of_constant(rows, columns).extended(fitted)
    bar = np.array([threshold(false_entries, columns.shape[1])])
    return significant(span, columns.squared_norms(), score[None], bar).positions


def _fit(rows: RowSet, size: Floats, positions: Indices) -> ScaleModel:
    """Regress clipped sizes on the columns, each row weighted by its own fitted scale."""
    block = np.concatenate([rows.root[None], rows.columns.take(positions)])
    scale = np.full(len(size), typical_size(size))
    for _ in range(_STEPS):
        weighted = block / scale
        response = rows.root * np.minimum(size / scale, CLIP)
        coef = solve_normal_equations(weighted @ weighted.T, weighted @ response)
        fitted = coef @ block / rows.root
        scale = np.maximum(fitted, floor := FLOOR * np.abs(fitted).sum() / len(fitted))
    return ScaleModel(scale, positions, coef, floor).among(slice(None))
