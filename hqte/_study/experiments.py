"""A declared experiment: weights that undo unequal propensities, and the error within its blocks.

The units are rows, or clusters that each hold one arm. A block is small if it gives some arm a
single unit, as a pair does. Its arms' own spreads are then not known, and it counts as a whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._data.sample import Assignment, Sample
from hqte._study.influence import Cell, Influence
from hqte._util.arrays import Floats, Indices, Mask, group_sums


def propensities(sample: Sample) -> Floats:
    """Each row's probability of each arm, (K, n): as given, or the arm's share of its block."""
    assignment = sample.assignment
    assert assignment is not None
    if not assignment.has_fixed_counts:
        assert assignment.propensities is not None
        return assignment.propensities
    counts = Blocks.count(sample).counts
    return (counts / counts.sum(axis=1, keepdims=True))[assignment.blocks].T


def as_simple_trial(sample: Sample, population: str) -> Sample:
    """Weight row i of arm d by ``h_i / p_di``, so that its arm tells nothing of any covariate.

    Every estimator then needs the covariates for precision alone. The tilt h is the row's
    probability of being in the ``population``.
    """
    assignment = sample.assignment
    assert assignment is not None
    probabilities = propensities(sample)
    n = len(sample.arm)
    if np.ptp(probabilities, axis=1).any():
        control = probabilities[0]
        tilts = {"treated": 1 - control, "controls": control, "overlap": control * (1 - control)}
        factors = (
            tilts.get(population, 1.0) * probabilities.mean(axis=1, keepdims=True) / probabilities
        )
        weights = sample.weights * factors[sample.assigned, np.arange(n)]
        sample = replace(sample, given_weights=weights)
    shares = np.bincount(sample.assigned, sample.weights) / n
    blocks = assignment.blocks * assignment.has_blocks
    return replace(sample, assignment=Assignment(blocks, np.repeat(shares[:, None], n, axis=1)))


@dataclass(frozen=True, eq=False)
class Blocks:
    """U units in S blocks."""

    block: Indices  # (U,)
    arm: Indices  # (U,): to which it was assigned
    counts: Indices  # (S, K)

    @classmethod
    def of(cls, sample: Sample) -> "Blocks | None":
        """None without blocks, or if the clusters are no units, and so hold the blocks' gain."""
        if sample.assignment is None or not sample.assignment.has_blocks:
            return None
        if sample.clusters is not None and sample.assigned_units is not sample.clusters:
            return None
        return cls.count(sample)

    @classmethod
    def count(cls, sample: Sample) -> "Blocks":
        assert sample.assignment is not None
        first = np.unique(sample.assigned_units, return_index=True)[1]
        block = sample.assignment.blocks[first]
        arm = sample.assigned[first]
        counts = np.zeros((block.max() + 1, sample.n_arms), np.intp)
        np.add.at(counts, (block, arm), 1)
        return cls(block, arm, counts)

    @property
    def is_small(self) -> Mask:
        return np.asarray(self.counts.min(axis=1) < 2)

    @property
    def df(self) -> float:
        """The units of large blocks less their cells, and the small blocks less one."""
        within = np.sum(self.counts[~self.is_small] - 1)
        return float(within + max(self.is_small.sum() - 1, 0))

    def scores(self, totals: Floats) -> Floats:
        """``V = sum_s [(1 - 1 / n_s) sum_d n_sd v_sd + n_s m_s^2]``, from the units' (T, U) totals.

        m_s is their mean in block s, and v_sd their variance in its arm d (Bugni, Canay and
        Shaikh, 2019). A small block adds its squared total.
        """
        cell = self.block * self.counts.shape[1] + self.arm
        in_cell = self.counts.ravel()[cell]
        in_block = self.counts.sum(axis=1)
        in_arm = self.counts.sum(axis=0)[self.arm]
        deviations = totals - group_sums(cell, totals)[:, cell] / in_cell
        factor = (1 - 1 / in_block[self.block]) * in_cell / np.maximum(in_cell - 1, 1)
        factor *= 1 - 1 / in_arm  # the totals already allow for their arm's mean
        within = (deviations * np.sqrt(factor))[:, ~self.is_small[self.block]]
        between = group_sums(self.block, totals) / np.where(self.is_small, 1, np.sqrt(in_block))
        return np.hstack([within, between])

    def by_unit(self, totals: Floats) -> Floats:
        """Nearly the same variance, with each block's own share spread over its units."""
        cell = self.block * self.counts.shape[1] + self.arm
        sizes = self.counts.sum(axis=1)
        deviations = totals - group_sums(cell, totals)[:, cell] / self.counts.ravel()[cell]
        between = group_sums(self.block, totals) / np.where(self.is_small, np.sqrt(sizes), sizes)
        return deviations * ~self.is_small[self.block] + between[:, self.block]

    def resample(self, rng: np.random.Generator) -> Floats:
        """Each unit's weight in a replicate of the bootstrap, which keeps every block's shares.

        Small blocks are drawn whole. Large ones draw their sizes, and then one unit fewer than
        each arm has (Rao and Wu, 1988).
        """
        small = self.is_small
        sizes = self.counts.sum(axis=1)
        by_block = np.zeros(len(sizes))
        for among, probabilities in ((small, np.ones(len(sizes))), (~small, sizes)):
            if among.any():
                total = int(probabilities[among].sum())
                by_block[among] = (
                    rng.multinomial(total, probabilities[among] / total) / probabilities[among]
                )
        cell = self.block * self.counts.shape[1] + self.arm
        order = np.argsort(cell, kind="stable")
        in_cell = self.counts.ravel()
        drawing = np.repeat(np.arange(len(in_cell)), in_cell - 1)
        places = (np.cumsum(in_cell) - in_cell)[drawing] + rng.integers(in_cell[drawing])
        times = np.bincount(order[places], minlength=len(cell))
        within = times * (in_cell / np.maximum(in_cell - 1, 1))[cell]
        return by_block[self.block] * np.where(small[self.block], 1, within)


def covariance_root(sample: Sample, values: Floats) -> Floats:
    """From (k, n) influence values, a root of their covariance, with no small-sample factor."""
    if sample.survey is not None:
        return sample.survey.scores(values, sample.weights[None])
    blocks = Blocks.of(sample)
    return sample.totals(values) if blocks is None else blocks.scores(sample.totals(values))


def with_blocks(cell: Cell, arms: Sequence[Influence], sample: Sample, blocks: Blocks) -> Cell:
    """The same cell without the variance that blocking removes. It has summed any clusters."""
    totals = cell.scores
    if totals is None:
        totals = np.array([arm.in_all_rows(sample, d)[0] for d, arm in enumerate(arms)])
    scores = np.array([blocks.scores(own) for own in totals])
    return replace(cell, independent=(), scores=scores, df=np.minimum(cell.df, blocks.df))
