"""Coverage where assumptions break, with clustered rows, and with a selected sample.

    python -m benchmarks.stress
    python -m benchmarks.stress --only "tails|overlap" --fresh

The designs are in stress_designs.py.
"""

import functools

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.command import Study
from benchmarks.intervals import intervals, measure
from benchmarks.stress_designs import DESIGNS, DUMMY, Design
from benchmarks.study import Draw
from hqte import HQTE

# The clusters have 10 to 30 rows each.
CLUSTERS, CLUSTERED = 50, Design(nobs=1000)
# Of the noise's variance, the share that a cluster's rows have in common within an arm.
WITHIN_CLUSTER = 0.3
POPULATION = Design(nobs=1200)
# The chance of being sampled runs from the first to the second with a treated row's rank, and the
# other way for a control.
SAMPLED = (0.2, 0.8)


def broken(name: str, rng: np.random.Generator) -> pd.DataFrame:
    design = DESIGNS[name]
    x = design.covariates(rng)
    treated = design.assign(x, rng)
    y = design.record(design.outcome(x, treated, rng.random(len(x))), rng)
    z = x.mean(axis=0)
    for column, value in (design.profile or {}).items():
        z[column] = value
    return intervals(HQTE(y, x, treated), design.truth, design.tau, z=z)


def clustered(by_cluster: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of unequal size share a covariate, a shock and a shock for each arm."""
    x = CLUSTERED.covariates(rng)
    sizes = np.linspace(1, 3, CLUSTERS)
    groups = rng.choice(CLUSTERS, len(x), p=sizes / sizes.sum())
    x[:, DUMMY] = rng.integers(2, size=CLUSTERS)[groups]
    treated = rng.permutation(CLUSTERS)[groups] % 2 == 1 if by_cluster else CLUSTERED.assign(x, rng)
    shocks = rng.normal(size=(CLUSTERS, 1)) + rng.normal(size=(CLUSTERS, 2))
    noise = np.sqrt(WITHIN_CLUSTER / 2) * shocks[groups, treated.astype(int)]
    noise += np.sqrt(1 - WITHIN_CLUSTER) * rng.normal(size=len(x))
    model = HQTE(CLUSTERED.outcome(x, treated, ndtr(noise)), x, treated)
    return _beside_naive(
        intervals(model, CLUSTERED.truth, cov_type="cluster", cov_kwds={"groups": groups}),
        intervals(model, CLUSTERED.truth),
    )


def selected(rng: np.random.Generator) -> pd.DataFrame:
    x = POPULATION.covariates(rng)
    treated, rank = POPULATION.assign(x, rng), rng.random(len(x))
    chance = np.interp(np.where(treated, rank, 1 - rank), (0, 1), SAMPLED)
    seen = rng.random(len(x)) < chance
    sample = POPULATION.outcome(x, treated, rank)[seen], x[seen], treated[seen]
    return _beside_naive(
        intervals(HQTE(*sample, weights=1 / chance[seen]), POPULATION.truth),
        intervals(HQTE(*sample), POPULATION.truth),
    )


def _beside_naive(proper: pd.DataFrame, naive: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([proper.assign(sampling="declared"), naive.assign(sampling="ignored")])


SAMPLING: dict[str, Draw] = {
    "50 clusters, treated as wholes": functools.partial(clustered, True),
    "50 clusters, treated within": functools.partial(clustered, False),
    "sampled on the outcome": selected,
}


def report_broken(study: Study, names: list[str]) -> None:
    draws = [study.run(n, functools.partial(broken, n)).assign(design=n) for n in names]
    table = measure(pd.concat(draws), ["design"])
    study.publish("", table)
    study.require("missed without a warning", table["missed unwarned"], high=0.1)
    must_hold = [tau in DESIGNS[name].must_hold for name, tau in table.index]
    study.require("warned, where intervals must hold", table["warned"][must_hold], high=0.1)


def report_sampling(study: Study, names: list[str]) -> None:
    draws = [study.run(name, SAMPLING[name]).assign(design=name) for name in names]
    table = measure(pd.concat(draws), ["design", "sampling"])
    study.publish("sampling", table)
    declared, ignored = (table.xs(how, level="sampling") for how in ("declared", "ignored"))
    study.require("coverage with clusters or weights", declared["coverage"], low=0.92)
    # Else the design would not show that clusters and weights do anything.
    study.require("coverage when they are ignored", ignored["coverage"], high=0.92)


def main() -> None:
    study = Study.from_command_line("stress", __doc__)
    chosen = study.select([*DESIGNS, *SAMPLING])
    for family, report in ((DESIGNS, report_broken), (SAMPLING, report_sampling)):
        if names := [name for name in chosen if name in family]:
            report(study, names)
    study.conclude()


if __name__ == "__main__":
    main()
