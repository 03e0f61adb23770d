"""Least-variance balancing weights, from the primal program as cvxpy solves it."""

import warnings

import numpy as np

from hqte._solvers.balancing import Balance
from hqte._solvers.columns import Columns
from hqte._util.arrays import Floats, sum_of_squares

# Clarabel's defaults leave the weights with four digits or so; these give about six.
_ACCURACY = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}
# An interior-point method leaves no multiplier at exactly zero. One counts as zero if its
# constraint has more room than this share of the terms in it.
_BINDING_TOLERANCE = 1e-6


class PrimalProgram:
    """Minimise ``|u|^2 + sum xi^2 / ridge`` subject to ``|A'u + xi - target| <= gamma * load``.

    A drop-in check on `BalancingProgram`, which solves the dual of this program. It forms the
    whole matrix, and is hundreds of times slower. The slack xi is zero where the ridge is.
    """

    def __init__(
        self,
        columns: Columns,
        target: Floats,
        *,
        load: Floats | None = None,
        ridge: Floats | None = None,
        maxiter: int | None = None,
    ) -> None:
        p = columns.shape[1]
        self._block = columns.take(np.arange(p))
        self._target = target
        self._maxiter = maxiter
        self._load = np.ones(p) if load is None else load
        self._ridge = np.zeros(p) if ridge is None else ridge

    def solve(self, gamma: float) -> Balance:
        """Return the weights at ``gamma``."""
        # The solver's tolerances are absolute: give each column length one, and the largest
        # target size one.
        length = np.sqrt(sum_of_squares(self._block) + self._ridge)
        length[length == 0] = length.max() or 1.0
        unit = np.abs(self._target / length).max() or 1.0
        weights, dual, feasible, converged = _solve_with_cvxpy(
            self._block / length[:, None],
            np.sqrt(self._ridge) / length,
            self._target / length / unit,
            gamma * self._load / length / unit,
            self._maxiter,
        )
        weights = weights * unit
        dual = dual * unit / length
        gap = self._target - self._block @ weights
        return Balance(lambda: weights, dual, gap, feasible, converged)


def _solve_with_cvxpy(
    block: Floats, give: Floats, target: Floats, bound: Floats, maxiter: int | None
) -> tuple[Floats, Floats, bool, bool]:
    """Minimise ``|u|^2 + |s|^2`` subject to ``|block @ u + give * s - target| <= bound``."""
    import cvxpy as cp

    p, n = block.shape
    u = cp.Variable(n)
    slack = cp.Variable(p)
    gap = cp.Variable(p)
    # Naming the gap lets the dense matrix appear once, and yields one multiplier a column.
    definition = target - block @ u - cp.multiply(give, slack) == gap
    exact = bound == 0
    constraints = [definition]
    if exact.any():
        constraints.append(gap[exact] == 0)
    if not exact.all():
        constraints += [gap[~exact] <= bound[~exact], gap[~exact] >= -bound[~exact]]
    problem = cp.Problem(cp.Minimize((cp.sum_squares(u) + cp.sum_squares(slack)) / 2), constraints)

    limit = {} if maxiter is None else {"max_iter": maxiter}
    with warnings.catch_warnings():
        # The status says the same, and the caller reports it.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            # The default backend aborts the process if cvxpy was compiled with its assertions.
            problem.solve(cp.CLARABEL, canon_backend="SCIPY", **_ACCURACY, **limit)
        except cp.SolverError:
            return np.zeros(n), np.zeros(p), True, False
    if u.value is None or gap.value is None:
        feasible = problem.status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
        return np.zeros(n), np.zeros(p), feasible, not feasible
    binding = np.abs(gap.value) >= bound - _BINDING_TOLERANCE * (1 + bound)
    return np.asarray(u.value), definition.dual_value * binding, True, problem.status == cp.OPTIMAL
