"""Plain, weighted and l1-penalised quantile regression, exact at any size.

Both drivers hand the simplex method a small problem and then check its solution against the
whole one: few columns when most coefficients are zero, few rows when there are many.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from hqte._matrix import Basis, combination, inner
from hqte._solvers.columns import Columns
from hqte._solvers.simplex_kernel import pivot
from hqte._util.arrays import NO_INDICES, Floats, Indices, sum_of_squares

# A column enters when its score exceeds its penalty by more than rounding.
_ENTRY_TOLERANCE = 1e-9
# Each restart costs about as much as carrying this many further columns.
_FEWEST_TO_ADD = 8
# With fewer rows, pooling the far ones costs more than it saves. A penalised fit pools anew for
# each working set, and so needs more.
_FEWEST_ROWS_TO_POOL = 2000
_FEWEST_IF_PENALISED = 4000
# Rows kept near the fit, in units of sqrt(n m): the number whose sign a rough start leaves open.
_NEAR_ROWS = 0.6
# Steps of the rough fit that finds those rows; further ones bring it hardly nearer.
_ROUGH_STEPS = 5
# From zero, the pivots grow faster than the columns. Beyond this n m^2 they take far longer than
# a rough fit and a second call.
_WORK_FOR_ROUGH_START = 10**6
# A fit is near another within this share of a standard error in the typical direction. Steepest
# descent takes about four steps to there; tied outcomes can keep it away.
_NEAR = 0.5
_STEPS_TO_NEAR = 12
# Ties would let the method cycle. Shifts of this relative size break them and move no fit.
_TIE_BREAK = 1e-10
# Updated edges are trusted while they solve their equations to this relative accuracy.
_DRIFT_TOLERANCE = 1e-9
# A compiled call does about this many multiplications, so that Ctrl-C is heard in between.
_WORK_PER_CALL = 5 * 10**8
# No pooled row is scaled beyond this, so that the tolerances keep their meaning.
_LARGEST_POOL = 100.0
# Fits take under 20 pivots a column; the default limit only stops a runaway.
_PIVOTS_PER_COLUMN = 500


@dataclass(frozen=True)
class QuantileFit:
    """A vertex of a quantile regression program."""

    coef: Floats
    score: Floats  # the dual solution: rank scores in [tau - 1, tau]
    interpolated: Indices  # the rows that the fit passes through
    active: Indices  # the columns that it uses for that, as many as those rows
    converged: bool


def fit_quantile(
    exog: Floats,
    y: Floats,
    tau: float,
    *,
    weights: Floats | None = None,
    start: QuantileFit | None = None,
    gram: Floats | None = None,
    maxiter: int | None = None,
) -> QuantileFit:
    """Minimise ``sum weights * rho_tau(y - exog @ coef)``; redundant columns get zero.

    ``start`` is a fit to the same rows and columns, at any level or weights. ``gram`` spares
    finding the products of the weighted columns.
    """
    columns = exog.T
    if weights is not None:
        columns = columns * weights
        y = y * weights
    vertex = (NO_INDICES, NO_INDICES) if start is None else (start.interpolated, start.active)
    columns = np.ascontiguousarray(columns)
    untied = _break_ties(y)
    free = np.zeros(len(columns))
    rough = None
    if start is None and len(y) * len(columns) ** 2 > _WORK_FOR_ROUGH_START:
        # The residuals of any fit have the same optimal vertex, and a cold start is near it.
        rough = _rough_residual(columns, untied, tau, free, gram)
        near = _fit_dense(columns, rough, rough, tau, free, vertex, maxiter, rough)
        vertex = rows, active = near.interpolated, near.active
        if near.converged and len(active):
            coef = np.zeros(len(columns))
            coef[active] = np.linalg.solve(columns[np.ix_(active, rows)].T, y[rows])
            return replace(near, coef=coef)
    return _fit_dense(columns, y, untied, tau, free, vertex, maxiter, rough)


def near_median(basis: Basis, residual: Floats, mass: Floats) -> Floats | None:
    """Residuals of a fit within `_NEAR` standard errors of the weighted median regression's.

    They are None if a few steps of steepest descent from ``residual`` do not come so near.
    """
    step = np.median(np.abs(residual / mass))
    noise = (mass**2).mean() * len(basis) / 4
    for _ in range(_STEPS_TO_NEAR):
        gradient = basis.coordinates(mass * (0.5 - (residual < 0)))
        if (slope := float(gradient @ gradient)) < _NEAR**2 * noise:
            return residual
        change = basis.combination(gradient)
        step = _secant_step(residual, change, mass, slope, step)
        residual = residual - step * change
    return None


def fit_l1_quantile(
    columns: Columns,
    y: Floats,
    tau: float,
    penalty: Floats,
    *,
    start: QuantileFit | None = None,
    maxiter: int | None = None,
) -> QuantileFit:
    """Minimise ``sum rho_tau(y - X coef) + penalty @ |coef|``; a penalty may be 0 or infinite.

    ``y`` is taken as it is: multiply it by any weights that ``columns`` carries.
    """
    rows, active = (NO_INDICES, NO_INDICES) if start is None else (start.interpolated, start.active)
    working = np.union1d((penalty == 0).nonzero()[0], active)
    block = columns.take(working)
    untied = _break_ties(y)
    vertex = rows, np.searchsorted(working, active)
    while True:
        fit = _fit_dense(block, y, untied, tau, penalty[working], vertex, maxiter)
        pull = np.abs(columns.cross(fit.score))
        pull[working] = 0.0
        entering = (pull > penalty * (1 + _ENTRY_TOLERANCE)).nonzero()[0]
        if not (fit.converged and len(entering)):
            break
        strongest = np.argsort(penalty[entering] / pull[entering], kind="stable")
        entering = entering[strongest[: max(_FEWEST_TO_ADD, len(working))]]
        working = np.concatenate([working, entering])
        block = np.concatenate([block, columns.take(entering)])
        vertex = fit.interpolated, fit.active
    coef = np.zeros(len(penalty))
    coef[working] = fit.coef
    return replace(fit, coef=coef, active=working[fit.active])


def _fit_dense(
    columns: Floats,
    y: Floats,
    untied: Floats,
    tau: float,
    penalty: Floats,
    vertex: tuple[Indices, Indices],
    maxiter: int | None,
    rough: Floats | None = None,
) -> QuantileFit:
    """Pool the rows far above the fit into one, and those far below (Portnoy and Koenker, 1997).

    The pooled solution is exact once no pooled row lies on the other side of it.
    """
    m, n = columns.shape
    size = int(_NEAR_ROWS * np.sqrt(n * (m + 1)))
    fewest = _FEWEST_IF_PENALISED if penalty.any() else _FEWEST_ROWS_TO_POOL
    if n < max(fewest, 4 * size) or m == 0:
        return _simplex(columns, y, untied, tau, penalty, vertex, maxiter)

    residual = _rough_residual(columns, untied, tau, penalty) if rough is None else rough
    nearness = np.argsort(np.abs(residual))
    near = np.zeros(n, bool)
    while True:
        near[nearness[:size]] = near[vertex[0]] = True
        rows = near.nonzero()[0]
        pools = np.array([~near & (residual > 0), ~near & (residual <= 0)], float)
        fit = _simplex(
            np.concatenate([columns.take(rows, axis=1), inner(pools, columns).T], axis=1),
            np.concatenate([y[rows], pools @ y]),
            np.concatenate([untied[rows], pools @ untied]),
            tau,
            penalty,
            (np.searchsorted(rows, vertex[0]), vertex[1]),
            maxiter,
            n_pooled=2,
        )
        score = fit.score[-2:] @ pools
        score[rows] = fit.score[:-2]
        if fit.interpolated.max(initial=0) >= len(rows) and fit.converged and size < n:
            size *= 2  # the fit ran into a pool: the rough one was too far off
            continue
        own = fit.interpolated < len(rows)
        vertex = (rows[fit.interpolated], fit.active) if own.all() else (NO_INDICES, NO_INDICES)
        misplaced = (pools[0] - pools[1]) * (y - combination(fit.coef, columns)) < -np.abs(
            untied - y
        )
        if not (fit.converged and misplaced.any()):
            return QuantileFit(fit.coef, score, *vertex, fit.converged)
        near |= misplaced


def _rough_residual(
    columns: Floats, y: Floats, tau: float, penalty: Floats, gram: Floats | None = None
) -> Floats:
    """Residuals of a few Newton-like steps that take the density as equal in all rows."""
    n = len(y)
    gram = inner(columns, columns) if gram is None else gram
    norm = np.sqrt(np.diag(gram))
    norm[norm == 0] = 1.0
    # A slight ridge copes with collinear columns.
    inverse = np.linalg.inv(gram / np.outer(norm, norm) + 1e-8 * np.eye(len(norm)))
    inverse /= np.outer(norm, norm)
    coef = inverse @ inner(y, columns)
    residual = y - combination(coef, columns)
    step = np.abs(residual).mean()
    for _ in range(_ROUGH_STEPS):
        gradient = inner(np.where(residual < 0, tau - 1, tau), columns) - penalty * np.sign(coef)
        direction = inverse @ gradient
        change = combination(direction, columns)
        step = _secant_step(residual, change, 1.0, float(gradient @ direction), step)
        coef += step * direction
        residual -= step * change
    return residual if np.isfinite(residual.sum()) else np.zeros(n)


def _secant_step(
    residual: Floats, change: Floats, mass: Floats | float, slope: float, step: float
) -> float:
    """Where the loss's ``slope`` along ``change`` would vanish, judged by its drop at ``step``."""
    crossed = np.subtract(residual < step * change, residual < 0, dtype=float)
    drop = float((mass * change) @ crossed)
    return step * (min(slope / drop, 4.0) if drop > 0 else 4.0)


@functools.lru_cache(maxsize=8)
def _unit_shifts(size: int) -> Floats:
    return np.random.default_rng(0).uniform(-1, 1, size)


def _break_ties(y: Floats) -> Floats:
    """Shift each outcome by a fixed amount that is far below its spread."""
    size = np.abs(y)
    nonzero = size[size > 0]
    typical = np.partition(nonzero, len(nonzero) // 2)[len(nonzero) // 2] if len(nonzero) else 1.0
    return y + _TIE_BREAK * _unit_shifts(1 << len(y).bit_length())[: len(y)] * (size + typical)


def _simplex(
    columns: Floats,
    y: Floats,
    untied: Floats,
    tau: float,
    penalty: Floats,
    start: tuple[Indices, Indices],
    maxiter: int | None,
    n_pooled: int = 0,
) -> QuantileFit:
    """Minimise ``sum rho_tau(y - coef @ columns) + penalty @ |coef|``; ``columns`` is (m, n).

    ``untied`` is ``_break_ties(y)``. ``start`` is a vertex's interpolated rows and active
    columns, both empty for a cold start. The last ``n_pooled`` rows are sums of many.
    """
    m, n = columns.shape
    norm = np.sqrt(sum_of_squares(columns))
    if n_pooled:  # they would scale the columns at random, and cost several times the pivots
        norm = np.maximum(np.sqrt(sum_of_squares(columns[:, :-n_pooled])), norm / _LARGEST_POOL)
    norm[norm == 0] = 1.0
    columns = columns / norm[:, None]
    upper = np.concatenate([np.full(n, tau), penalty / norm])
    lower = np.concatenate([np.full(n, tau - 1), -upper[n:]])
    response = np.concatenate([untied, np.zeros(m)])
    basis = np.arange(n, n + m)
    basis[start[1]] = start[0]
    scratch = np.empty((4, n + m))
    crossed = np.empty(n + m, np.intp)
    remaining = _PIVOTS_PER_COLUMN * (m + 1) if maxiter is None else maxiter

    while True:
        edges = _edges(columns, basis)
        coef = response[basis] @ edges
        residual = response - np.concatenate([coef @ columns, coef])
        side = np.copysign(1.0, residual)
        side[basis] = 0.0
        gradient = _slopes(columns, side, lower, upper)[1]
        limit = min(remaining, max(m, _WORK_PER_CALL // ((n + m) * (m + 1))), 10 * m + 100)
        pivots = pivot(
            columns, lower, upper, basis, edges, residual, side, gradient, scratch, crossed, limit
        )
        remaining -= limit if pivots < 0 else pivots
        score, gradient = _slopes(columns, side, lower, upper)
        score[basis] = -(edges @ gradient)
        drift = np.abs(columns @ score[:n] + score[n:]).max(initial=0.0)
        converged = pivots == 0 or (pivots > 0 and drift < _DRIFT_TOLERANCE)
        if converged or remaining <= 0:
            break

    in_data = basis < n
    interpolated = basis[in_data]
    is_active = np.ones(m, bool)
    is_active[basis[~in_data] - n] = False
    coef = y[interpolated] @ edges[in_data] * is_active / norm
    score = np.minimum(np.maximum(score[:n], tau - 1), tau)
    return QuantileFit(coef, score, interpolated, is_active.nonzero()[0], bool(converged))


def _edges(columns: Floats, basis: Indices) -> Floats:
    m, n = columns.shape
    in_data = basis < n
    rows = np.zeros((m, m))
    rows[:, in_data] = columns[:, basis[in_data]]
    slots = (~in_data).nonzero()[0]
    held = basis[slots] - n
    rows[held, slots] = 1.0
    edges = np.ascontiguousarray(np.linalg.inv(rows) if in_data.any() else rows.T, dtype=float)
    edges[:, held] = 0.0
    edges[slots, held] = 1.0
    return edges


def _slopes(columns: Floats, side: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Each row's slope (zero in the basis), and their sum along the rows."""
    n = columns.shape[1]
    slope = upper * (side > 0) + lower * (side < 0)
    return slope, columns @ slope[:n] + slope[n:]
