"""Dense signal that no index has caught: how much of it there is, and its removal from quantiles.

It widens an arm's residuals. Where the treatment changes the signal, that would pass for an effect.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hqte._nuisance.dense.block import Block
from hqte._nuisance.dense.outcome import Prediction
from hqte._nuisance.outcome.model import Leftover, OutcomeModel
from hqte._nuisance.outcome.selection import clipped
from hqte._nuisance.sparsity import weighted_quantiles
from hqte._util.arrays import Floats, ratio, without

# At most this share of the residuals' variance is taken for signal. Under the least, the move of
# a quantile is found for that share, and scaled.
_MOST_SIGNAL = 0.75
_LEAST_SIGNAL = 1e-6
# Of the gap between the arms' residual variances, this share is signal: a priori none in half of
# all studies, all in a quarter, and any in the rest.
_SHARES = np.clip(np.linspace(-2, 2, 81), 0, 1)
# The residuals' distribution is smoothed from its quantiles at these levels, in so many steps.
_LEVELS = (np.arange(256) + 0.5) / 256
_NEWTON_STEPS = 5


class Noise(NamedTuple):
    """The variance of an arm's errors without any signal, and the error of what it takes off."""

    variance: float
    error: float


def with_leftovers(
    block: Block, models: list[OutcomeModel], n_added: int, clip: float
) -> list[OutcomeModel]:
    """The models, whose last columns are the block's indices, with the signal that they leave.

    The noise is measured with all of the block's signal put back, also that of weak columns: one is
    selected for its chance likeness to others, whose signal it then hides. So is each arm's mean
    signal, without which the arms would vary too little in just the direction that confounds.
    """
    block = block.with_weak()
    width = len(models[0].norms)
    back = np.r_[np.flatnonzero(block.chosen), width - n_added : width]
    variances = []
    residuals = []
    for model in models:
        left = clipped(model.centre.residual, clip) * model.scale.values * model.arm.root
        coef = np.zeros(width)
        coef[back] = model.centre_coefficients[back]
        variances.append(left @ left / (len(left) - len(model.span)))
        residuals.append(left + model.arm.columns.combine(coef))
    residual = np.concatenate(residuals)
    found = Prediction.of(block, residual, np.empty((0, len(residual))))
    if found is None:
        return models
    total = found.values.sum(axis=0)
    noises = []
    for part, own, model in zip(block.data.parts, found.values, models, strict=True):
        df = len(own[part]) - len(np.setdiff1d(model.span.positions, back))
        noises.append(
            measure_noise(residual[part], own[part], (total - own)[part], block.apart, df)
        )
    pairs = zip(models, leftovers(np.array(variances), noises), strict=True)
    return [replace(model, leftover=model.leftover.plus(own)) for model, own in pairs]


def measure_noise(residual: Floats, own: Floats, others: Floats, apart: float, df: int) -> Noise:
    """sigma^2 = [V_1 - (1 - a) theta V_0] / (1 + a theta)

    theta is the residuals' slope on their ``own`` out-of-fold index, beside that of the ``others``.
    V_0 and V_1 are their variances before and after both are fitted. Columns that lie
    ``apart`` (a = 1), as a factor's dummies do, add no noise to one another's coefficients.
    """
    before = float(residual @ residual) / df
    residual, own = (without(each, others[None]) for each in (residual, own))
    length = own @ own or np.inf
    theta = float(residual @ own / length)
    after = float(residual @ (residual - theta * own)) / df
    scale = ((1 - apart) * before + apart * after) / (1 + apart * max(theta, 0))
    # Each pair of rows is in the slope twice.
    return Noise(after - theta * scale, float(np.sqrt(2 * after / length)) * scale)


def leftovers(variances: Floats, noises: list[Noise]) -> tuple[Leftover, ...]:
    """L_d = L + f (V_d - min V), for residual variances V_d that hold the signals L_d.

    The common L is shrunk by t^2 / (1 + t^2) for its t statistic, and f is its posterior mean.
    """
    noise, errors = np.transpose(noises)
    signals = variances - noise
    gaps = variances - variances.min()
    precisions = ratio(np.ones(len(errors)), errors**2)
    if not precisions.all():
        return (Leftover(),) * len(noises)
    commons = np.average(signals - np.outer(_SHARES, gaps), axis=1, weights=precisions)
    misfit = (signals - commons.clip(0)[:, None] - np.outer(_SHARES, gaps)) ** 2 @ precisions
    posterior = special.softmax(-misfit / 2)
    share = posterior @ _SHARES
    common = max(posterior @ commons, 0.0)
    common_variance = 1 / precisions.sum()
    kept = common**2 / (common**2 + common_variance)
    signals = kept * common + share * gaps
    errors = np.sqrt(kept * common_variance) + np.sqrt(posterior @ (_SHARES - share) ** 2) * gaps
    return tuple(map(Leftover, signals / variances, errors / variances))


def deconvolution(model: OutcomeModel, tau: Floats) -> Floats:
    """From the residuals' quantiles to the errors' own, and the error of that step; (2, T).

    Q_error - Q_residual = c [Q(h^2) - Q(h^2 + L)]

    Signal of variance L that no index has caught widens the residuals. Q(s^2) is their quantile
    after normal noise of variance s^2 is added, so this extrapolates backward, as SIMEX does
    (Cook and Stefanski, 1994). The factor c makes it exact for normal errors.
    """
    share = min(model.leftover.share, _MOST_SIGNAL)
    error = model.leftover.error
    if not share:
        return np.zeros((2, len(tau)))
    size = clipped(model.studentised).std()
    points = weighted_quantiles(model.studentised, model.arm.root**2, _LEVELS) / size
    widths = np.sqrt(model.n_effective ** (-2 / 7) + np.array([0, max(share, _LEAST_SIGNAL)]))[
        :, None
    ]
    quantiles = np.tile(np.quantile(points, tau), (2, 1))
    for _ in range(_NEWTON_STEPS):
        z = (quantiles[..., None] - points) / widths[..., None]
        density = np.exp(-(z**2) / 2).mean(axis=-1) / np.sqrt(2 * np.pi)
        step = ratio(tau - special.ndtr(z).mean(axis=-1), density)
        quantiles += np.clip(step, -1, 1) * widths
    in_normal_scores = size * (quantiles[1] - quantiles[0]) / np.ptp(np.hypot(1, widths))
    left = np.sqrt(1 - share)
    return np.outer([left - 1, error / (2 * left)], in_normal_scores)
