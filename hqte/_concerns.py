"""Reasons to distrust a number. As plain data, they survive a worker process and a saved file."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Concern:
    """A reason to distrust a number; it becomes a warning of its kind."""

    kind: Literal["density", "balance", "convergence", "method"]
    finding: str  # names the arm, the level or columns, and the measured value
    remedy: str
