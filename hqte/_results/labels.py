"""Labelled pandas objects. Each is built afresh, so that changing it changes no result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.messages import listing
from hqte._inference.estimates import Estimates
from hqte._inference.pointwise import statistics
from hqte._util.arguments import format_level

SUMMARY_COLUMNS = ["coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp."]
BOUNDS_COLUMNS = ["lower", "upper", "ci_lower", "ci_upper"]


def keyed_index(keys: Sequence[tuple], names: Sequence[str], *inner: pd.Index) -> pd.MultiIndex:
    """Rows with a label for each name, in their own order, each followed by all further labels."""
    codes, levels = zip(
        *(pd.factorize(pd.Index(each)) for each in zip(*keys, strict=True)), strict=True
    )
    # Codes in increasing order keep lookups fast and quiet, though the labels are not sorted.
    places = np.indices([len(keys), *map(len, inner)]).reshape(1 + len(inner), -1)
    return pd.MultiIndex(
        levels=[*levels, *inner],
        codes=[*(own[places[0]] for own in codes), *places[1:]],
        names=[*names, *(each.name for each in inner)],
        verify_integrity=False,
    )


def row_index(keys: Sequence[tuple], names: Sequence[str]) -> pd.Index:
    """As `keyed_index`, but plain if there is one name."""
    return keyed_index(keys, names) if names[1:] else pd.Index([k[0] for k in keys], name=names[0])


def cell_index(cells: Sequence[str], noun: str, inner: pd.Index) -> pd.MultiIndex:
    """As `keyed_index`, for rows that have one label."""
    return keyed_index([(cell,) for cell in cells], [noun], inner)


def level_index(estimates: Estimates) -> pd.Index:
    return pd.Index(estimates.tau.tolist(), name="tau")


def summary_frame(estimates: Estimates, conf_int: pd.DataFrame) -> pd.DataFrame:
    """The estimates and their tests, beside their intervals."""
    limits = conf_int.to_numpy().reshape(*estimates.value.shape, 2)
    table = statistics(estimates.value, estimates.std_error, estimates.reference_df, limits)
    return pd.DataFrame(table.reshape(len(conf_int), -1), conf_int.index, SUMMARY_COLUMNS)


def estimate_names(estimates: Estimates) -> list[str]:
    """Flat labels: ``tau[0.25]`` if there is one cell, and else such as ``old[0.25]``."""
    prefixes = ("tau",) if len(estimates.cells) == 1 else estimates.cells
    levels = [format_level(level) for level in estimates.tau]
    return [f"{prefix}[{level}]" for prefix in prefixes for level in levels]


def match_labels(given: Any, names: Sequence[str], index: pd.MultiIndex) -> Any:
    """Restrictions in which a Series, or a DataFrame's columns, follow the order of ``params``."""
    if isinstance(given, tuple) and len(given) == 2:
        matrix, values = given
        is_labelled = isinstance(matrix, pd.DataFrame) and isinstance(values, pd.Series)
        if is_labelled and values.index.is_unique and set(values.index) == set(matrix.index):
            values = values.loc[matrix.index]
        return match_labels(matrix, names, index), values
    if isinstance(given, list) and any(isinstance(row, pd.Series) for row in given):
        return [np.ravel(match_labels(row, names, index)) for row in given]
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    frame = given.to_frame().T if isinstance(given, pd.Series) else given
    # Other labels, such as pandas' own 0, 1, ..., name no estimate and leave it to position.
    if not any(isinstance(label, tuple | float) or "[" in str(label) for label in frame.columns):
        return frame.to_numpy()
    spellings = [names, index, index.get_level_values("tau") if index.levshape[:-1] == (1,) else []]
    known = {label: j for labels in spellings for j, label in enumerate(labels)}
    unknown = [label for label in frame.columns if label not in known]
    if unknown:
        raise ValueError(
            f"r_matrix has labels that name no estimate: {listing(unknown)}. Use those of params "
            f"or param_names ({listing(names)}), or pass .to_numpy() to go by position."
        )
    positions = [known[label] for label in frame.columns]
    if len(set(positions)) < len(positions):
        raise ValueError("r_matrix names an estimate more than once. Give each one coefficient.")
    return frame.set_axis(positions, axis=1).reindex(columns=range(len(names)), fill_value=0)
