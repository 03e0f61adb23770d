"""The sampling error that bootstrap replicates show."""

import numpy as np

from hqte._inference.clusters import independent_shortfall
from hqte._inference.covariance import SamplingError
from hqte._typing import Floats


def bootstrap_error(draws: Floats) -> SamplingError:
    """The error from both arms' replicated estimates, (2, T, B); a failed replicate is NaN."""
    succeeded = np.isfinite(draws).all(axis=(0, 1))
    df = float(succeeded.sum() - 1)
    # Failures keep their place, as zeros, so that the replicates of all profiles stay paired.
    centre = draws[..., succeeded].mean(axis=2, keepdims=True)
    control, treated = np.where(succeeded, draws - centre, 0) / np.sqrt(df)
    no_rows = np.empty((len(control), 0))
    return SamplingError((no_rows, no_rows), (control, treated), np.full((3, len(control)), df))


def cluster_bootstrap_error(tau: Floats, draws: Floats, analytic: SamplingError) -> SamplingError:
    """The same from resampled clusters, whose spread is no surer than the clusters are many.

    ``analytic`` has the loadings of independent rows and the clusters' degrees of freedom.
    """
    plain = bootstrap_error(draws)
    # Resampling G clusters shrinks a variance by (G - 1) / G.
    control, treated = (plain.scores[d] * np.sqrt(1 + 1 / analytic.df[d, :, None]) for d in (0, 1))
    df = np.maximum(1 / (1 / plain.df + 1 / analytic.df), 1)
    shortfall = independent_shortfall(tau, analytic.loadings, (control, treated))
    return SamplingError(shortfall, (control, treated), df, analytic.score_cov)
