"""Confounding by many weak columns: the imbalance that is left lines up with the outcome.

No selection can mend that, and the estimate of its bias is too noisy to subtract. It is warned of.
"""

import numpy as np

from hqte._estimators.rank_score.leftover import NO_DOUBT, Leftover
from hqte._estimators.records import Concern
from hqte._solvers import Balance

# A bias of this many standard errors, short of `NO_DOUBT`, suffices if both arms are known to have
# leftover signal of at least this share.
_SUSPICIOUS, _MUCH_LEFTOVER = 1.5, 0.15


def confounding_concerns(
    leftovers: list[Leftover], balances: list[Balance], std_error: float
) -> tuple[Concern, ...]:
    """Test the sum of each column's imbalance times its coefficient, in standard units."""
    arms = list(zip(leftovers, balances, strict=True))
    control, treated = (left.slopes @ balance.gap for left, balance in arms)
    noise = np.hypot(treated[1:].std(), control[1:].std())
    # Sampling weights that depend on the outcome put a row into both factors, by up to this.
    echo = sum(abs(left.own_fit @ balance.weights) for left, balance in arms)
    bias = abs(treated[0] - control[0]) - echo
    shares, errors = np.array([[left.share, left.error] for left in leftovers]).T
    dense = shares.min() > _MUCH_LEFTOVER and shares.sum() > NO_DOUBT * np.linalg.norm(errors)
    if bias <= max((_SUSPICIOUS if dense else NO_DOUBT) * noise, std_error):
        return ()
    finding = (
        "many columns that are each too weak to select stay out of balance in the direction in "
        "which they move the outcome, which may bias the effect by more than its standard error"
    )
    remedy = (
        "Name the likely confounders in keep, or combine them into a few scores chosen in advance."
    )
    return (Concern("method", finding, remedy),)
