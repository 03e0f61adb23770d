"""Refit: each level's quantile regression on the selected columns, with smoothed rank scores.

A wide kernel makes the slopes precise, but would pull an outer quantile outward. So a second
step moves all rows' fits together, until a narrow kernel finds the right share below them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hqte._estimators.outcome.model import OutcomeModel
from hqte._estimators.rank_score import kernels
from hqte._estimators.rank_score.sparsity import Sparsity, estimate_sparsity
from hqte._solvers import curvatures, fit_smooth_quantile
from hqte._typing import Floats, Mask

# No direction is given under this share of the mean density: a few rows cannot show less.
_LEAST_DENSITY = 0.2
# A row with more leverage than this has few peers, so its density takes a wider kernel,
_LOW_LEVERAGE = 0.02
# up to this many times as wide.
_LONGEST_STRETCH = 2.0


@dataclass(frozen=True)
class Jacobian:
    """How the scores respond to the fit, as the residuals show it without any scale model."""

    density: Floats  # (T, n): the wide kernel at each row's left-out residual
    noise: Floats  # (T,): the relative variance of those values
    inverse: Floats  # (T, s, s), in the span's basis
    along_shift: Floats  # (T,): the narrow kernel's mean along the second step


@dataclass(frozen=True)
class Refit:
    """An arm's fits at T levels. Each (T, n) array is in the weighted rows' geometry."""

    sparsity: Sparsity
    fitted: Floats
    wide_score: Floats
    narrow_score: Floats
    shift: Floats  # (n,): the unit direction of the second step, or zero if the model has none
    variance_kept: Floats  # (T,): the least that smoothing saves leaves this share
    jacobian: Jacobian
    converged: Mask


def refit(model: OutcomeModel, tau: Floats) -> Refit:
    """Fit each level on its own, so that none depends on which others were asked for."""
    arm, root, leverage = model.arm, model.arm.root, model.leverage
    sparsity = estimate_sparsity(model, tau)
    # In a long tail, a kernel as wide as the whole slope would reach into the bulk.
    relative = np.outer(kernels.relative_widths(model.n_effective), sparsity.evenness)
    rounding = arm.rounding * model.precision
    wide, narrow = (np.maximum(w[:, None], rounding) * root for w in relative * sparsity.slope)
    ones = root - model.span.remainder(root)
    shift = ones / (np.linalg.norm(ones) or 1.0)

    start = model.centre.residual * root - np.outer(sparsity.quantile, ones)
    slopes = fit_smooth_quantile(model.span.basis, start, tau, wide, root, arm.maxiter)
    # A row pulls the fit toward itself. Without the row, its residual would be larger by this;
    # half of it gives residuals with the errors' own spread.
    pull = slopes.score * np.outer(sparsity.value, leverage / (1 - leverage))
    studentised = slopes.residual + pull / 2
    aim = kernels.blurred_level(tau, relative[1])
    level = fit_smooth_quantile(shift[None], studentised, aim, narrow, root, arm.maxiter)

    density = _row_densities(model, tau, slopes.residual + pull, wide, relative[0])
    along_shift = kernels.triangular(level.residual, narrow) @ (root * shift**2)
    return Refit(
        sparsity=sparsity,
        fitted=arm.y * model.precision * root + pull / 2 - level.residual,
        wide_score=slopes.score,
        narrow_score=level.score,
        shift=shift,
        variance_kept=kernels.variance_kept(tau, relative[1]),
        jacobian=_jacobian(model.span.basis, density, along_shift, sparsity),
        converged=slopes.converged & level.converged,
    )


def _row_densities(
    model: OutcomeModel, tau: Floats, left_out: Floats, width: Floats, relative: Floats
) -> Floats:
    stretch = np.clip(np.sqrt(model.leverage / _LOW_LEVERAGE), 1, _LONGEST_STRETCH)
    density = kernels.triangular(left_out, width)
    rows, tau, relative = (stretch > 1).nonzero()[0], tau[:, None], relative[:, None]
    density[:, rows] = (
        kernels.triangular(left_out[:, rows], width[:, rows] * stretch[rows])
        * kernels.blurred_density(tau, relative)
        / kernels.blurred_density(tau, relative * stretch[rows])
    )
    density *= model.arm.root
    return density


def _jacobian(basis: Floats, density: Floats, along_shift: Floats, sparsity: Sparsity) -> Jacobian:
    floor = _LEAST_DENSITY / sparsity.value
    inverse = np.array(list(map(_floored_inverse, curvatures(basis, density), floor)))
    noise = density.var(axis=1) / np.maximum(density.mean(axis=1), floor) ** 2
    return Jacobian(density, noise, inverse, np.maximum(along_shift, floor))


def _floored_inverse(lower: Floats, floor: float) -> Floats:
    """The inverse of a symmetric matrix, with its eigenvalues raised to ``floor``."""
    if len(lower) and not dpotrf(lower - floor * np.eye(len(lower)), lower=True)[1]:
        root = dtrtri(dpotrf(lower, lower=True)[0], lower=True)[0]  # none is below it
        return root.T @ root
    values, vectors = np.linalg.eigh(lower, "L")
    return vectors / np.maximum(values, floor) @ vectors.T
