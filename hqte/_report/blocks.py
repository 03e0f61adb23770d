"""The kinds of table from which summaries are made."""

from collections.abc import Sequence
from typing import Any

from hqte._report.tables import Table
from hqte._typing import Floats

# Fixed decimals show at least two digits of a standard error above the first bound, and fit
# their column below the second. Other rows get significant digits.
SMALLEST_FIXED, LARGEST_FIXED = 0.01, 1e4
# From here on, whole numbers are longer than their exponent form.
LARGEST_WHOLE = 1e9


def facts_table(title: str, left: dict[str, str], right: dict[str, str]) -> Table:
    """Two lists of named facts, side by side."""
    pairs = zip(left.items(), right.items(), strict=True)
    rows = [[f"{a}:", fact_a, f"{b}:", fact_b] for (a, fact_a), (b, fact_b) in pairs]
    return Table(rows, "lrlr", title=title)


def coefficient_table(
    names: Sequence[str],
    statistics: Floats,
    alpha: float,
    *,
    title: str | None = None,
    ruled_last_row: bool = False,
) -> Table:
    """Rows of (estimate, standard error, z, p-value, lower limit, upper limit)."""
    header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]
    rows = [[name, *_format(*row)] for name, row in zip(names, statistics, strict=True)]
    return Table(rows, "lrrrrrr", header=header, title=title, ruled_last_row=ruled_last_row)


def uniform_test_table(
    heading: str, rows: Sequence[tuple[str, float, float]], title: str | None = None
) -> Table:
    """Rows of (name, statistic, p-value)."""
    cells = [[name, f"{statistic:.3f}", f"{pvalue:.3f}"] for name, statistic, pvalue in rows]
    return Table(cells, "lrr", header=[heading, "sup statistic", "p-value"], title=title)


def row_names(xname: Any, default: Sequence[str]) -> list[str]:
    """The user's names for the rows, if there are any."""
    if xname is None:
        return list(default)
    if isinstance(xname, str) or not hasattr(xname, "__len__") or len(xname) != len(default):
        raise ValueError(f"xname must list {len(default)} names, one per estimate; got {xname!r}.")
    return [str(name) for name in xname]


def _format(
    estimate: float, std_error: float, z: float, pvalue: float, lower: float, upper: float
) -> list[str]:
    size = max(abs(lower), abs(upper))
    if std_error >= SMALLEST_FIXED and size < LARGEST_FIXED:
        first, rest = ".4f", ".3f"
    elif std_error >= 1 and size < LARGEST_WHOLE:
        first = rest = ".0f" if std_error >= 100 else ".1f"
    else:
        first = rest = ".4g" if size < 1000 * std_error else ".10g"
    numbers = [(estimate, first), (std_error, rest), (z, ".3f"), (pvalue, ".3f")]
    return [format(*number) for number in [*numbers, (lower, rest), (upper, rest)]]
