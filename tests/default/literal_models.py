"""Steps 1 to 5 of docs/method.md, which give the models, with no shortlist and no shortcut.

For two arms of equally weighted, untied, independent rows. Column 0 is the constant.
"""

from itertools import combinations

import numpy as np
from default.literal import Arm, clip, typical
from scipy import linalg, optimize, stats
from scipy.special import expit

normal = stats.norm


def standard(x):
    """Step 1."""
    return np.column_stack([np.ones(len(x)), stats.zscore(x[:, 1:])])


def outside(a, v):
    return v - a @ np.linalg.lstsq(a, v, rcond=None)[0]


def critical(false_entries, p):
    return normal.isf(false_entries / max(p, 64) / 2)


def passing(fitted, columns, scores, bars):
    """Step 2: the columns that enter by their score tests, one at a time."""
    scores = outside(fitted, scores)
    scores = scores / np.sqrt(np.sum(scores**2, axis=0) / (len(fitted) - fitted.shape[1]))
    found, running = [], True
    while True:
        new = outside(np.column_stack([fitted, columns[:, found]]), columns)
        lengths = np.linalg.norm(new, axis=0)
        new = new / np.where(lengths > 1e-6, lengths, np.inf)
        t = scores.T @ new
        skew = np.outer(np.mean(scores**3, axis=0), np.sum(new**3, axis=0))
        bar = np.array(bars)[:, None] + (np.sum(new**4, axis=0) > 1 / 10)
        margin = (np.abs(t) - bar - np.maximum(np.sign(t) * skew, 0) * (bar**2 - 1) / 6).max(axis=0)
        running = running & (margin > 0)
        if not running.any():
            return found
        found.append(int((margin * running).argmax()))
        scores = outside(new[:, found[-1:]], scores)


def ranks(arm):
    return (stats.rankdata(arm.y - arm.a @ arm.centre) - 0.5) / arm.n - 0.5


def select(x, y, scale, selected):
    """Step 2: an arm's location."""
    bars = critical(0.2, x.shape[1]) + np.array([0, 0.4, 0.4])
    while True:
        arm = Arm(x, y, scale, selected)
        scores = np.clip(ranks(arm)[:, None], [-1, -1, 0.3], [1, -0.3, 1])
        new = passing(arm.a, arm.everything, scores - scores.mean(axis=0), bars)
        if not new:
            return arm
        selected = [*selected, *new]


def size_score(size, scale):
    score = np.minimum(size / scale / typical(size / scale), 3)
    return score - score.mean()


def scale_columns(x, scale, used, score, false_entries):
    weighted = x / scale[:, None]
    bar = critical(false_entries, x.shape[1])
    return passing(weighted[:, [0, *used]], weighted, score[:, None], [bar])


def fit_scale(x, size, used):
    """Step 2: the scale, and the columns that explain it."""
    while True:
        a, scale = x[:, [0, *used]], np.full(len(x), typical(size))
        for _ in range(6):
            fitted = a @ np.linalg.lstsq(a / scale[:, None], np.minimum(size / scale, 3))[0]
            scale = np.maximum(fitted, 0.25 * np.abs(fitted).mean())
        new = scale_columns(x, scale, used, size_score(size, scale), 0.02)
        if not new:
            return scale, used
        used = [*used, *new]


def location_scale(x, y, parts, start=()):
    """Step 2. ``parts`` are the arms' runs of rows."""
    p, sizes = x.shape[1], [len(y[s]) for s in parts]
    start = list(range(p)) if p <= min(40, min(sizes) / 8) else [0, *start]
    arms, used = [select(x[s], y[s], np.ones(len(y[s])), start) for s in parts], []
    for _ in range(2):
        size = [np.abs(arm.errors * arm.scale) for arm in arms]
        size = np.concatenate([each / typical(each) for each in size])
        scale, used = fit_scale(x, size, used)
        gaps = [size_score(size[s], scale[s]) for s in parts]
        contrast = np.concatenate([-gaps[0] * sizes[1], gaps[1] * sizes[0]])
        assert not scale_columns(x, scale, [], contrast, 0.002), "the arms need their own scales"
        if used:
            arms = [
                select(x[s], y[s], scale[s] / scale[s].mean(), sorted({*arm.selected, *used}))
                for s, arm in zip(parts, arms, strict=True)
            ]
    joint = arms[0].selected + arms[1].selected
    for repeat in range(6):
        arms = [arm.taking(joint) for arm in arms]
        fitted = linalg.block_diag(*(arm.a for arm in arms))
        columns = np.vstack([arm.everything for arm in arms])
        scores = np.concatenate([ranks(arm) for arm in arms])[:, None]
        joint = passing(fitted, columns, scores, [critical(3, p)])
        if len(joint) < (3 if repeat else 1):
            break
    return [arm.taking(joint) for arm in arms]


def evidence(scores, variances):
    """Step 3: a squared t from the arms' scores, on the first axis."""
    apart = np.sum(scores**2 / variances, axis=0) - 4 * (len(scores) - 1)
    return np.maximum(scores.sum(axis=0) ** 2 / variances.sum(axis=0), apart)


def evident(x, y, parts, arms):
    """Step 3: backward elimination."""
    columns = sorted(set(arms[0].selected + arms[1].selected) - {0})
    while columns:
        scores, variances = np.empty((2, 2, len(columns)))
        for d, (s, arm) in enumerate(zip(parts, arms, strict=True)):
            residual = y[s] - x[s][:, arm.selected] @ arm.centre
            a = x[s][:, [0, *columns]]
            coef = np.linalg.lstsq(a, y[s] - residual + clip(residual, 3))[0][1:]
            noise = np.mean(clip(residual, 3) ** 2)
            variances[d] = 1 / np.diag(np.linalg.inv(a.T @ a))[1:]
            scores[d] = coef / np.sqrt(noise) * variances[d]
        wald = evidence(scores, variances)
        if wald.min() > critical(0.05, 64) ** 2:
            break
        del columns[wald.argmin()]
    return sorted(columns, key=lambda j: -sum(np.corrcoef(x[s, j], y[s])[0, 1] ** 2 for s in parts))


def huber(a, y, scale=1.0):
    hat, fitted = a @ np.linalg.pinv(a), np.full(len(y), np.median(y))
    for _ in range(40):
        fitted = hat @ (fitted + scale * clip((y - fitted) / scale, 2))
    return fitted


def outcome_tests(y, parts):
    """Step 3: for given regressors, the rows' weights and the residuals that terms must explain."""

    def linearise(a):
        location, size = np.empty((2, len(y)))
        for s in parts:
            scale, hat = 1.0, a[s] @ np.linalg.pinv(a[s])
            for _ in range(3):
                residual = y[s] - huber(a[s], y[s], scale)
                size[s] = scale * np.abs(clip(residual / np.sqrt(1 - np.diag(hat)) / scale, 3))
                location[s] = scale * clip(residual / scale, 2) / size[s].mean()
                size[s] /= size[s].mean()
                scale = np.maximum(hat @ size[s], 0.25)
        return np.ones(len(y)), [location, size]

    return linearise


def logit(a, treated):
    """Step 4: the propensities."""
    prior = 0.2 * a.var(axis=0)
    found = optimize.root(lambda b: a.T @ (treated - expit(a @ b)) - prior * b, 0 * a[0])
    return expit(a @ found.x)


def treatment_tests(treated):
    def linearise(a):
        chance = logit(a, treated)
        root = np.sqrt(chance * (1 - chance))
        return root, [(treated - chance) / root]

    return linearise


def families(v):
    """Step 3: a variable's line, square, hinges and steps, less their means."""
    ordered, n = np.sort(v), len(v)
    cuts = np.round(np.arange(1, 63) * n / 63).astype(int).clip(10, n - 10)
    knots = (ordered[cuts - 1] + ordered[cuts]) / 2
    hinges = np.where(cuts > n / 2, np.maximum(v[:, None], knots), np.minimum(v[:, None], knots))
    line = stats.zscore(v)[:, None]
    return [f - f.mean(axis=0) for f in (line, line**2, hinges, 1.0 * (v[:, None] > knots))]


class Search:
    """Step 3. A term is the set of its variables and its values; ``pool`` maps names to values."""

    def __init__(self, x, parts, linearise, columns, pool):
        self.x, self.parts, self.linearise = x, parts, linearise
        self.columns, self.pool, self.terms, self.pvalue = list(columns), dict(pool), [], 1.0

    @property
    def regressors(self):
        return np.column_stack([self.x[:, [0, *self.columns]], *(v for _, v in self.terms)])

    def lines(self):
        return [({j}, self.x[:, j], max(self.x.shape[1], 64)) for j in range(1, self.x.shape[1])]

    def shapes(self, products):
        x, p = self.x, max(self.x.shape[1], 64)
        found = [({j}, v**2, p) for (j,), v, _ in self.lines()]
        pairs = combinations(range(1, x.shape[1]), 2)
        found += [({j, k}, x[:, j] * x[:, k], p * p) for j, k in pairs]
        parents = [(set(), 1.0)]
        if products:
            parents += [({j}, stats.zscore(v)) for j, v in self.pool.items()]
            parents += [term for term in self.terms if len(term[0]) < 3]
        for j, v in self.pool.items():
            for family in families(v):
                for used, parent in parents:
                    rivals = len(self.pool) * family.shape[1] * (len(parents) if used else 1)
                    found += [({j, *used}, parent * f, rivals) for f in family.T if j not in used]
        return found

    def best(self, candidates, root, residual, significance):
        """The candidate that passes its test and gains most, and its p-value."""
        a, (_, values, rivals) = self.regressors * root[:, None], zip(*candidates, strict=True)
        values, scores, lengths, noise = np.transpose(values) * root[:, None], [], [], []
        for s in self.parts:
            new, left = outside(a[s], values[s]), outside(a[s], residual[s])
            scores.append(left @ new)
            lengths.append(np.sum(new**2, axis=0) + 1e-9)
            noise.append(np.maximum(left**2 @ new**2 / lengths[-1], np.mean(left**2) / 2))
        scores, lengths, noise = map(np.array, (scores, lengths, noise))
        pvalues = 2 * normal.sf(np.sqrt(evidence(scores, lengths * noise))) * rivals
        bars = normal.isf(significance / np.array(rivals) / 2)
        gain = np.sum(scores**2 / lengths, axis=0) / noise.min() - bars**2
        k = np.where(pvalues < significance, gain, -np.inf).argmax()
        return (candidates[k], pvalues[k]) if pvalues[k] < significance else (None, 1.0)

    def add_column(self, root, residual, false_entries):
        line, _ = self.best(self.lines(), root, residual, false_entries)
        if line:
            self.columns += line[0]
            self.pool[self.columns[-1]] = line[1]
        return bool(line)

    def add_term(self, root, residual, significance, products):
        term, pvalue = self.best(self.shapes(products), root, residual, significance)
        if term:
            used = term[0] - {"linear predictor"}
            self.columns += used - set(self.columns)
            self.pool |= {j: self.x[:, j] for j in used}
            self.terms.append(term[:2])
            self.pvalue = min(self.pvalue, pvalue)
        return bool(term)

    def run(self, significance, products):
        while True:
            root, residuals = self.linearise(self.regressors)
            if not any(
                self.add_column(root, r, 0.05) or self.add_term(root, r, significance, products)
                for r in residuals
            ):
                return self


def outcome_search(x, y, parts, columns):
    pool = {j: x[:, j] for j in columns[:24]}
    if len(pool) > 1:
        fitted = np.concatenate([huber(x[s][:, [0, *columns]], y[s]) for s in parts])
        arms = linalg.block_diag(*(x[s, :1] for s in parts))
        coef = np.linalg.lstsq(outside(arms, x[:, list(pool)]), fitted)[0]
        pool["linear predictor"] = x[:, list(pool)] @ coef
    return Search(x, parts, outcome_tests(y, parts), columns, pool)


def choose_scale(y, a, parts):
    """Step 3: the c and w of the best transform, or None."""

    def likelihood(values):
        ordered = [np.sort(values[s] - huber(a[s], values[s])) for s in parts]
        return -sum(len(r) * np.log(r[12:] - r[:-12]).mean() for r in ordered)

    deviation = np.median(np.abs(y - np.median(y))[y != np.median(y)])
    low, middle, high, *bends = np.quantile(y, [0.01, 0.5, 0.99, 0.1, 0.25, 0.5, 0.75, 0.9])
    end, sign = (low, -1) if high + low >= 2 * middle else (high, 1)
    grid = [(end + sign * gap, gap / 4) for gap in deviation * np.geomspace(0.02, 6, 9)]
    grid += [(c, w * deviation) for c in bends for w in (0.1, 0.3, 1)]
    gains = [
        likelihood(np.arcsinh((y - c) / w)) - np.log(np.hypot(w, y - c)).sum() - likelihood(y)
        for c, w in grid
    ]
    return grid[np.argmax(gains)] if max(gains) > 0.01 * len(y) + 0.5 * len(y) ** 0.5 else None


def curvature(x, y, parts, arms):
    """Step 3: the search that has ended, the scale, and whether the linear model is rejected."""
    search = outcome_search(x, y, parts, evident(x, y, parts, arms)).run(0.002, products=False)
    if not search.terms:
        for j in [j for j in list(search.pool)[:2] if j != "linear predictor"]:
            root, (residual, _) = search.linearise(search.regressors)
            square, _ = search.best([({j}, x[:, j] ** 2, 1)], root, residual, 2 * normal.sf(2))
            search.terms += [square[:2]] if square else []
        return search, None, False
    rejected, scale = search.pvalue < 0.0002, choose_scale(y, search.regressors, parts)
    if scale:
        search = outcome_search(x, np.arcsinh((y - scale[0]) / scale[1]), parts, search.columns)
    return search.run(0.05, products=True), scale, rejected or bool(scale)


def treatment_search(x, treated):
    """Step 4."""
    search = Search(x, [slice(None)], treatment_tests(treated), [], {}).run(0.002, False)
    while True:
        root, (residual,) = search.linearise(search.regressors)
        if not search.add_column(root, residual, 1):
            return search


def deal(y):
    folds = (stats.rankdata(np.abs(y - np.median(y)), "ordinal") - 1) % 16
    return folds, folds == np.arange(16)[:, None]


def spread(sums):
    return np.sum((sums - sums.mean(axis=0)) ** 2) * 16 / 15


def dense_indices(x, y, treated, arms):
    """Step 5: the indices and the allowance."""
    n, fitted = len(y), x[:, arms[0].selected]
    block = outside(fitted, np.delete(x, arms[0].selected, axis=1))
    _, members = deal(y)
    v = outside(fitted, 1.0 * treated)
    r = np.concatenate([clip(arm.y - arm.a @ arm.centre, 3) * arm.scale for arm in arms])

    def z(left, right):
        products = (left @ right.T + right @ left.T) * (1 - np.eye(16))
        expected = 2 * np.vdot(left, right) * fitted.shape[1] / n
        return (products.sum() - expected) / np.sqrt(2 * np.sum(products**2))

    a, b = members * v @ block, members * outside(v[:, None], r) @ block
    penalty = (spread(a) / (v @ v)) ** 2 / n / (1 + max(z(b, b), 0) / 2)
    inverse = np.linalg.inv(block.T @ block + penalty * np.eye(block.shape[1]))
    noise = a - a.mean(axis=0)
    t = 1 / (1 - penalty * np.sum(noise @ inverse * noise) / np.sum(noise**2))
    prediction = block @ inverse @ block.T @ v
    full = v - t * prediction
    cost = (full @ full) * (v @ v) / (full @ v) ** 2 - 1
    s = max((z(a, a) + z(b, b)) / 2 + abs(z(a, b)), 0) ** 2 / 2
    kappa = s / (s + cost / 2)
    u = (1 - kappa) * v / (v @ v) + kappa * full / (full @ v)
    indices = [prediction - (u @ prediction) * v]
    allowance = (1 - kappa) * cost * (2 * kappa + cost / (cost + 2))
    if block.shape[1] ** 2 <= min(arm.n for arm in arms):
        return np.transpose(indices), allowance

    used = np.column_stack([v, prediction])
    sources = [outside(used * own[:, None], r * own) for own in (~treated, treated)]
    return np.column_stack([*indices, out_of_fold(block, sources, y)]), allowance


def out_of_fold(block, sources, y):
    """Step 5: the outcome's index from each source."""
    folds, members = deal(y)
    sums = [members * source @ block for source in sources]
    p = sum(map(spread, sums)) / np.sum(np.square(sources))
    return np.transpose([np.sum(block * (b.sum(axis=0) - b[folds]), axis=1) / p for b in sums])


def strong_columns(arms, p):
    """Step 5: those that stay out of the block when the signal is measured."""
    strong = {0}
    for arm in arms:
        sizes = arm.a @ arm.centre @ np.linalg.qr(arm.a)[0]
        t = np.abs(sizes) / np.sqrt(np.mean(clip(arm.y - arm.a @ arm.centre, 3) ** 2))
        strong |= set(np.compress(t > 2 * critical(3, p), arm.selected))
    return sorted(strong)


def missed_signal(x, y, treated, arms, strong):
    """Step 5: each arm's share of signal and its error, once the arms fit the indices too."""
    block, masks = outside(x[:, strong], np.delete(x, strong, axis=1)), [~treated, treated]
    lefts = [clip(arm.y - arm.a @ arm.centre, 3) * arm.scale for arm in arms]
    backs = [arm.a @ (arm.centre * ~np.isin(arm.selected, strong)) * arm.scale for arm in arms]
    r = np.concatenate(lefts) + np.concatenate(backs)
    m = out_of_fold(block, [r * own for own in masks], y)
    rows = []
    for d, (own, arm, left) in enumerate(zip(masks, arms, lefts, strict=True)):
        variance = left @ left / (arm.n - len(arm.selected))
        df = arm.n - len(strong)
        theta = np.linalg.lstsq(m[own], r[own])[0][d]
        before, after = r[own] @ r[own] / df, np.sum(outside(m[own], r[own]) ** 2) / df
        apart = 1 / block.shape[1]
        unit = ((1 - apart) * before + apart * after) / (1 + apart * max(theta, 0))
        error = unit * np.sqrt(2 * after) / np.linalg.norm(outside(m[own][:, [1 - d]], m[own, d]))
        rows.append([variance, variance - after + theta * unit, error])
    return signal_shares(*np.transpose(rows))


def signal_shares(variance, signal, error):
    """Step 5: from each arm's own estimate of its signal, to its share and the error of that."""
    gap, f = variance - variance.min(), np.r_[[0] * 40, np.arange(21) / 20, [1] * 20]
    common = np.array([np.average(signal - each * gap, weights=error**-2) for each in f])
    likelihood = normal.pdf(signal, common.clip(0)[:, None] + np.outer(f, gap), error).prod(axis=1)
    mean, common = np.average([f, common], axis=1, weights=likelihood).clip(0)
    noise, spread = 1 / np.sum(error**-2), np.average((f - mean) ** 2, weights=likelihood)
    kept = common**2 / (common**2 + noise)
    both = [kept * common + mean * gap, np.sqrt(kept * noise) + np.sqrt(spread) * gap]
    return np.transpose(both / variance)
