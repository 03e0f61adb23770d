"""Variance: a formula that trusts the scale model, checked by a sandwich that does not."""

import numpy as np

from hqte._identification.unconfounded.refit import Refit
from hqte._nuisance.outcome.model import OutcomeModel
from hqte._nuisance.sparsity import studentising
from hqte._util.arrays import Floats, loading_variance, ratio, sum_of_squares

# Inverting a noisy Jacobian inflates a sandwich by about three times the noise. Only half of that
# is taken off, as left-out residuals already hold the estimate's own second-order error.
_INVERSION = 1.5


def loadings_and_influence(
    model: OutcomeModel, fit: Refit, u: Floats, outside: Floats
) -> tuple[Floats, Floats]:
    """Each row's loading and influence value, (T, n), for the balancing weights ``u``.

    Those are (T, n) or (1, n), and ``outside`` is what the selected columns leave of them.
    The formula is steady, but too small where the density is lower than the scale model says.
    The sandwich sees that, but is noisy: it stands if it is the larger, and else they are averaged.
    """
    root = model.arm.root
    # Only a row's own leverage: the clustered covariance allows for that of its cluster.
    inflation = np.sqrt(1 / (1 - model.leverage / model.design_effect))
    loading = fit.sparsity.value[:, None] * u * (root * inflation)
    influence = _sandwich_influence(model, fit, u, outside) * inflation
    exact = loading_variance(fit.tau, loading)
    observed = sum_of_squares(influence)

    formula = exact * fit.variance_kept
    mean_leverage = ratio(u**2 @ model.leverage, sum_of_squares(u))
    sandwich = observed / (1 + _INVERSION * fit.jacobian.noise * mean_leverage)
    variance = np.maximum(sandwich, (formula + sandwich) / 2)
    variance *= studentising(fit.sparsity.relative_variance)
    loading *= np.sqrt(ratio(variance, exact))[:, None]
    influence *= np.sqrt(ratio(variance, observed))[:, None]
    return loading, influence


def _sandwich_influence(model: OutcomeModel, fit: Refit, u: Floats, outside: Floats) -> Floats:
    """Linearise the two steps of the refit, and the correction for unselected columns."""
    basis = model.span.basis
    influence = fit.sparsity.value[:, None] * outside  # that of the correction, to begin with
    along = np.broadcast_to(u @ fit.shift, fit.tau.shape)
    # The second step undoes whatever the first does to the mean residual along the shift.
    density = fit.jacobian.density
    undone = np.outer(ratio(along, density @ fit.shift**2), fit.shift)
    target = basis.coordinates(u - density * (undone + influence))
    influence += basis.combination(fit.jacobian.solve(target))
    influence *= fit.wide_score
    influence += np.outer(along / fit.jacobian.along_shift, fit.shift) * fit.narrow_score
    return influence
