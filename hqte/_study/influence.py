"""What an estimand supplies for one cell, that cell's error, and all cells joined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._data.sample import Sample
from hqte._findings.findings import Finding, blanked, root_causes
from hqte._inference.comparisons import telling_biases
from hqte._inference.effects import Curve, Effects, condensed_together
from hqte._inference.estimates import Estimates, Part
from hqte._util.arrays import Floats, Indices, norms, ratio


@dataclass(frozen=True, eq=False)
class Influence:
    """One arm's estimates in one cell at T levels, and each of n rows' share in their error."""

    estimate: Floats  # (T,); NaN where it is not identified
    # (T, n): the error is about the sum over rows. None leaves it to the bootstrap.
    values: Floats | None = None
    within_arm: bool = False  # whether n counts the arm's own rows, and not all of the sample
    # (T, n) or (n,): each row's weight in the estimate, which tells how much each cluster counts.
    # By default it is the sampling weight in the arm's own rows, and zero in the others.
    loading: Floats | None = None
    # (T, T): if ``values`` is ``loading`` times scores of this known covariance, independent rows
    # get their variance from those two, which is steadier. Only with ``within_arm``.
    kernel: Floats | None = None
    # (n, s): the columns that were fitted, times the rows' weights in that fit; by default a mean.
    regressors: Floats | None = None
    bias: Floats | None = None  # (T,): a signed allowance, shared by all cells and both arms
    column_biases: Floats | None = None  # (p,): what each unselected column may add to the error
    # If the loadings' mean has scores of another covariance: that, and the (n,) weights of a mean.
    of_mean: tuple[Floats, Floats] | None = None

    def in_all_rows(self, sample: Sample, arm: int) -> tuple[Floats, Floats]:
        """The influence values and the loadings, (T, n) each, in all rows of the sample."""
        assert self.values is not None
        rows = sample.rows_of(arm) if self.within_arm else slice(None)
        by_default = (sample.weights * (sample.arm == arm))[rows]
        values, loading = np.zeros((2, len(self.values), len(sample.arm)))
        values[:, rows] = self.values
        loading[:, rows] = by_default if self.loading is None else self.loading
        return values, loading


@dataclass(frozen=True, eq=False)
class Cell:
    """All K arms' estimates in one cell, and what is known of their error."""

    value: Floats  # (K, T)
    df: Floats  # (K, K, T): of each arm's variance, and off the diagonal of each difference's
    within_arms: bool  # whether the arms' independent errors come from separate rows
    independent: tuple[Part, ...]  # each arm's error if rows are independent, or nothing
    scores: Floats | None = None  # (K, T, clusters or replicates)
    bias: Floats | None = None  # (K, T)
    findings: tuple[Finding, ...] = ()
    column_biases: Floats | None = None  # (K, p)
    of_target: Floats | None = None  # (K, T, m): the influence values of another population's rows
    links: Floats | None = None  # (K, T, units): see `Effects`
    of_means: tuple[tuple[Floats, Floats], ...] = ()  # by arm: see `Influence`
    is_apart: bool = False  # whether no other cell has any of the rows behind ``independent``

    @classmethod
    def of(cls, arms: Sequence[Influence], findings: Sequence[Finding] = ()) -> "Cell":
        """The cell if its rows are independent."""
        value = np.array([arm.estimate for arm in arms], dtype=float)
        bias = [np.zeros(value.shape[1]) if arm.bias is None else arm.bias for arm in arms]
        columns = [arm.column_biases for arm in arms if arm.column_biases is not None]
        return cls(
            value,
            df=np.full((len(arms), *value.shape), np.inf),
            within_arms=arms[0].within_arm,
            independent=tuple(_independent(arm) for arm in arms if arm.values is not None),
            bias=None if all(arm.bias is None for arm in arms) else np.array(bias),
            findings=tuple(findings),
            column_biases=np.array(columns) if len(columns) == len(arms) else None,
            of_means=tuple(arm.of_mean for arm in arms if arm.of_mean),
        )

    def apart(self, rows: Indices | slice = slice(None)) -> "Cell":
        """The same cell, whose influence values lie in rows that no other cell has."""
        if not self.independent:
            return self
        own = [Part(part.factor[..., rows]) for part in self.independent]
        return replace(self, independent=tuple(condensed_together(own)), is_apart=True)


def _independent(arm: Influence) -> Part:
    factor = arm.values if arm.kernel is None else arm.loading
    assert factor is not None
    assert arm.kernel is None or arm.within_arm
    # One memory layout, so that sums round alike whether or not a worker returned the arrays.
    return Part(np.ascontiguousarray(factor)[None], arm.kernel)


def gather(labels: Sequence[str], tau: Floats, cells: Sequence[Cell]) -> Effects:
    """Join cells that were measured alike, on the same rows, clusters or replicates."""
    first = cells[0]
    n_arms = len(first.value)
    kinds = []  # of parts, each by arm
    if first.independent:
        kinds.append([_of_rows(cells, d) for d in range(n_arms)])
        if first.of_means:
            kinds.append(list(map(_split_off, kinds[0], first.of_means)))
    n_separate = len(kinds) * first.within_arms
    if first.scores is not None:
        kinds.append([Part(own) for own in _by_arm([cell.scores for cell in cells])])
    if first.of_target is not None:
        kinds.append([Part(own) for own in _by_arm([cell.of_target for cell in cells])])
    if any(cell.bias is not None for cell in cells):
        bias = _by_arm([np.zeros_like(c.value) if c.bias is None else c.bias for c in cells])
        kinds.append([Part(own[..., None], exact=True) for own in bias])
    values = _by_arm([blanked(cell.value, tau, cell.findings) for cell in cells])
    df = np.stack([cell.df for cell in cells], axis=2)
    arms = [
        Estimates(tuple(labels), tau, values[d], df[d, d], tuple(kind[d] for kind in kinds))
        for d in range(n_arms)
    ]
    biases = None
    if all(cell.column_biases is not None for cell in cells):
        biases = telling_biases(np.array([cell.column_biases for cell in cells]))
    effects = Effects(
        tuple(arms), df, tuple(root_causes(c.findings) for c in cells), n_separate, biases
    )
    if first.links is not None:
        # A target's rows come first, since they are the same for all outcomes.
        links = [np.dstack([x for x in (c.of_target, c.links) if x is not None]) for c in cells]
        effects = replace(effects, links=np.nan_to_num(_by_arm(links), copy=False))
    return _with_missing_errors(effects)


def _by_arm(arrays: list) -> Floats:
    """From arrays with the arms along the first axis to one with the cells along the second."""
    return np.ascontiguousarray(np.stack(arrays, axis=1))


def _of_rows(cells: Sequence[Cell], d: int) -> Part:
    """An arm's error from independent rows, or as much of it as the clusters' scores lack."""
    own = [cell.independent[d] for cell in cells]
    if len(cells) == 1 and cells[0].scores is None:
        return own[0]  # a copy might be half of all that the fit holds
    width = max(part.factor.shape[2] for part in own)  # cells that are apart may differ in it
    factor = np.zeros((len(own), own[0].factor.shape[1], width))
    for k, part in enumerate(own):
        factor[k, :, : part.factor.shape[2]] = part.factor[0]
    for k, cell in enumerate(cells):
        if cell.scores is not None:
            factor[k] *= _shortfall(own[k].size[0], cell.scores[d])[:, None]
    return Part(factor, own[0].kernel, blocks=np.arange(len(own)) if cells[0].is_apart else None)


def _split_off(part: Part, of_mean: tuple[Floats, Floats]) -> Part:
    """Take the loadings' mean out of a part, in place, and make it a part of its own."""
    kernel, weights = of_mean
    direction = weights / np.linalg.norm(weights)
    along = part.factor @ direction
    for t in range(along.shape[1]):
        part.factor[:, t] -= along[:, t, None] * direction
    return Part(along[..., None], kernel)


def _with_missing_errors(effects: Effects) -> Effects:
    """No standard error may be zero in silence, as a bootstrap's is on a mass point."""

    missing = np.zeros(effects.arms[0].value.shape, bool)
    for d in range(1, len(effects.arms)):
        effect = effects.joint([Curve(d, baseline=0)])
        missing |= ~(effect.std_error > 0) & ~np.isnan(effect.value)
    findings = [
        (*found, Finding.of("no standard error", effects.tau[own])) if own.any() else found
        for found, own in zip(effects.findings, missing, strict=True)
    ]
    return replace(effects, findings=tuple(findings))


def _shortfall(std_error: Floats, scores: Floats) -> Floats:
    """The multiple of independent rows' error, (T,), that lifts an arm's variance to theirs.

    Rows of one cluster and arm are hardly ever negatively correlated. A smaller variance means
    noise, or covariates that soak up the clusters' sums, as their own dummies do entirely.
    """
    return np.sqrt(np.clip(1 - ratio(norms(scores), std_error) ** 2, 0, 1))
