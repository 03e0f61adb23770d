"""Refit: each level's quantile regression on the selected columns, with smoothed rank scores.

A wide kernel makes the slopes precise, but would pull an outer quantile outward. So a second
step moves all rows' fits together, until a narrow kernel finds the right share below them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqte._matrix import Basis
from hqte._nuisance import kernels
from hqte._nuisance.dense.leftover import deconvolution
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.sparsity import Sparsity, estimate_sparsity
from hqte._solvers import fit_smooth_quantile, floored_inverses
from hqte._util.arrays import Floats, Mask
from hqte._util.parallel import runs

# No direction is given under this share of the mean density: a few rows cannot show less.
_LEAST_DENSITY = 0.2
# A row with more leverage than this has few peers, so its density takes a wider kernel,
_LOW_LEVERAGE = 0.02
# up to this many times as wide.
_LONGEST_STRETCH = 2.0
# Levels are fitted in batches of about this many rows in all, each of which takes about ten floats.
_ROWS_PER_BATCH = 2**21
# A fit holds four floats for each row and level. Up to this many of those, it is kept for
# further profiles.
_MOST_KEPT = 2**24


@dataclass(frozen=True)
class Jacobian:
    """How the scores respond to the fit, as the residuals show it without any scale model."""

    density: Floats  # (T, n): the wide kernel at each row's left-out residual
    noise: Floats  # (T,): the relative variance of those values
    solve: Callable[[Floats], Floats]  # its inverse times (T, s) coordinates in the span's basis
    along_shift: Floats  # (T,): the narrow kernel's mean along the second step


@dataclass(frozen=True)
class Refit:
    """An arm's fits at T levels. Each (T, n) array is in the weighted rows' geometry."""

    tau: Floats
    sparsity: Sparsity
    coef: Floats  # (T, p), in standard units
    fitted: Floats
    wide_score: Floats
    narrow_score: Floats
    shift: Floats  # (n,): the unit direction of the second step, or zero if the model has none
    variance_kept: Floats  # (T,): the least that smoothing saves leaves this share
    doubt: Floats  # (T,): the signed error of the deconvolution, as a multiple of ``shift``
    jacobian: Jacobian
    converged: Mask


class Refits:
    """An arm's fits at all levels, which are made a batch at a time to bound the memory."""

    def __init__(self, model: OutcomeModel, tau: Floats) -> None:
        self.model = model
        self.tau = tau
        self.sparsity = estimate_sparsity(model, tau)
        self._ones = model.arm.root - model.span.remainder(model.arm.root)
        self.shift = _unit(self._ones)
        rows = len(tau) * len(model.arm.y)
        self._batches = runs(len(tau), rows // _ROWS_PER_BATCH + 1)
        self._kept = list(map(self._fit, self._batches)) if rows <= _MOST_KEPT else []

    @cached_property
    def coef(self) -> Floats:
        """The (T, p) coefficients, in standard units."""
        return self.gather(lambda fit: [fit.coef])[0]

    def gather(self, function: Callable[[Refit], Sequence[Floats]]) -> Sequence[Floats]:
        """The arrays that ``function`` gives for each batch, joined along their levels."""
        joined: list[Floats] = []
        for some, fit in zip(
            self._batches, self._kept or map(self._fit, self._batches), strict=True
        ):
            parts = function(fit)
            if len(self._batches) == 1:
                return parts
            joined = joined or [np.empty((len(self.tau), *part.shape[1:])) for part in parts]
            for whole, part in zip(joined, parts, strict=True):
                whole[some] = part
        return joined

    def _fit(self, some: slice) -> Refit:
        return _refit(self.model, self.tau[some], self.sparsity.at(some), self._ones)


def floats_in_refits(rows: int) -> int:
    """The most that an arm's refits hold, if its rows times the levels are so many."""
    return 4 * rows * (rows <= _MOST_KEPT) + 6 * min(rows, _ROWS_PER_BATCH)


def _unit(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1.0)


def _refit(model: OutcomeModel, tau: Floats, sparsity: Sparsity, ones: Floats) -> Refit:
    """Fit each level on its own, so that none depends on which others were asked for.

    ``ones`` is the constant, as far as the selected columns span it.
    """
    arm = model.arm
    root = model.arm.root
    leverage = model.leverage
    shift = _unit(ones)
    # In a long tail, a kernel as wide as the whole slope would reach into the bulk.
    wide, narrow = np.outer(kernels.relative_widths(model.n_effective), sparsity.evenness)

    # The (T, n) arrays are what fills the memory, so each is reused once it has served.
    width = _widths(model, wide * sparsity.slope)
    residual = model.centre.residual * root - np.outer(sparsity.quantile, ones)
    residual, wide_score, converged = fit_smooth_quantile(
        model.span.basis, residual, tau, width, root, arm.maxiter
    )
    # A row pulls the fit toward itself. Without the row, its residual would be larger by this;
    # half of it gives residuals with the errors' own spread.
    pull = wide_score * np.outer(sparsity.value, leverage / (1 - leverage))
    density = _row_densities(model, tau, residual + pull, width, wide)
    residual += pull / 2
    fitted = np.add(arm.y * model.precision * root, pull / 2, out=pull)

    width = _widths(model, narrow * sparsity.slope)
    aim = kernels.blurred_level(tau, narrow)
    residual, narrow_score, has_level = fit_smooth_quantile(
        Basis(shift[None]), residual, aim, width, root, arm.maxiter
    )
    fitted -= residual
    narrowing, doubt = deconvolution(model, tau)
    fitted += np.outer(narrowing, ones)
    along_shift = kernels.triangular(residual, width) @ (root * shift**2)
    del residual, width
    return Refit(
        tau=tau,
        sparsity=sparsity,
        coef=model.coefficients(model.span.basis.coordinates(fitted)),
        fitted=fitted,
        wide_score=wide_score,
        narrow_score=narrow_score,
        shift=shift,
        variance_kept=kernels.variance_kept(tau, narrow),
        doubt=doubt * np.linalg.norm(ones),
        jacobian=_jacobian(model.span.basis, density, along_shift, sparsity),
        converged=converged & has_level,
    )


def _widths(model: OutcomeModel, wanted: Floats) -> Floats:
    """Each level's kernel in each row, which is no narrower than the outcome's rounding."""
    return np.maximum(wanted[:, None], model.arm.rounding * model.precision) * model.arm.root


def _row_densities(
    model: OutcomeModel, tau: Floats, left_out: Floats, width: Floats, relative: Floats
) -> Floats:
    stretch = np.clip(np.sqrt(model.leverage / _LOW_LEVERAGE), 1, _LONGEST_STRETCH)
    density = kernels.triangular(left_out, width)
    rows = (stretch > 1).nonzero()[0]
    tau = tau[:, None]
    relative = relative[:, None]
    density[:, rows] = (
        kernels.triangular(left_out[:, rows], width[:, rows] * stretch[rows])
        * kernels.blurred_density(tau, relative)
        / kernels.blurred_density(tau, relative * stretch[rows])
    )
    density *= model.arm.root
    return density


def _jacobian(basis: Basis, density: Floats, along_shift: Floats, sparsity: Sparsity) -> Jacobian:
    floor = _LEAST_DENSITY / sparsity.value
    noise = density.var(axis=1) / np.maximum(density.mean(axis=1), floor) ** 2
    solve = floored_inverses(basis, density, floor)
    return Jacobian(density, noise, solve, np.maximum(along_shift, floor))
