"""Reading a declared randomisation: its blocks, and any known propensities."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.design import Design
from hqte._data.frames import as_floats
from hqte._data.messages import count_rows, label, listing, quote
from hqte._data.sample import Assignment
from hqte._util.arguments import check_flag
from hqte._util.arrays import Floats, Indices

# Propensities that were typed with two or three digits sum to one within this.
_ROUNDING = 0.011
# A message spells out this many blocks to leave out.
_MOST_LISTED = 10


def named_columns(blocks: Any, propensity: Any) -> tuple[str, ...]:
    """The columns of the data that describe the design, and so stay out of '.'."""
    given = list(propensity.values()) if isinstance(propensity, Mapping) else [propensity]
    return tuple(each for each in [*_variables(blocks), *given] if isinstance(each, str))


def declare(design: Design, randomized: Any, blocks: Any, propensity: Any) -> Design:
    """The same design with its assignment. Blocks or propensities imply ``randomized``."""
    if not check_flag("randomized", randomized) and blocks is None and propensity is None:
        return design
    assignment = Assignment(
        np.zeros(len(design.endog), np.intp) if blocks is None else _read_blocks(design, blocks),
        None if propensity is None else _read_propensities(design, propensity),
    )
    return replace(design, sample=replace(design.sample, assignment=assignment))


def _variables(blocks: Any) -> list[Any]:
    """The one or several variables in ``blocks``. A list may also hold a label for each row."""
    if isinstance(blocks, pd.DataFrame):
        return [column for _, column in blocks.items()]
    if isinstance(blocks, np.ndarray) and blocks.ndim == 2:
        return list(blocks.T)
    if isinstance(blocks, list | tuple) and blocks:
        are_names = all(isinstance(each, str) for each in blocks) and len(set(blocks)) == len(
            blocks
        )
        if are_names or all(map(pd.api.types.is_list_like, blocks)):
            return list(blocks)
    return [blocks]


def _read_blocks(design: Design, blocks: Any) -> Indices:
    sample = design.sample
    variables = _variables(blocks)
    columns = [design.covariates.find_grouping(each, "blocks") for each in variables]
    codes, labels = pd.MultiIndex.from_arrays([c.to_numpy() for c in columns]).factorize()
    for arm, name in enumerate(sample.arm_names):
        lacking = np.bincount(codes, sample.assigned == arm) == 0
        if not lacking.any():
            continue
        found = [each if len(columns) > 1 else each[0] for each in labels[lacking]]
        rows = f"{name} row" if sample.instrument is None else f"row with an instrument of {arm}"
        where = (
            f"The block {listing(found)} has"
            if len(found) == 1
            else f"The {len(found):,} blocks {listing(found)} have"
        )
        raise ValueError(
            f"{where} no {rows} among the rows in use, and so nothing to compare. Merge such "
            f"blocks with similar ones, or leave them out with {_subset(variables, found)}."
        )
    return codes.astype(np.intp)


def _subset(variables: list[Any], found: list[Any]) -> str:
    """The argument that leaves some blocks out."""
    names = [each if isinstance(each, str) else getattr(each, "name", None) for each in variables]
    if not all(isinstance(name, str) for name in names) or len(found) > _MOST_LISTED:
        return "subset=, which takes a mask of the rows to keep"
    if len(names) == 1:
        return f"subset=~data[{names[0]!r}].isin([{', '.join(map(quote, found))}])"
    keys = ", ".join(f"({', '.join(map(quote, key))})" for key in found)
    return f"subset=~data.set_index({names!r}).index.isin([{keys}])"


def _read_propensities(design: Design, given: Any) -> Floats:
    """(K, n), among the arms that are compared."""
    sample = design.sample
    labels = sample.arm_labels if sample.instrument is None else ("0", "1")
    if not isinstance(given, Mapping):
        if len(labels) > 2:
            raise ValueError(
                f"With {len(labels)} arms, propensity must be a dict with the probability of each: "
                f"{listing(labels)}."
            )
        treated = _read_probabilities(design, given, "propensity")
        return np.array([1 - treated, treated])
    by_label = {
        label(int(key) if isinstance(key, bool) and "1" in labels else key): _read_probabilities(
            design, value, f"propensity[{quote(key)}]"
        )
        for key, value in given.items()
    }
    absent = [name for name in labels if name not in by_label]
    if len(absent) > 1 or (absent and by_label.keys() - labels):
        raise ValueError(f"propensity lacks the arm {listing(absent)}; it has {listing(given)}.")
    total = np.sum(list(by_label.values()), axis=0)
    if total.max() > 1 + _ROUNDING or (absent and total.max() >= 1):
        raise ValueError(f"The arms' propensities sum to {total.max():g} in some rows.")
    probabilities = np.array([by_label.get(name, 1 - total) for name in labels])
    return probabilities / probabilities.sum(axis=0)


def _read_probabilities(design: Design, given: Any, subject: str) -> Floats:
    if isinstance(given, numbers.Real):
        given = np.full(len(design.endog), float(given))
    probabilities = as_floats(design.covariates.find_grouping(given, subject), subject)
    outside = ~((probabilities > 0) & (probabilities < 1))
    if outside.any():
        raise ValueError(
            f"{subject} must lie strictly between 0 and 1, but is {probabilities[outside][0]:g} in "
            f"{count_rows(int(outside.sum()))} ({listing(design.row_labels[outside])}). A row "
            "whose arm was certain was not randomised: leave it out with subset=."
        )
    return probabilities
