"""Fitted quantiles of one arm that fall as the level rises."""

import numpy as np

from hqte._arrays import loading_variance
from hqte._estimators.records import ArmFit, Concern
from hqte._levels import format_levels
from hqte._typing import Floats

# Neighbouring estimates cross by chance on a fine grid, but not by this many standard errors.
ALARMING_DROP = 3.0


def drops(fit: ArmFit) -> Floats:
    """How far each quantile lies below the highest before it; NaN if that has no meaning."""
    if fit.people <= 0:  # a contrast or a coefficient may fall freely
        return np.full(len(fit.estimate), np.nan)
    return np.maximum.accumulate(fit.estimate) - fit.estimate


def concerns(arm_name: str, tau: Floats, fit: ArmFit) -> list[Concern]:
    """A concern if the quantiles cross by more than chance explains."""
    drop = drops(fit)
    if not np.any(drop > 0):
        return []
    std_error = np.sqrt(loading_variance(tau, fit.loading))
    peak = np.maximum.accumulate(np.where(drop == 0, np.arange(len(tau)), 0))
    alarming = drop > ALARMING_DROP * np.maximum(std_error, std_error[peak])
    if not alarming.any():
        return []
    finding = (
        f"The {arm_name} arm's fitted quantiles cross by over {ALARMING_DROP:g} standard errors "
        f"at tau = {format_levels(tau[alarming])}."
    )
    remedy = (
        "Quantiles that cross so far are not linear in the design at that profile: move it "
        "toward the data, or use more flexible terms."
    )
    return [Concern("method", finding, remedy)]
