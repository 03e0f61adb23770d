"""Time hqte beside its peers, on one thread, and write the table of the performance page."""

import argparse
import os
import warnings
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.speed import growth, peers, processes
from benchmarks.study import markdown_table
from hqte.exceptions import HQTEWarning

TABLE = Path(__file__).parents[2] / "docs" / "tables" / "speed.md"
PARTS = {
    part.__name__: part
    for part in (
        *(peers.small, peers.biobank, peers.plain),
        *(growth.scaling, growth.profiles, growth.formula, growth.workers),
        *(processes.memory, processes.start_up),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="print these, and write nothing")
    only = parser.parse_args().only
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    warnings.simplefilter("ignore", HQTEWarning)  # they are raised all the same, and timed
    rows = []
    with threadpool_limits(1):
        for name in only or PARTS:
            for comparison in PARTS[name]():
                rows.append(comparison.row())
                print(*rows[-1].values(), sep=" | ", flush=True)
    if not only:
        TABLE.write_text(markdown_table(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
