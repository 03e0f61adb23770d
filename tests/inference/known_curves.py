"""Curves whose covariance is chosen, not estimated."""

import numpy as np

from hqte._inference.covariance import Curves, SamplingError


def curves_with(estimate, covariance, tau=None, df=np.inf):
    """Estimates (K, T) with this covariance (KT, KT), before any widening for ``df``."""
    estimate = np.atleast_2d(np.asarray(estimate, dtype=float))
    n_profiles, n_levels = estimate.shape
    tau = np.linspace(0.1, 0.9, n_levels) if tau is None else np.asarray(tau)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    no_rows = np.empty((n_levels, 0))
    errors = [
        SamplingError((no_rows, no_rows), (0 * scores, scores), np.full((3, n_levels), df))
        for scores in np.split(root, n_profiles)
    ]
    return Curves(tau, estimate, errors)


def bridge(tau):
    return np.array([[min(s, t) - s * t for s in tau] for t in tau])
