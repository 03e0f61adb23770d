"""The real data's formulas and reference figures live with the benchmarks, at the top level."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))
