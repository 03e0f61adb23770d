"""Values that lie far from all others, as typing errors and codes for missing values do."""

import re
from dataclasses import dataclass

import numpy as np

from hqte._data.inspection.sketch import Sketch
from hqte._typing import Floats, Indices, Mask

# What surveys write for "missing" or "refused": 9, 99, 997, 8888, 999.9, -9, -99 and the like.
_CODE = re.compile(r"9|-[789]|-?(9+[6-9]|88+|77+|9{3,}\.9+)")
# How far beyond the other values a code must lie, in units of their range, by its digits. A long
# one is hardly ever a true value; 9 and 99 often are.
_CODE_GAPS = {1: 3.0, 2: 1.0, 3: 0.5}
_LONG_CODE_GAP = 0.25
# Any other wild value is this many times as far from the median as every tame one,
_JUMP = 4.0
# a jump that a Pareto tail like the column's own makes with at most this probability.
_CHANCE = 1e-4
# Hill's estimate of that tail takes this many rows, or a quarter of them.
_TAIL_ROWS = 50
# More rows than this share are a group of their own.
_MOST_WILD = 0.05
# A sketch's median and tail are rough, so it is held to less.
_SKETCH_JUMP, _SKETCH_SHARE = 3.0, 0.15
# Fewer values below a jump say nothing of the tail.
_FEWEST_BELOW = 4
_SINGLE = np.finfo(np.float32).eps


@dataclass(frozen=True)
class Wild:
    rows: Mask
    is_code: bool


def suspect_columns(sketch: Sketch) -> Indices:
    """The columns that may hold wild values; `find_wild` decides."""
    n_rows, n_blocks = len(sketch.rows), sketch.lows.shape[1]
    median = np.sort(sketch.values)[:, [n_rows // 2]]
    # If wild rows are in every block, they are all the blocks' extremes too.
    top = 2 * n_blocks + int(_SKETCH_SHARE * n_rows) + _FEWEST_BELOW
    distance = np.abs(np.hstack([sketch.values, sketch.lows, sketch.highs]) - median)
    distance = np.sort(distance)[:, -top:]
    jumps = distance[:, _FEWEST_BELOW:] > _SKETCH_JUMP * distance[:, _FEWEST_BELOW - 1 : -1]
    jumps &= distance[:, :-_FEWEST_BELOW] > 0
    ends = np.array([sketch.lows.min(axis=1), sketch.highs.max(axis=1)])
    return sketch.columns[jumps.any(axis=1) | _are_codes(ends).any(axis=0)]


def find_wild(values: Floats) -> Wild | None:
    """The rows of a column that hold codes or, failing that, lie far beyond its tail."""
    if (coded := find_codes(values)) is not None:
        return coded
    distance = np.abs(values - np.partition(values, len(values) // 2)[len(values) // 2])
    ordered = np.sort(distance)[::-1]
    most = max(1, int(_MOST_WILD * len(values)))
    jumps = np.flatnonzero(ordered[:most] >= _JUMP * ordered[1 : most + 1]) + 1
    for count in jumps[ordered[jumps] > 0][::-1]:
        if _chance_of_jump(ordered, count) < _CHANCE:
            return Wild(distance > ordered[count], is_code=False)
    return None


def find_codes(values: Floats) -> Wild | None:
    """The rows whose value looks like a code, and lies apart from the rest at either end."""
    if not _are_codes(np.array([values.min(), values.max()])).any():
        return None
    distinct = np.unique(values)
    is_code = _are_codes(distinct)
    if is_code.all():
        return None
    low, high = distinct[~is_code][[0, -1]]
    codes = [
        value
        for value in distinct[(distinct < low) | (distinct > high)]
        if max(low - value, value - high) >= _gap_of(value) * (high - low) > 0
        or value < 0 <= low < high  # -99 among incomes
    ]
    rows = np.isin(values, codes)
    return Wild(rows, is_code=True) if 0 < rows.mean() < 0.5 else None


def _are_codes(values: Floats) -> Mask:
    leading = np.abs(values) / 10 ** np.floor(np.log10(np.abs(values)))
    rounded = np.round(values, 2)  # for 999.9 in single precision
    candidates = (leading >= 7) & (np.abs(values - rounded) <= _SINGLE * np.abs(values))
    found = [v for v in np.unique(rounded[candidates]) if _CODE.fullmatch(f"{v:.15g}")]
    return candidates & np.isin(rounded, found)


def _gap_of(code: float) -> float:
    return _CODE_GAPS.get(len(f"{abs(code):.0f}"), _LONG_CODE_GAP)


def _chance_of_jump(ordered: Floats, count: int) -> float:
    """How often a Pareto tail, fitted below the jump, leaves such a gap under ``count`` rows.

    Its log spacings, times their rank, are independent exponentials (Renyi), so the ratio of
    one to the mean of the next m has an F distribution. Tied rows count once.
    """
    tail = ordered[count : count + min(_TAIL_ROWS, len(ordered) // 4)]
    tail = tail[tail > 0]
    if len(tail) < _FEWEST_BELOW:
        return 1.0
    # On a grid the tail begins halfway to the next value, or tied rows would make it look short.
    below = ordered[ordered < tail[-1]]
    threshold = (tail[-1] + (below[0] if len(below) else 0.0)) / 2
    rank = len(np.unique(ordered[:count]))
    spread = np.log(tail / threshold).sum() + rank * np.log(tail[0] / threshold)
    return float((1 + rank * np.log(ordered[count - 1] / tail[0]) / spread) ** -len(tail))
