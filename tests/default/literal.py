"""Steps 6 to 11 of docs/method.md, which give the estimate, with general-purpose solvers.

For equally weighted, untied, independent rows. The models come from literal_models.py.
"""

import cvxpy as cp
import numpy as np
from scipy import integrate, optimize, stats
from statsmodels.api import QuantReg

normal = stats.norm


def typical(r):
    size = np.abs(r)
    return np.minimum(size, np.sort(size)[9 * len(r) // 10]).mean()


def clip(r, sizes):
    return np.clip(r, -sizes * typical(r), sizes * typical(r))


def triangle(r, h):
    return stats.triang(0.5, -h, 2 * h)


def score(r, tau, h):
    return tau - triangle(r, h).cdf(-r)


def solve_scores(a, y, tau, h, start):
    def scores(b):
        return a.T @ score(y - a @ b, tau, h)

    def jacobian(b):
        return -a.T * np.maximum(h - np.abs(y - a @ b), 0) @ a / h**2

    found = optimize.root(scores, start, jac=jacobian, method="lm", tol=1e-14)
    assert np.abs(found.fun).max() < 1e-7
    return found.x


class Arm:
    """``columns`` and ``y`` are in standard units; those at ``selected`` are fitted."""

    def __init__(self, columns, y, scale, selected, earlier=None):
        self.columns = columns
        self.n, self.scale, self.selected = len(y), scale, selected
        self.everything, self.y = columns / scale[:, None], y / scale
        self.a = a = self.everything[:, selected]
        self.hat = a @ np.linalg.pinv(a)
        self.h = np.minimum(np.diag(self.hat), 0.9)
        if earlier is None:
            earlier = QuantReg(self.y, a).fit(0.5, p_tol=1e-11, max_iter=50_000).resid
        start = np.linalg.lstsq(a, self.y - earlier)[0]
        self.centre = solve_scores(a, self.y, 0.5, 2 * typical(earlier), start)
        self.errors = (self.y - a @ self.centre) / np.sqrt(1 - self.h)

    def taking(self, positions, columns=None):
        """The arm with further columns fitted."""
        selected = list(dict.fromkeys([*self.selected, *positions]))
        if len(selected) == len(self.selected):
            return self
        columns = self.columns if columns is None else columns
        residual = self.y - self.a @ self.centre
        return Arm(columns, self.y * self.scale, self.scale, selected, residual)

    def outside(self, v):
        return v - self.hat @ v

    def balance(self, z, gamma):
        """Step 6."""
        n, unit = self.n, np.mean(self.scale**-2.0)
        others = np.setdiff1d(np.arange(len(z)), self.selected)
        if not len(others):
            return np.linalg.pinv(self.a).T @ z[self.selected]
        new = np.sum(self.outside(self.everything[:, others]) ** 2, axis=0) / n
        u = cp.Variable(n)
        gap = cp.abs(self.everything[:, others].T @ u - z[others])
        excess = cp.pos(gap - gamma * np.sqrt(np.maximum(new, unit / 2)))
        cost = cp.sum_squares(u) + cp.sum_squares(excess) / (0.02 * unit * n)
        cp.Problem(cp.Minimize(n * cost), [self.a.T @ u == z[self.selected]]).solve(
            "CLARABEL", canon_backend="SCIPY"
        )
        return u.value

    def weights(self, z):
        """Step 6, at the gamma that is two standard errors."""
        u = np.linalg.pinv(self.a).T @ z[self.selected]
        for _ in range(3):
            u = self.balance(z, 2 * np.linalg.norm(u))
        return u

    def deconvolution(self, tau, share, error):
        """Step 9: the move back from the signal that is left, and its error."""
        size = clip(self.errors, 3).std()
        widths = np.sqrt(self.n ** (-2 / 7) + np.array([0, max(share, 1e-6)]))

        def quantile(width):
            def excess(q):
                return normal.cdf(q, self.errors / size, width).mean() - tau

            return optimize.brentq(excess, -9, 9)

        slope = size * (quantile(widths[1]) - quantile(widths[0])) / np.ptp(np.hypot(1, widths))
        return slope * (np.sqrt(1 - share) - 1), slope * error / (2 * np.sqrt(1 - share))

    def refit(self, tau):
        """Steps 8 and 9."""
        n, a, h = self.n, self.a, self.h
        half = 0.65 * (n / 200) ** (-1 / 4)
        knots = normal.ppf(tau) + np.array([-half, 0, half])
        q = np.quantile(self.errors, normal.cdf(knots), method="hazen")
        sigma = (q[2] - q[0]) / (2 * half)
        self.tau, self.window = tau, np.ptp(normal.cdf(knots))
        self.sparsity = sigma / normal.pdf(normal.ppf(tau))
        evenness = np.clip(np.diff(q).min() / half / sigma, 0.25, 1)
        self.wide, self.narrow = np.array([0.8, 0.55]) * (n / 200) ** (-1 / 3) * evenness

        self.ones = ones = self.hat @ np.ones(n)
        start = self.centre + q[1] * np.linalg.pinv(a) @ ones
        slopes = solve_scores(a, self.y, tau, self.wide * sigma, start)
        residual = self.y - a @ slopes
        self.psi = score(residual, tau, self.wide * sigma)
        pull = self.sparsity * self.psi * h / (1 - h)
        aim = normal.cdf(normal.ppf(tau) / np.sqrt(1 + self.narrow**2 / 6))
        (shift,) = solve_scores(ones[:, None], residual + pull / 2, aim, self.narrow * sigma, [0])
        last = residual + pull / 2 - shift * ones
        self.narrow_psi = score(last, aim, self.narrow * sigma)
        self.narrow_density = triangle(last, self.narrow * sigma).pdf(last)
        stretch = np.clip(np.sqrt(h / 0.02), 1, 2)
        self.density = triangle(residual, self.wide * sigma * stretch).pdf(residual + pull)
        self.density *= self.blurred(self.wide) / self.blurred(self.wide * stretch)
        return slopes + shift * np.linalg.pinv(a) @ ones

    def blurred(self, width):
        return normal.pdf(normal.ppf(self.tau), scale=np.sqrt(1 + width**2 / 6))

    def correction(self, u):
        """Step 10."""
        return self.sparsity * self.outside(u) @ self.psi

    def variance(self, u):
        """Step 11."""
        a, h, f, tau, ones = self.a, self.h, self.density, self.tau, self.ones
        beyond = self.sparsity * self.outside(u)
        left = u - (u @ ones) * f * ones / (f @ ones**2) - f * beyond
        slopes = beyond + a @ np.linalg.solve(a.T * f @ a, a.T @ left)
        level = (u @ ones) * ones / (self.narrow_density @ ones**2)
        sandwich = np.sum((slopes * self.psi + level * self.narrow_psi) ** 2 / (1 - h))
        sandwich /= 1 + 1.5 * f.var() / f.mean() ** 2 * (u**2 @ h) / (u @ u)

        def moment(k):
            def integrand(e):
                return score(e - normal.ppf(tau), tau, self.narrow) ** k * normal.pdf(e)

            edges = normal.ppf(tau) + self.narrow * np.array([-1, 0, 1])
            return integrate.quad(integrand, -8, 8, points=edges)[0]

        smoothed = (moment(2) - moment(1) ** 2) * (self.blurred(0) / self.blurred(self.narrow)) ** 2
        formula = smoothed * self.sparsity**2 * np.sum(u**2 / (1 - h))
        noise = (1 - self.window) / (self.window * self.n)
        return max(sandwich, (sandwich + formula) / 2) * (1 + 2.4 * noise)


def inverse_weights(arm, shares, chance, total):
    """Step 7: the weights toward which an arm's own shrink."""
    v = shares / chance * arm.scale
    for _ in range(2):
        v = np.minimum(v, 0.5 * v.sum() / np.sqrt(np.count_nonzero(v)))
    return v * total / np.sum(v / arm.scale)


def shrink(arms, u, v, units, budget):
    """Step 7: how far they do."""
    steps = [arm.outside(b - a) for arm, a, b in zip(arms, u, v, strict=True)]
    e = [clip(arm.errors, 3) * k for arm, k in zip(arms, units, strict=True)]
    variance, cost = (sum(w[d] @ w[d] * np.mean(e[d] ** 2) for d in (0, 1)) for w in (u, steps))
    gap = np.concatenate([-steps[0] * e[0], steps[1] * e[1]])
    share = min(1, max(budget * variance / cost, abs(gap.sum()) / np.linalg.norm(gap) - 2))
    return [a + share * step for a, step in zip(u, steps, strict=True)]


def calibrate(arm, u, columns, target):
    """Step 7, under a scale."""
    sizes = np.linalg.norm(columns, axis=0)
    free, gap = arm.outside(columns / sizes), (target - u @ columns) / sizes
    for ridge in [0, *np.geomspace(1e-8, 1, 200)]:
        step = free @ np.linalg.pinv(free.T @ free + ridge * np.eye(len(gap)), 1e-8) @ gap
        if step @ step <= 0.15 * u @ u:
            return u + step
    return u


def way_back(arm, rows, coef, origin, width, reach):
    """Step 10, under a scale: the rows' quantiles and slopes. The first column is the constant."""
    fitted, leverage = rows @ coef, np.sum((rows @ np.linalg.pinv(arm.a)) ** 2, axis=1)
    point = coef[0] + (fitted - coef[0]) * np.minimum(
        max(0.1, 3 * np.median(leverage)) / leverage, 1
    )
    point = np.clip(point, reach.min(), reach.max())
    slope = width * np.cosh(point)
    return origin + width * np.sinh(point) + slope * (fitted - point), slope
