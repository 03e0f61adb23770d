"""A sparse approximate inverse, column by column: CLIME (Cai, Liu and Luo, 2011).

Each column is a linear program with 2p constraints, of which few bind. A dual simplex method
that carries only those takes a fraction of a millisecond, so even all p columns are in reach.
Nearly collinear columns make many bind, and can take a hundred times as long.

With H the matrix and e a unit vector, it is ``min |x|_1`` subject to ``|e - Hx| <= bound``.
A basis is ``size`` nonzero entries of x (``free``) and as many constraints that hold with
equality (``tight``). ``free_sign`` and ``tight_sign`` hold the signs of those entries and of
those residuals, and zero elsewhere. The multipliers w of the tight constraints keep their
``pull`` Hw between -1 and 1 throughout; x becomes feasible last.
"""

import numpy as np

from hqte._util.arrays import Floats, Indices
from hqte._util.jit import kernel, subroutine

# H has a unit diagonal, so these are relative: well above rounding, far below any use.
_FEASIBILITY_TOLERANCE = 1e-9
_SMALLEST_PIVOT = 1e-7
# An entry enters and leaves a few times at most; the default limit only stops a runaway.
_PIVOTS_PER_COLUMN = 50


def clime_column(
    matrix: Floats, column: int, bound: float, *, maxiter: int | None = None
) -> tuple[Floats, bool]:
    """Minimise ``|x|_1`` with ``matrix @ x`` within ``bound`` of the unit vector ``column``.

    ``matrix`` is positive definite and C-ordered, with a diagonal near one. Return x, and
    whether it is optimal.
    """
    p = len(matrix)
    x = np.zeros(p)
    basis = np.zeros((2, p), np.intp)
    scratch = np.zeros((7, p))
    limit = _PIVOTS_PER_COLUMN * (p + 1) if maxiter is None else maxiter
    return x, _solve_column(matrix, int(column), float(bound), x, basis, scratch, limit)


@subroutine
def _invert_basis(matrix: Floats, free: Indices, tight: Indices, size: int) -> Floats:
    """Invert H[tight, free] by Gauss-Jordan steps; the inverse is the right half of the result."""
    work = np.zeros((size, 2 * size))
    for i in range(size):
        work[i, size + i] = 1.0
        for j in range(size):
            work[i, j] = matrix[tight[i], free[j]]
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            if abs(work[i, j]) > abs(work[best, j]):
                best = i
        pivot = work[best, j]
        for k in range(j, 2 * size):
            value = work[best, k] / pivot
            work[best, k] = work[j, k]
            work[j, k] = value
        for i in range(size):
            factor = work[i, j]
            if i != j:
                for k in range(j, 2 * size):
                    work[i, k] -= factor * work[j, k]
    return work


@subroutine
def _add_row(total: Floats, matrix: Floats, row: int, amount: float) -> None:
    for j in range(len(total)):
        total[j] += amount * matrix[row, j]


@subroutine
def _drop(members: Indices, sign: Floats, place: int, count: int) -> None:
    sign[members[place]] = 0.0
    members[place] = members[count - 1]


@kernel
def _solve_column(
    matrix: Floats,
    column: int,
    bound: float,
    x: Floats,
    basis: Indices,
    scratch: Floats,
    limit: int,
) -> bool:
    """Write the solution for e = unit vector ``column`` into ``x``; return whether it is optimal.

    ``x`` and ``scratch``, of shape (7, p), come as zeros; ``basis`` is (2, p).
    """
    p = len(x)
    free = basis[0]
    tight = basis[1]
    free_sign = scratch[0]
    tight_sign = scratch[1]
    w = scratch[2]
    pull = scratch[3]
    residual = scratch[4]
    w_rate = scratch[5]
    pull_rate = scratch[6]
    size = 0
    for _ in range(limit):
        work = _invert_basis(matrix, free, tight, size)
        for j in range(p):
            x[j] = w[j] = residual[j] = pull[j] = pull_rate[j] = 0.0
        residual[column] = 1.0
        for a in range(size):
            for b in range(size):
                aim = (tight[b] == column) - bound * tight_sign[tight[b]]
                x[free[a]] += work[a, size + b] * aim
                w[tight[b]] += work[a, size + b] * free_sign[free[a]]
        for a in range(size):
            _add_row(residual, matrix, free[a], -x[free[a]])
            _add_row(pull, matrix, tight[a], w[tight[a]])

        # The worst fault: a constraint that fails, or an entry of x with the wrong sign.
        failing = -1
        wrong = -1
        worst = _FEASIBILITY_TOLERANCE
        for j in range(p):
            if tight_sign[j] == 0 and abs(residual[j]) - bound > worst:
                failing = j
                worst = abs(residual[j]) - bound
        for a in range(size):
            if -x[free[a]] * free_sign[free[a]] > worst:
                wrong = a
                worst = -x[free[a]] * free_sign[free[a]]
        if failing < 0 and wrong < 0:
            return np.isfinite(residual[column])

        # Mend it by moving w so that Hw stays put on the other free entries.
        n_free = n_tight = size
        if wrong >= 0:
            for b in range(size):
                w_rate[b] = -free_sign[free[wrong]] * work[wrong, size + b]
            _drop(free, free_sign, wrong, size)
            n_free -= 1
        else:
            towards = 1.0 if residual[failing] > 0 else -1.0
            for b in range(size):
                w_rate[b] = 0.0
                for a in range(size):
                    w_rate[b] -= towards * matrix[failing, free[a]] * work[a, size + b]
            tight[size] = failing
            tight_sign[failing] = w_rate[size] = towards
            n_tight += 1
        for b in range(n_tight):
            _add_row(pull_rate, matrix, tight[b], w_rate[b])

        # Stop where an entry of Hw reaches one in size, or a multiplier reaches zero.
        entering = -1
        leaving = -1
        step = np.inf
        for j in range(p):
            if free_sign[j] == 0 and abs(pull_rate[j]) > _SMALLEST_PIVOT:
                room = 1.0 - pull[j] if pull_rate[j] > 0 else 1.0 + pull[j]
                if room < step * abs(pull_rate[j]):
                    entering = j
                    step = room / abs(pull_rate[j])
        for b in range(n_tight):
            shrinks = w_rate[b] * tight_sign[tight[b]] < -_SMALLEST_PIVOT
            if shrinks and -w[tight[b]] / w_rate[b] < step:
                leaving = b
                step = -w[tight[b]] / w_rate[b]
        if step == np.inf:
            return False  # infeasible, which a positive definite H rules out
        if leaving >= 0:
            _drop(tight, tight_sign, leaving, n_tight)
            size = n_free
        else:
            free[n_free] = entering
            free_sign[entering] = 1.0 if pull_rate[entering] > 0 else -1.0
            size = n_tight
    return False
