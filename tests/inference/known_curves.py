"""Curves whose covariance is chosen, not estimated."""

import numpy as np

from hqte._inference.estimates import Estimates, Part


def curves_with(estimate, covariance, tau=None, df=np.inf):
    """Estimates (K, T) with this covariance (KT, KT), before any widening for ``df``."""
    estimate = np.atleast_2d(np.asarray(estimate, dtype=float))
    n_profiles, n_levels = estimate.shape
    tau = np.linspace(0.1, 0.9, n_levels) if tau is None else np.asarray(tau)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    cells, part = tuple(map(str, range(n_profiles))), Part(root.reshape(*estimate.shape, -1))
    return Estimates(cells, tau, estimate, np.full(estimate.shape, df), (part,))


def bridge(tau):
    return np.array([[min(s, t) - s * t for s in tau] for t in tau])
