"""The tables and notes from which summaries are made."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from hqte._data.messages import enumeration
from hqte._inference.bands import UniformTest
from hqte._inference.estimates import Estimates
from hqte._inference.linear import integrate, integration_rule
from hqte._report.tables import Table, limit_headers
from hqte._report.warnings import marked
from hqte._util.arrays import Floats, Mask

# Fixed decimals show at least two digits of a standard error above the first bound, and fit
# their column below the second. Other rows get significant digits.
SMALLEST_FIXED = 0.01
LARGEST_FIXED = 1e4
# From here on, whole numbers are longer than their exponent form.
LARGEST_WHOLE = 1e9

# With more curves than this, they share one table, which leaves out the middle of more rows.
MAX_CURVE_TABLES = 12
MAX_ROWS = 60
MAX_FACT_LENGTH = 24

Facts = tuple[dict[str, str], dict[str, str]]  # the left and the right column of a header


def facts_table(title: str, left: dict[str, str], right: dict[str, str]) -> Table:
    """Two lists of named facts, side by side."""
    sides = ([[f"{name}:", fact] for name, fact in side.items()] for side in (left, right))
    rows = [a + b for a, b in zip_longest(*sides, fillvalue=["", ""])]
    return Table(rows, "lrlr", title=title)


def common_facts(headers: Sequence[Facts]) -> Facts:
    """One header for several, which lists the values in which they differ."""

    def merged(sides: Sequence[dict[str, str]]) -> dict[str, str]:
        names = dict.fromkeys(name for side in sides for name in side)
        return {name: listed([side.get(name, "none") for side in sides]) for name in names}

    return merged([left for left, _ in headers]), merged([right for _, right in headers])


def listed(values: Sequence[str]) -> str:
    """The distinct values, or the first of them if a header has no room."""
    first, *others = dict.fromkeys(values)
    whole = ", ".join([first, *others])
    return (
        whole if len(whole) <= MAX_FACT_LENGTH or not others else f"{first} and {len(others)} more"
    )


def curve_tables(
    estimates: Estimates,
    names: Sequence[str],
    warned: Mask,
    statistics: Floats,
    tests: Mapping[str, UniformTest],
    alpha: float,
) -> list[Table]:
    """For each cell, its rows of the (KT, 6) statistics with their average, and its tests."""
    n_levels = len(estimates.tau)
    rule = integration_rule(estimates.tau, None, None, None, True)
    tables = []
    for k, average in enumerate(integrate(estimates, rule).table(alpha)):
        own = slice(k * n_levels, (k + 1) * n_levels)
        rows = np.vstack([statistics[own], average])
        outcomes = [(null, test.statistic[k], test.pvalue[k]) for null, test in tests.items()]
        n_tested = int((~np.isnan(estimates.value[k])).sum())
        where = f"all {n_levels}" if n_tested == n_levels else f"the {n_tested} identified"
        stubs = [*names[own], *marked(["average"], warned[k].any())]
        tables += [
            coefficient_table(stubs, rows, alpha, ruled_last_row=True),
            uniform_test_table(f"H0, at {where} levels", outcomes),
        ]
    return tables


def long_table(names: Sequence[str], statistics: Floats, n_levels: int, alpha: float) -> Table:
    """All cells in one table; of very many, the first and the last few."""
    kept = max(MAX_ROWS // (4 * n_levels), 1) * n_levels
    if len(names) <= max(MAX_ROWS, 2 * kept):
        return coefficient_table(names, statistics, alpha)
    shown = [*range(kept), *range(-kept, 0)]
    rows = [[names[j], *_format(*statistics[j])] for j in shown]
    rows.insert(kept, [f"{len(names) - 2 * kept:,} more in summary_frame()", *["..."] * 6])
    return Table(rows, "lrrrrrr", header=_header(alpha))


def estimator_facts(
    by_cell: Sequence[Sequence[Mapping[str, str]]], labels: Sequence[str]
) -> tuple[dict[str, str], list[str]]:
    """From each cell's facts by arm: those that all cells share, and notes on the others."""
    shared = {}
    notes = []
    for name in dict.fromkeys(name for arms in by_cell for arm in arms for name in arm):
        values = [_of_arms([arm.get(name) for arm in arms]) for arms in by_cell]
        if len(set(values)) == 1:
            shared[name] = values[0]
        else:
            entries = [f"{value} at {label}" for value, label in zip(values, labels, strict=True)]
            more = len(entries) - MAX_CURVE_TABLES
            entries[MAX_CURVE_TABLES:] = [f"and {more:,} more"] * (more > 0)
            notes.append(f"{name}: {'; '.join(entries)}.")
    return shared, notes


def _of_arms(values: Sequence[str | None]) -> str:
    given = list(dict.fromkeys(value for value in values if value is not None))
    if len(values) > 2 and len(given) > 1:
        return " / ".join(value or "none" for value in values)
    if len(given) == 2:
        return f"{given[1]} treated, {given[0]} control"
    return given[0] if given else "none"


def learner_facts(learner: str) -> dict[str, str]:
    """The header's row, which has no room for the description of a user's learner."""
    return {"Learner": learner.partition(":")[0]}


def learner_notes(learner: str, added_terms: Sequence[str] = ()) -> list[str]:
    """The description of a user's learner, and the terms that any learner added."""
    notes = [f"The learner is {learner}."] if ":" in learner else []
    if added_terms:
        notes.append(f"The learner added {enumeration(added_terms)}.")
    return notes


def with_estimator(
    facts: Facts, learner: str, added_terms: Sequence[str], own: Mapping[str, str]
) -> Facts:
    """The header with the learner's rows, and the estimator's own in the shorter column."""
    left = facts[0] | learner_facts(learner)
    right = facts[1] | {"No. Added Terms": str(len(added_terms))}
    for name, value in own.items():
        min(right, left, key=len)[name] = value
    return left, right


def has_curve_tables(estimates: Estimates) -> bool:
    """Whether each cell gets a table of its own, with its average and its uniform tests."""
    return len(estimates.tau) > 1 and len(estimates.cells) <= MAX_CURVE_TABLES


def coefficient_table(
    names: Sequence[str],
    statistics: Floats,
    alpha: float,
    *,
    title: str | None = None,
    ruled_last_row: bool = False,
) -> Table:
    """Rows of (estimate, standard error, z, p-value, lower limit, upper limit)."""
    header = _header(alpha)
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


def _header(alpha: float) -> list[str]:
    return ["", "coef", "std err", "z", "P>|z|", *limit_headers(alpha)]


def _format(
    estimate: float, std_error: float, z: float, pvalue: float, lower: float, upper: float
) -> list[str]:
    finite = [float(number) for number in (estimate, lower, upper) if np.isfinite(number)] or [0.0]
    size = max(map(abs, finite))
    unit = std_error
    if np.isnan(std_error):  # any limits, or else the estimate, tell how many digits matter
        unit = (max(finite) - min(finite)) / 4 or size / 10 or SMALLEST_FIXED
    if unit >= SMALLEST_FIXED and size < LARGEST_FIXED:
        first = ".4f"
        rest = ".3f"
    elif unit >= 1 and size < LARGEST_WHOLE:
        first = rest = ".0f" if unit >= 100 else ".1f"
    else:
        first = rest = ".4g" if size < 1000 * unit else ".10g"
    numbers = [(estimate, first), (std_error, rest), (z, ".3f"), (pvalue, ".3f")]
    return [format(*number) for number in [*numbers, (lower, rest), (upper, rest)]]
