"""Medians of warm runs, and the rows of the table that they make."""

import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

RUNS = 7
# A slow job is timed less often, and its first run counts: warming up is lost in it.
BUDGET_SECONDS = 5.0

Clock = Callable[[], float]

TIMED_IN_R = """
if (!requireNamespace("{package}", quietly = TRUE)) quit()
data <- as.matrix(read.table(commandArgs(TRUE)[1]))
once <- function() {{
  start <- Sys.time()
  {code}
  as.numeric(Sys.time() - start, units = "secs")
}}
times <- once()
while (length(times) <= {runs} && sum(times) < {budget}) times <- c(times, once())
cat(median(if (length(times) > 3) times[-1] else times))
"""


def median_seconds(job: Callable[[], Any], clock: Clock = time.process_time) -> float:
    """The median time of up to `RUNS` runs, after one that warms up."""
    return side_by_side(job, clock=clock)[0]


def side_by_side(*jobs: Callable[[], Any], clock: Clock = time.process_time) -> list[float]:
    """Each job's `median_seconds`. They take turns, so that a busy spell slows all alike."""
    rounds: list[list[float]] = []
    while len(rounds) <= RUNS and sum(map(sum, rounds)) < BUDGET_SECONDS * len(jobs):
        rounds.append([_seconds(job, clock) for job in jobs])
    counted = rounds[1:] if len(rounds) > 3 else rounds
    return [statistics.median(times) for times in zip(*counted, strict=True)]


def seconds_in_r(package: str, code: str, data: np.ndarray) -> float | None:
    """`median_seconds` for R code that reads the matrix ``data``; None without R or the package."""
    printed = b""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table, script = Path(folder, "data.txt"), Path(folder, "timed.R")
            np.savetxt(table, data)
            limits = {"runs": RUNS, "budget": BUDGET_SECONDS}
            script.write_text(TIMED_IN_R.format(package=package, code=code, **limits))
            printed = subprocess.check_output(["Rscript", str(script), str(table)])
    if not printed:
        print(f"Rscript with {package} is not on the PATH, so that is left out.")
    return float(printed) if printed else None


def _seconds(job: Callable[[], Any], clock: Clock) -> float:
    start = clock()
    job()
    return clock() - start


@dataclass(frozen=True)
class Comparison:
    """Our figure beside a reference, with a target for the ratio of the two."""

    work: str
    ours: float
    against: str
    reference: float
    at_most: float | None = None  # ours / reference
    at_least: float | None = None  # reference / ours
    unit: str = "s"

    def row(self) -> dict[str, str]:
        if self.at_least is not None:
            speedup = self.reference / self.ours
            rounded = float(f"{speedup:.3g}")
            ratio, target = f"{rounded:,g} times faster", f"{self.at_least:g} or more"
            met = speedup >= self.at_least
        else:
            assert self.at_most is not None
            ratio, target = f"{self.ours / self.reference:.2g}", f"{self.at_most:g} or less"
            met = self.ours <= self.at_most * self.reference
        return {
            "Work": self.work,
            "hqte": f"{self.ours:.3g} {self.unit}",
            "Against": f"{self.against}: {self.reference:.3g} {self.unit}",
            "Ratio": ratio,
            "Target": target if met else f"{target}: **missed**",
        }
