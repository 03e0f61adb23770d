"""The sampling error when rows are dependent within clusters, of which there may be few."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from hqte._arrays import loading_variance, ratio, sum_of_squares
from hqte._inference.covariance import Pair, SamplingError
from hqte._typing import Floats, Indices

# A cluster's own dummy absorbs all of its residual, and nothing is left to scale back up.
# Beyond this share, `independent_shortfall` stands in for the lost variance.
MAX_ABSORBED = 0.75


@dataclass(frozen=True)
class ClusteredArm:
    """One arm's n rows, at one profile and T levels."""

    clusters: Indices  # (n,)
    loading: Floats  # (T, n)
    influence: Floats  # (T, n)
    regressors: Floats  # (n, s): the columns that were fitted, times the rows' weights in the fit


def clustered_error(
    tau: Floats, arms: tuple[ClusteredArm, ClusteredArm], n_clusters: int
) -> SamplingError:
    """Sum the influence values within clusters, and undo the shrinkage that fitting causes."""
    control, treated = (_ClusterSums.of(tau, arm, n_clusters) for arm in arms)
    scores = (control.scores, treated.scores)
    loadings = independent_shortfall(tau, (arms[0].loading, arms[1].loading), scores)
    df = [_satterthwaite(control), _satterthwaite(treated), _satterthwaite(control, treated)]
    return SamplingError(loadings, scores, np.array(df))


def independent_shortfall(tau: Floats, loadings: Pair, scores: Pair) -> Pair:
    """The loadings that lift each arm's variance to at least that of independent rows.

    Rows of one cluster and arm are hardly ever negatively correlated. A smaller variance means
    noise, or covariates that soak up the clusters' sums, as their own dummies do entirely.
    """

    def shortfall(loading: Floats, score: Floats) -> Floats:
        reached = ratio(sum_of_squares(score), loading_variance(tau, loading))
        return loading * np.sqrt(np.clip(1 - reached, 0, 1))[:, None]

    return shortfall(loadings[0], scores[0]), shortfall(loadings[1], scores[1])


@dataclass(frozen=True)
class _ClusterSums:
    """One arm's clusters; each array is (T, G)."""

    scores: Floats
    variance: Floats  # proportional to each score's, if all pairs of rows are equally correlated
    retained: Floats  # the share of that variance which the fit leaves in the residuals

    @classmethod
    def of(cls, tau: Floats, arm: ClusteredArm, n_clusters: int) -> "_ClusterSums":
        n = len(arm.clusters)
        members = sparse.csr_array((np.ones(n), (np.arange(n), arm.clusters)), (n, n_clusters))
        retained = _retained_share(arm, members)
        scores = arm.influence @ members / np.sqrt(retained)
        # The correlation within clusters is estimated by moments (Imbens and Kolesar, 2016).
        own = arm.loading**2 @ members
        pairs = (arm.loading @ members) ** 2 - own
        excess = sum_of_squares(scores) / (tau * (1 - tau)) - own.sum(axis=1)
        correlation = np.clip(ratio(excess, pairs.sum(axis=1)), 0, 1)
        return cls(scores, own + correlation[:, None] * pairs, retained)


def _retained_share(arm: ClusteredArm, members: sparse.csr_array) -> Floats:
    """The share of each cluster sum's variance that survives a fit of the regressors.

    With only a constant and G equal clusters it is the familiar (G - 1) / G. Single rows'
    leverage is left out, because the estimators allow for it themselves.
    """
    norms = np.linalg.norm(arm.regressors, axis=0)
    basis = arm.regressors[:, norms > 0] / norms[norms > 0]
    basis = linalg.orth(basis) if basis.size else basis
    leverage = sum_of_squares(basis)
    retained = np.empty((len(arm.loading), members.shape[1]))
    for level, loading in enumerate(arm.loading):
        projected = sum_of_squares(members.T @ (basis * loading[:, None]))
        by_single_rows = loading**2 * leverage @ members
        absorbed = ratio(projected - by_single_rows, loading**2 @ members - by_single_rows)
        retained[level] = 1 - np.clip(absorbed, 0, MAX_ABSORBED)
    return retained


def _satterthwaite(*arms: _ClusterSums) -> Floats:
    """Degrees of freedom of a sum of squared scores: G - 1 for G equal clusters, else fewer."""
    variance = np.sum([arm.variance for arm in arms], axis=0)
    noise = np.sum([arm.variance / np.sqrt(arm.retained) for arm in arms], axis=0)
    return np.maximum(ratio(variance.sum(axis=1) ** 2, sum_of_squares(noise)), 1)
