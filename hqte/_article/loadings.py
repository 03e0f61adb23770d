"""Step 2: each row's loading, from balancing weights or from an inverse of the Hessian.

The published recipe balances an arm to z. Its comparators invert ``H = sum f_i x_i x_i'``.
"""

import numpy as np

from hqte._article.records import ArticleArm, Density, Loading, Pilot
from hqte._nuisance.cross_validation import cross_validate_gamma
from hqte._nuisance.records import Finding
from hqte._solvers import Balance, BalancingProgram, Columns, PrimalProgram, clime_column
from hqte._util.arrays import Floats
from hqte.exceptions import EstimationError

# At the edge of feasibility the weights blow up, so the gamma that we suggest keeps this far off.
_MARGIN = 1.05
# Halvings that find that edge to a millionth of the profile's largest entry.
_BISECTIONS = 20
# Weights that miss their bound by more than this share of the profile are lost in rounding.
_BALANCE_TOLERANCE = 1e-6

# Directions with a smaller share of the largest eigenvalue are collinear, but for rounding.
_RANK_TOLERANCE = 1e-13
# A profile with a larger share outside the span of the rows is not identified.
_SPAN_TOLERANCE = 1e-6
# A CLIME bound of one gives a zero inverse; in tiny samples, stay well short of it.
_LARGEST_RATE = 0.5
# CLIME needs the p x p matrix: 800 MB here.
_MAX_COLUMNS = 10_000


def balancing_loading(arm: ArticleArm, pilot: Pilot, density: Density, z: Floats) -> Loading:
    """Minimise ``sum a_i^2`` subject to ``|z - sum a_i f_i x_i| <= gamma`` in every column.

    The article's w_i is ``sqrt(n) a_i f_i``, and its gamma is n times this one.
    """
    settings = arm.settings
    root = np.sqrt(arm.weights)
    columns = Columns.of(arm.exog).weighted(root * density.values)
    gamma = arm.tuning.gamma
    curve = None
    converged = True
    if gamma is None or isinstance(gamma, str):
        chosen = cross_validate_gamma(
            columns,
            z,
            gamma or "1se",
            clusters=arm.clusters,
            seed=settings.seed,
            maxiter=settings.maxiter,
        )
        gamma = chosen.gamma
        curve = chosen.curve
        converged = chosen.converged
    if gamma >= np.abs(z).max():
        raise EstimationError(
            f"gamma={gamma:g} lets all weights of the {arm.name} arm be zero, and with them its "
            f"standard error. Pass less than the profile's largest entry, {np.abs(z).max():g}."
        )

    program = PrimalProgram if settings.solver == "cvxpy" else BalancingProgram
    balance = program(columns, z, maxiter=settings.maxiter).solve(gamma)
    if not balance.feasible or (balance.converged and not _holds(balance, z, gamma)):
        raise EstimationError(
            f"No weights balance the {arm.name} arm to within gamma={gamma:g} at "
            f"tau={pilot.tau:g}. {_feasible_advice(columns, z, gamma)}"
        )
    return Loading(root * balance.weights, gamma, converged and balance.converged, curve=curve)


def _holds(balance: Balance, z: Floats, gamma: float) -> bool:
    allowed = gamma + _BALANCE_TOLERANCE * np.abs(z).max()
    return balance.feasible and np.abs(balance.gap).max() <= allowed


def _feasible_advice(columns: Columns, z: Floats, infeasible: float) -> str:
    """Bisect for the least feasible gamma; zero weights make the largest entry of z feasible."""
    feasible = largest = np.abs(z).max()
    for _ in range(_BISECTIONS):
        middle = (feasible + infeasible) / 2
        if _holds(BalancingProgram(columns, z).solve(middle), z, middle):
            feasible = middle
        else:
            infeasible = middle
    suggestion = f"{_MARGIN * feasible:.3g}"
    if float(suggestion) >= largest:
        return "The arm has nothing like this profile; ask for one nearer to the data."
    return f"For that arm gamma={suggestion} is feasible, and '1se' chooses a feasible value."


def sandwich_loading(arm: ArticleArm, pilot: Pilot, density: Density, z: Floats) -> Loading:
    """The textbook sandwich: ``a_i = x_i' H^-1 z`` on the support, taken as the true one."""
    exog = arm.exog[:, pilot.support]
    hessian, size = _unit_hessian(exog, arm.weights * density.values)
    target = z[pilot.support] / size
    direction = np.linalg.lstsq(hessian, target, rcond=_RANK_TOLERANCE)[0]
    findings: tuple[Finding, ...] = ()
    if np.linalg.norm(hessian @ direction - target) > _SPAN_TOLERANCE * np.linalg.norm(target):
        findings = (Finding.of("singular hessian", [pilot.tau], arm=arm.name),)
    return Loading(arm.weights * (exog @ (direction / size)), findings=findings)


def clime_loading(arm: ArticleArm, pilot: Pilot, density: Density, z: Floats) -> Loading:
    """The debiased lasso of Zhao et al. (2019): ``a_i = x_i' Theta z``, Theta nearly inverting H.

    Only the columns of Theta that z touches are solved for, so Theta is not made symmetric.
    """
    n, p = arm.exog.shape
    if p > _MAX_COLUMNS:
        raise ValueError(
            f"method='debiased-lasso' inverts a square matrix of all columns, so it takes at most "
            f"{_MAX_COLUMNS:,}; got {p:,}. The default method has no such limit."
        )
    rate = min(np.sqrt(np.log(p) / n), _LARGEST_RATE)
    bound = _clime_bound(arm, rate)
    hessian, size = _unit_hessian(arm.exog, arm.weights * density.values)
    # A ridge far below the bound, so that empty and collinear columns leave each program feasible.
    hessian[np.diag_indices(p)] += rate**2
    direction = np.zeros(p)
    converged = True
    for k in z.nonzero()[0].tolist():
        column, optimal = clime_column(hessian, k, bound, maxiter=arm.settings.maxiter)
        direction += column * (z[k] / size[k])
        converged &= optimal
    return Loading(arm.weights * (arm.exog @ (direction / size)), bound, converged)


def _clime_bound(arm: ArticleArm, rate: float) -> float:
    """How far ``H Theta`` may be from the identity; the article names no value, so CLIME's rate."""
    given = arm.tuning.gamma
    if given is None:
        return rate
    if isinstance(given, str) or given >= 1:
        raise ValueError(
            "With method='debiased-lasso', gamma is the bound of CLIME, a number below 1; "
            f"got {given!r}."
        )
    return given


def _unit_hessian(exog: Floats, row_weight: Floats) -> tuple[Floats, Floats]:
    """Return ``sum row_weight_i x_i x_i'`` scaled to a unit diagonal, and each column's divisor."""
    weighted = exog * np.sqrt(row_weight)[:, None]
    size = np.linalg.norm(weighted, axis=0)
    size[size == 0] = np.sqrt(row_weight.sum())  # an empty column is scaled like a constant
    weighted /= size
    return weighted.T @ weighted, size
