"""The bootstrap: resample rows, or whole clusters, and repeat the whole fit."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqte._data.sample import Sample
from hqte._findings.findings import Finding
from hqte._study.experiments import Blocks
from hqte._study.influence import Cell
from hqte._util.arrays import Floats, Indices, Mask
from hqte.exceptions import EstimationError

# Sets the resamples apart from other draws that derive from the same seed.
RANDOM_STREAM = 2

DEFAULT_REPS = 200  # leaves a standard error with 5% of simulation noise
MIN_REPS = 10  # with fewer, that noise is over a quarter
MAX_REPS = 100_000  # the noise is 0.2% here, and every replicate is a whole fit

# The replicates that succeed are a selected lot; below this share they describe nothing.
MIN_SHARE_SUCCEEDED = 0.5

_REMEDY = "The data may be too few to resample; compare with the other values of cov_type."


@dataclass(frozen=True)
class Replicate:
    """One cell's estimates on one resample, or the error that stood in their way."""

    value: Floats | float = np.nan  # (K, T)
    converged: bool = True
    error: str | None = None


# From a resample to each cell's (K, T) estimates, or to its `Replicate` if there is more to say.
# It is sent to workers, so it must pickle. An EstimationError fails the replicate in all cells.
Statistic = Callable[[Sample], Iterable[Floats | Replicate]]


@dataclass(frozen=True)
class Plan:
    """What every replicate starts from."""

    sample: Sample
    statistic: Statistic
    n_cells: int
    seed: int
    # Whether the arms keep their sizes. That drops the variance between them, which is part of
    # the error of an average over the population.
    within_arms: bool = True


def run_replicate(plan: Plan, number: int) -> list[Replicate]:
    """Estimate every cell on the resample with this number."""
    seed = np.random.SeedSequence(plan.seed, spawn_key=[RANDOM_STREAM, number])
    counts = _draw_counts(plan.sample, plan.within_arms, np.random.default_rng(seed))
    try:
        found = plan.statistic(_resample(plan.sample, counts))
        return [each if isinstance(each, Replicate) else Replicate(each) for each in found]
    except EstimationError as error:
        return [Replicate(error=str(error))] * plan.n_cells


def with_replicates(cell: Cell, label: str, tau: Floats, replicates: Sequence[Replicate]) -> Cell:
    """Replace a cell's sampling error with the spread of its replicates."""
    draws = np.stack([np.broadcast_to(each.value, cell.value.shape) for each in replicates], -1)
    # By level, so that one which a resample cannot identify spares the others.
    succeeded = (np.isfinite(draws) | np.isnan(cell.value)[..., None]).all(axis=0)
    wanted = ~np.isnan(cell.value).all(axis=0)
    findings = (*cell.findings, *_findings(label, tau[wanted], replicates, succeeded[wanted]))
    scores, df = _spread(draws, succeeded)
    if np.isinf(cell.df).all():  # the rows are independent
        df = np.broadcast_to(df, cell.df.shape)
        return replace(cell, independent=(), scores=scores, df=df, findings=findings)
    # Resampling G clusters shrinks a variance by (G - 1) / G, and the spread of the replicates is
    # no surer than the clusters are many.
    scores *= np.sqrt(1 + 1 / cell.df.diagonal().T[..., None])
    df = np.maximum(1 / (1 / df + 1 / cell.df), 1)
    return replace(cell, scores=scores, df=df, findings=findings)


def _spread(draws: Floats, succeeded: Mask) -> tuple[Floats, Floats]:
    """Scores (K, T, B) whose products are the replicates' covariance, and its df, (T,)."""
    count = succeeded.sum(axis=1, keepdims=True)
    df = np.maximum(count - 1.0, 1)
    # Failures keep their place, as zeros, so that the replicates of all cells stay paired.
    centre = np.where(succeeded, draws, 0).sum(axis=2, keepdims=True) / (df + 1)
    scores = np.where(succeeded, draws - centre, 0) / np.sqrt(df)
    return np.where(count < MIN_SHARE_SUCCEEDED * succeeded.shape[1], np.nan, scores), df[:, 0]


def _findings(
    label: str, tau: Floats, replicates: Sequence[Replicate], succeeded: Mask
) -> list[Finding]:
    if not len(tau):
        return []
    findings = []
    reps = len(replicates)
    failed = ~succeeded.any(axis=0)
    if failed.any():
        errors = Counter(
            replicates[b].error or "An estimate was not finite."
            for b in np.flatnonzero(failed).tolist()
        )
        error = errors.most_common(1)[0][0]
        findings.append(Finding.of("replicates failed", count=failed.sum(), reps=reps, error=error))
        if failed.sum() > (1 - MIN_SHARE_SUCCEEDED) * reps:
            raise EstimationError(f"At {label!r}, {findings[0].text} {_REMEDY}")
    lacking = (~succeeded[:, ~failed]).sum(axis=1)
    if lacking.any():
        levels = tau[lacking > 0]
        findings.append(
            Finding.of("replicates lack levels", levels, count=lacking.max(), reps=reps)
        )
    if stopped := sum(not each.converged for each in replicates):
        findings.append(Finding.of("replicates not converged", count=stopped, reps=reps))
    return findings


def _draw_counts(sample: Sample, within_arms: bool, rng: np.random.Generator) -> Indices | Floats:
    """How often each row is drawn."""

    def draw(n: int) -> Indices:
        return np.bincount(rng.integers(n, size=n), minlength=n)

    if blocks := Blocks.of(sample):
        return blocks.resample(rng)[sample.assigned_units]
    if sample.clusters is not None:
        return draw(int(sample.clusters.max()) + 1)[sample.clusters]
    if not within_arms:
        return draw(len(sample.arm))
    counts = np.empty(len(sample.arm), dtype=np.intp)
    for rows in (np.flatnonzero(sample.arm == d) for d in range(sample.n_arms)):
        counts[rows] = draw(len(rows))
    return counts


def _resample(sample: Sample, counts: Indices | Floats) -> Sample:
    """The rows drawn, once each and weighted: copies would pass for ties, and for new evidence."""
    drawn = counts > 0
    for arm, name in enumerate(sample.arm_names):
        if not np.any(sample.arm[drawn] == arm):
            unit = f"{name} row" if sample.clusters is None else f"cluster with {name} rows"
            raise EstimationError(f"No {unit} was drawn.")
    resample = sample.subset(drawn, counts[drawn].astype(float))
    return replace(resample, drawn_from=sample.arm_sizes)
