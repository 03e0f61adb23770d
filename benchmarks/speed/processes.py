"""What only a new process shows: peak memory, start-up and the one-off compile."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.speed.problems import sample
from benchmarks.speed.timing import Comparison, median_seconds

# Linux's high-water mark starts afresh in a new program; `resource` would inherit the parent's.
PEAK_MEMORY = """
import re, sys, numpy as np
from benchmarks.speed.problems import whole_analysis
whole_analysis(*(np.load(path) for path in sys.argv[1:]))
print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""
FIRST_FIT = """
import numpy as np, hqte
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(200), rng.normal(size=(200, 50))])
hqte.HQTE(X[:, 1] + rng.normal(size=200), X, np.arange(200) % 2).fit()
"""


def memory() -> Iterator[Comparison]:
    """The whole process at its peak, with the interpreter and the design."""
    for nobs, nvars, allowed in [(100_000, 1_000, 2.0), (1_000, 50_000, 2.5)]:
        data = sample(nobs, nvars)
        with tempfile.TemporaryDirectory() as folder:
            paths = [str(Path(folder, f"{k}.npy")) for k in range(3)]
            for path, array in zip(paths, (data.endog, data.exog, data.treatment), strict=True):
                np.save(path, array)
            peak = int(_python(PEAK_MEMORY, *paths))
        work, size = f"peak memory, {nobs:,} x {nvars:,}", data.exog.nbytes / 1e9
        yield Comparison(work, peak / 1e9, "the design", size, at_most=allowed, unit="GB")


def start_up() -> Iterator[Comparison]:
    """Import and a first small fit, with the compiled code on disk and without."""

    def uncached() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _python(FIRST_FIT, NUMBA_CACHE_DIR=folder)

    allowed = 1.5 * median_seconds(lambda: _python("import statsmodels.formula.api")) + 1
    warm = median_seconds(lambda: _python(FIRST_FIT))
    against = "1.5 imports of `statsmodels.formula.api`, plus 1 s"
    yield Comparison("import and first small fit", warm, against, allowed, at_most=1)
    yield Comparison("one-off compile", median_seconds(uncached) - warm, "limit", 10, at_most=1)


def _python(program: str, *arguments: str, **variables: str) -> bytes:
    command = [sys.executable, "-W", "ignore", "-c", program, *arguments]
    return subprocess.check_output(command, env=os.environ | variables)
