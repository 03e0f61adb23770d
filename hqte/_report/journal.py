"""The table of a journal: levels down, profiles across, and standard errors in brackets."""

from collections.abc import Mapping, Sequence

import numpy as np

from hqte._report.tables import Table, confidence
from hqte._report.warnings import MARK
from hqte._util.arguments import format_level
from hqte._util.arrays import Floats, Mask

MAX_COLUMNS = 5  # as many as span a page; more go into further blocks
ERROR_DIGITS = 2  # significant digits of a column's smallest standard error
# Beyond these, the exponent form is shorter.
MAX_DECIMALS = 6
LARGEST_FIXED = 1e9


def journal_tables(
    tau: Floats, names: Sequence[str], statistics: Floats, warned: Mask, title: str
) -> list[Table]:
    """Blocks of columns, from the (K, T, 6) statistics. A star marks limits that leave out zero."""
    columns = list(map(_column, statistics, warned))
    stub = _stub(tau)
    tables = []
    for start in range(0, len(columns), MAX_COLUMNS):
        block = slice(start, start + MAX_COLUMNS)
        rows = [list(row) for row in zip(stub, *columns[block], strict=True)]
        align = "l" + "r" * len(names[block])
        header = ["Quantile level", *names[block]]
        tables.append(Table(rows, align, header=header, title=None if start else title))
    return tables


def outcome_tables(
    tau: Floats,
    cells: Sequence[tuple[str, str]],
    statistics: Floats,
    warned: Mask,
    sizes: Mapping[str, int],
    title: str,
) -> list[Table]:
    """As `journal_tables`, for cells that have an outcome and a column. Outcomes go down."""
    found = dict(zip(cells, map(_column, statistics, warned), strict=True))
    names = list(dict.fromkeys(c[1] for c in cells))
    levels = _stub(tau)
    blank = [""] * len(levels)
    tables = []
    for start in range(0, len(names), MAX_COLUMNS):
        block = names[start : start + MAX_COLUMNS]
        rows = list[list[str]]()
        for outcome, size in sizes.items():
            columns = [found.get((outcome, name), blank) for name in block]
            stub = [outcome, *blank[1:]]
            counts = [f"{size:,}", *blank[1:]]
            rows += map(list, zip(stub, levels, *columns, counts, strict=True))
        header = ["Outcome", "Quantile level", *block, "N"]
        align = "llr" + "r" * len(block)
        tables.append(Table(rows, align, header=header, title=None if start else title))
        tables[-1].ruled |= set(range(1, len(rows), len(levels)))
    return tables


def reading_note(statistics: Floats, alpha: float) -> str:
    """What the brackets and the stars mean."""
    errors = "Standard errors are in brackets."
    if np.any(np.isnan(statistics[..., 1]) & ~np.isnan(statistics[..., 0])):
        errors = "Standard errors are in round brackets, or else intervals in square ones."
    interval = f"{confidence(alpha)} pointwise interval"
    return f"{errors} A star marks an estimate whose {interval} leaves out zero."


def _stub(tau: Floats) -> list[str]:
    """Two lines for each level. A mean has the level NaN."""
    return [
        text for level in tau for text in ("mean" if np.isnan(level) else format_level(level), "")
    ]


def _column(statistics: Floats, warned: Mask) -> list[str]:
    style = _style(statistics[:, 0], statistics[:, 1])
    texts = []
    for (value, error, _, _, low, high), mark in zip(statistics, warned, strict=True):
        marks = "*" * bool(low > 0 or high < 0) + MARK * bool(mark)
        texts.append(("n/a" if np.isnan(value) else f"{value:{style}}") + marks)
        if np.isnan(error):
            texts.append("" if np.isnan(low) else f"[{low:{style}}, {high:{style}}]")
        else:
            texts.append(f"({error:{style}})")
    return texts


def _style(values: Floats, std_errors: Floats) -> str:
    """One format for a column, so that its decimal points line up."""
    if not np.any(std_errors > 0):
        return ".4g"
    decimals = ERROR_DIGITS - 1 - int(np.floor(np.log10(std_errors[std_errors > 0].min())))
    if decimals > MAX_DECIMALS or np.nanmax(np.abs(values)) >= LARGEST_FIXED:
        return ".3e"
    return f".{max(decimals, 0)}f"
