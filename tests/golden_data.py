"""Reference numbers from R, described in golden/README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "golden"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
CASES = [(name, tau) for name in ("small", "wide") for tau in ("0.2", "0.5", "0.8")]


def load(name):
    """Return the design with its intercept, and the frame with y, d and wt."""
    frame = pd.read_csv(FOLDER / f"data_{name}.csv")
    return np.column_stack([np.ones(len(frame)), frame.filter(regex=r"^x\d+$")]), frame
