"""Refit: each level's quantile regression on the selected columns, with smoothed rank scores.

A wide kernel makes the slopes precise, but would pull an outer quantile outward. So a second
step moves all rows' fits together, until a narrow kernel finds the right share below them.
"""

from dataclasses import dataclass

import numpy as np

from hqte._estimators.rank_score.model import OutcomeModel
from hqte._estimators.rank_score.sparsity import REFERENCE_ROWS, Sparsity, estimate_sparsity
from hqte._solvers import fit_smooth_quantile
from hqte._typing import Floats, Mask

# Half-widths of the triangular kernels, in local standard deviations. The wide one saves a
# fifth of the variance; the narrow one moves a normal quartile by 0.01 of them.
_WIDE, _NARROW = 0.8, 0.4
# No direction is given under this share of the mean density: a few rows cannot show less.
_LEAST_DENSITY = 0.2


@dataclass(frozen=True)
class Refit:
    """An arm's fits at T levels. Each (T, n) array is in the weighted rows' geometry."""

    sparsity: Sparsity
    fitted: Floats
    wide_score: Floats
    narrow_score: Floats
    shift: Floats  # (n,): the unit direction of the second step, or zero if the model has none
    # The next three describe how the scores respond to the fit, for the sandwich variance.
    density: Floats  # (T, n): the wide kernel at each row's left-out residual
    inverse_jacobian: Floats  # (T, s, s), in the span's basis
    shift_density: Floats  # (T,): the narrow kernel's mean along ``shift``
    converged: Mask


def refit(model: OutcomeModel, tau: Floats) -> Refit:
    """Fit each level on its own, so that none depends on which others were asked for."""
    arm, basis, root = model.arm, model.span.basis, model.arm.root
    rounding = arm.rounding * model.precision
    sparsity = estimate_sparsity(
        model.studentised, rounding, root**2, tau, model.n_effective, arm.tuning.bandwidth
    )
    scale = sparsity.slope[:, None] * (model.n_effective / REFERENCE_ROWS) ** (-1 / 3)
    wide = np.maximum(_WIDE * scale, rounding) * root
    narrow = np.maximum(_NARROW * scale, rounding) * root
    ones = root - model.span.remainder(root)
    shift = ones / (np.linalg.norm(ones) or 1.0)

    start = model.centre.residual * root
    slopes = [
        fit_smooth_quantile(basis, start - quantile * ones, level, width, root, arm.maxiter)
        for level, quantile, width in zip(tau, sparsity.quantile, wide, strict=True)
    ]
    residual = np.array([fit.residual for fit in slopes])
    wide_score = np.array([fit.score for fit in slopes])
    # A row pulls the fit toward itself. Without the row, its residual would be larger by this;
    # half of it gives residuals with the errors' own spread.
    pull = wide_score * sparsity.value[:, None] * (model.leverage / (1 - model.leverage))
    studentised = residual + pull / 2
    levels = [
        fit_smooth_quantile(shift[None], start, level, width, root, arm.maxiter)
        for level, start, width in zip(tau, studentised, narrow, strict=True)
    ]
    shifted = np.array([fit.residual for fit in levels])

    density = _kernel(residual + pull, wide) * root
    floor = _LEAST_DENSITY / sparsity.value
    values, vectors = np.linalg.eigh([(basis * row) @ basis.T for row in density])
    inverse = vectors / np.maximum(values, floor[:, None])[:, None, :] @ vectors.swapaxes(1, 2)
    return Refit(
        sparsity=sparsity,
        fitted=arm.y * model.precision * root - residual + (studentised - shifted),
        wide_score=wide_score,
        narrow_score=np.array([fit.score for fit in levels]),
        shift=shift,
        density=density,
        inverse_jacobian=inverse,
        shift_density=np.maximum(_kernel(shifted, narrow) @ (root * shift**2), floor),
        converged=np.array([a.converged and b.converged for a, b in zip(slopes, levels, strict=True)]),
    )


def _kernel(residual: Floats, width: Floats) -> Floats:
    return np.maximum(width - np.abs(residual), 0.0) / width**2
