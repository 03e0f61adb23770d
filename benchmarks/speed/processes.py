"""What only a new process shows: peak memory, start-up and the one-off compile."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.problems import sample
from benchmarks.speed.timing import Comparison, median_seconds

# Linux's high-water mark starts afresh in a new program; `resource` would inherit the parent's.
ANALYSIS = """
import re, time, numpy as np
from benchmarks.speed import problems
small = problems.sample(600, 400)
problems.whole_analysis(small.endog, small.exog, small.treatment)
arrays = {}
start = time.process_time()
problems.whole_analysis(*arrays)
print(time.process_time() - start)
print(1024e-9 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""
FIRST_FIT = """
import numpy as np, hqte
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(200), rng.normal(size=(200, 50))])
hqte.HQTE(X[:, 1] + rng.normal(size=200), X, np.arange(200) % 2).fit()
"""


def tall() -> Iterator[Comparison]:
    """The whole process at its peak, with the interpreter and the design."""
    yield _peak(100_000, 1_000, allowed=2.0)


def wide() -> Iterator[Comparison]:
    """The same with many columns."""
    yield _peak(1_000, 50_000, allowed=2.5)


def genotypes() -> Iterator[Comparison]:
    """Two gigabytes of int8."""
    before = _analyse("problems.genotypes(20_000, 10_000)")[0]
    after, peak = _analyse("problems.genotypes(200_000, 10_000)")
    size = "200,000 x 10,000 in int8"
    yield Comparison(f"whole analysis, {size}", after, "20,000 x 10,000", before, at_most=13)
    yield Comparison(f"peak memory, {size}", peak, "the design", 2.0, at_most=2, unit="GB")


def mostly_zero() -> Iterator[Comparison]:
    """A sparse design, whose target is that no arm is ever made dense."""
    peak, work = (
        _analyse("problems.mostly_zero(50_000, 20_000)")[1],
        "50,000 x 20,000 sparse at 0.2%",
    )
    yield Comparison(f"peak memory, {work}", peak, "as float64", 8.0, at_most=0.25, unit="GB")


def _peak(nobs: int, nvars: int, allowed: float) -> Comparison:
    data = sample(nobs, nvars)
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{k}.npy")) for k in range(3)]
        for path, array in zip(paths, (data.endog, data.exog, data.treatment), strict=True):
            np.save(path, array)
        peak = _analyse(f"list(map(np.load, {paths!r}))")[1]
    work, size = f"peak memory, {nobs:,} x {nvars:,}", data.exog.nbytes / 1e9
    return Comparison(work, peak, "the design", size, at_most=allowed, unit="GB")


def _analyse(arrays: str) -> list[float]:
    """The seconds and the peak gigabytes of a whole analysis of what this expression gives."""
    return list(map(float, _python(ANALYSIS.format(arrays)).split()))


def start_up() -> Iterator[Comparison]:
    """Import and a first small fit, with the compiled code on disk and without."""

    def uncached() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _python(FIRST_FIT, NUMBA_CACHE_DIR=folder)

    wall = partial(median_seconds, clock=time.perf_counter)
    allowed = 1.5 * wall(lambda: _python("import statsmodels.formula.api")) + 1
    warm = wall(lambda: _python(FIRST_FIT))
    against = "1.5 imports of `statsmodels.formula.api`, plus 1 s"
    yield Comparison("import and first small fit", warm, against, allowed, at_most=1)
    yield Comparison("one-off compile", wall(uncached) - warm, "limit", 10, at_most=1)


def _python(program: str, **variables: str) -> bytes:
    command = [sys.executable, "-W", "ignore", "-c", program]
    return subprocess.check_output(command, env=os.environ | variables)
