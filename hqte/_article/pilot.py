"""Step 1: quantile regressions, and densities from the gap between two refits.

The penalty is that of Belloni and Chernozhukov (2011).
"""

import numpy as np
from scipy.special import ndtri

from hqte._article.records import ArticleArm, Density, Pilot
from hqte._nuisance.records import Finding
from hqte._solvers import Columns, fit_l1_quantile, fit_quantile
from hqte._util.arrays import Floats, Indices
from hqte._util.progress import stage

# The article's penalty is this multiple of this quantile of the largest score.
_PENALTY_FACTOR = 1.5
_PENALTY_QUANTILE = 0.9
# 300 draws leave that quantile with 1 to 2% of simulation noise; batches bound the memory.
_BATCHES = 3
_BATCH_SIZE = 100

# The article is silent on fits that cross or nearly touch. The weights go as the square of the
# density, so a few such rows would take them all: no gap counts as below this share of the median.
GAP_FLOOR = 0.5
# Fits that are closer than this share of the outcome's spread touch, but for rounding.
_TOUCHING = 1e-8
# Hall and Sheather's bandwidth is tuned to an interval's level; 95%, as in R's quantreg.
_CRITICAL_VALUE = ndtri(0.975)


def lasso_pilots(arm: ArticleArm) -> list[Pilot]:
    """Fit each level with column k paying ``lam * sqrt(tau (1 - tau))`` times its size."""
    settings = arm.settings
    columns = Columns.of(arm.exog).weighted(arm.weights)
    size = np.sqrt(columns.squared_norms() / len(arm.y))
    lam = arm.tuning.lam
    if lam is None or lam == "half":
        printed = pivotal_penalty(columns, size, settings.tau, settings.seed)
        lam = printed if lam is None else printed / 2
    price = lam * size
    price[list(settings.keep)] = 0.0
    price[size == 0] = np.inf
    # A refit without the intercept would force every quantile through the origin.
    always = np.union1d(np.array(settings.keep, np.intp), _intercept(arm.exog))

    pilots = []
    for tau in settings.tau:
        stage(f"lasso of the {arm.name} arm at tau = {tau:g}")
        penalty = price * np.sqrt(tau * (1 - tau))
        fit = fit_l1_quantile(columns, arm.y * arm.weights, tau, penalty, maxiter=settings.maxiter)
        support = np.union1d(fit.active, always)
        pilots.append(Pilot(tau, fit.coef, fit.score, support, lam, fit.converged))
    return pilots


def refitted_pilots(arm: ArticleArm) -> list[Pilot]:
    """Fit each level without a penalty, on the columns that the lasso selects there."""
    return [
        _refit(arm, lasso.tau, lasso.support, lasso.lam, lasso.converged)
        for lasso in lasso_pilots(arm)
    ]


def oracle_pilots(arm: ArticleArm) -> list[Pilot]:
    """Fit each level without a penalty, on the columns that are given as the true ones."""
    support = np.unique(np.array(arm.tuning.support, np.intp))
    return [_refit(arm, tau, support, np.nan, True) for tau in arm.settings.tau]


def pivotal_penalty(columns: Columns, size: Floats, levels: tuple[float, ...], seed: int) -> float:
    """A penalty that the scores of the true fit rarely reach, at any level or column.

    Their distribution is free of the outcome, so it can be simulated from uniform ranks.
    """
    rng = np.random.default_rng(seed)
    size = np.where(size > 0, size, np.inf)
    largest = np.zeros((_BATCHES, _BATCH_SIZE))
    for batch in largest:
        ranks = rng.random((_BATCH_SIZE, columns.shape[0]))
        for tau in levels:
            stage("simulating the penalty")
            score = np.where(ranks <= tau, tau - 1, tau)
            pull = columns.cross(score) / (size * np.sqrt(tau * (1 - tau)))
            np.maximum(batch, np.abs(pull).max(axis=1), out=batch)
    return _PENALTY_FACTOR * float(np.quantile(largest, _PENALTY_QUANTILE))


def _refit(arm: ArticleArm, tau: float, support: Indices, lam: float, converged: bool) -> Pilot:
    stage(f"refit of the {arm.name} arm at tau = {tau:g}")
    fit = fit_quantile(
        arm.exog[:, support], arm.y, tau, weights=arm.weights, maxiter=arm.settings.maxiter
    )
    coef = np.zeros(arm.exog.shape[1])
    coef[support] = fit.coef
    return Pilot(tau, coef, fit.score, support, lam, converged and fit.converged)


def _intercept(exog: Floats) -> Indices:
    """The first constant column that is not empty, if there is one."""
    return ((np.ptp(exog, axis=0) == 0) & (exog[0] != 0)).nonzero()[0][:1]


def floored_density(arm: ArticleArm, pilot: Pilot) -> Density:
    """The article's estimate, with its bandwidth."""
    h = arm.tuning.bandwidth or min(len(arm.y) ** (-1 / 6), pilot.tau * (1 - pilot.tau) / 2)
    gap, converged, findings = quantile_gap(arm, pilot, h)
    floor = GAP_FLOOR * np.median(gap[gap > 0])
    return Density(2 * h / np.maximum(gap, floor), h, int((gap < floor).sum()), converged, findings)


def textbook_density(arm: ArticleArm, pilot: Pilot) -> Density:
    """Hendricks and Koenker's estimate, R's ``se="nid"``: rows where the fits cross get zero."""
    h = arm.tuning.bandwidth or hall_sheather(len(arm.y), pilot.tau)
    gap, converged, findings = quantile_gap(arm, pilot, h)
    values = 2 * h / np.where(gap > 0, gap, np.inf)
    return Density(values, h, int((gap == 0).sum()), converged, findings)


def hall_sheather(n: int, tau: float) -> float:
    """Their bandwidth, halved until both neighbouring levels lie between 0 and 1."""
    q = ndtri(tau)
    squared_density = np.exp(-(q**2)) / (2 * np.pi)
    h = (1.5 * _CRITICAL_VALUE**2 * squared_density / (2 * q**2 + 1) / n) ** (1 / 3)
    while h >= min(tau, 1 - tau):
        h /= 2
    return float(h)


def quantile_gap(
    arm: ArticleArm, pilot: Pilot, h: float
) -> tuple[Floats, bool, tuple[Finding, ...]]:
    """How far each row's fitted quantile rises from tau - h to tau + h; zero if it does not."""
    # The constant lets the fits part even when nothing was selected.
    exog = np.column_stack([np.ones(len(arm.y)), arm.exog[:, pilot.support]])
    weights = arm.weights
    maxiter = arm.settings.maxiter
    low = fit_quantile(exog, arm.y, pilot.tau - h, weights=weights, maxiter=maxiter)
    high = fit_quantile(exog, arm.y, pilot.tau + h, weights=weights, start=low, maxiter=maxiter)
    converged = low.converged and high.converged

    spread = np.abs(arm.y - np.median(arm.y)).mean() or 1.0
    gap = exog @ (high.coef - low.coef)
    gap[gap <= _TOUCHING * spread] = 0.0
    if 2 * np.count_nonzero(gap) > len(gap):
        return gap, converged, ()
    finding = Finding.of("fits touch", [pilot.tau], arm=arm.name, h=h, share=np.mean(gap == 0))
    return np.full(len(gap), 2 * h * spread), converged, (finding,)
