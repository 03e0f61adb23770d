"""Pointwise intervals of one draw, and how they did over many."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hqte import HQTE, HQTEResults
from hqte.exceptions import HQTEWarning

QUARTILES = (0.25, 0.5, 0.75)

# The true effect at some levels, for one design vector.
Truth = Callable[[np.ndarray, np.ndarray], np.ndarray]


def fit_and_listen(model: HQTE, tau: Any, **options: Any) -> tuple[HQTEResults, bool]:
    """Fit, and say whether hqte warned. Any other warning, such as NumPy's, stops the study."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", HQTEWarning)
        results = model.fit(tau, **options)
    return results, bool(caught)


def intervals(
    model: HQTE, truth: Truth, tau: tuple[float, ...] = QUARTILES, **options: Any
) -> pd.DataFrame:
    """A row for each level of one profile: the error, its standard error and any warning."""
    results = fit_and_listen(model, tau, **options)[0]
    target = truth(results.tau, results.z.to_numpy()[0])
    low, high = results.conf_int().to_numpy().T
    return pd.DataFrame(
        {
            "tau": results.tau,
            "error": results.params.to_numpy() - target,
            "std_error": results.bse.to_numpy(),
            "covered": (low <= target) & (target <= high),
            "warned": results.summary_frame(flags=True)["warnings"].to_numpy() != "",
        }
    )


def measure(draws: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A row for each cell and level. The spread is the standard deviation of the errors."""
    silent = ~draws["covered"] & ~draws["warned"]
    cells = draws.assign(silent=silent).groupby([*by, "tau"], sort=False)
    spread = cells["error"].std()
    return pd.DataFrame(
        {
            "draws": cells.size(),
            "coverage": cells["covered"].mean(),
            "warned": cells["warned"].mean(),
            "missed unwarned": cells["silent"].mean(),
            "SE / spread": cells["std_error"].mean() / spread,
            "bias / spread": cells["error"].mean() / spread,
        }
    )
