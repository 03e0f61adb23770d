"""Each raw variable as a few numeric columns, whatever terms the formula has made of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hqte._data.covariates import Covariates
from hqte._data.frames import sort_labels
from hqte._data.gaps import Gap
from hqte._data.messages import label, quote, suggestion
from hqte._data.profiles.setting import current_layout
from hqte._matrix import Joined, Matrix, wrap
from hqte._util.arrays import Floats, Indices, Mask

# A term adds no shape if the earlier ones leave less than this share of its length.
_NOTHING_NEW = 1e-6
# The dummies of a factor with more levels are held sparse, and read a few at a time.
_MANY_LEVELS = 32


@dataclass(frozen=True, eq=False)
class Features:
    """A number is itself, and then the formula's curves in it; a factor is a dummy per level."""

    variables: tuple[str, ...]
    matrix: Matrix
    columns: Indices  # (m,): the features' places in the matrix
    owners: Indices  # (m,): their variables' positions, in increasing order
    names: tuple[str, ...]
    is_curve: Mask  # (m,): such a feature has no unit, and so no slope or mean to report

    def take(self, features: Indices) -> Floats:
        return self.matrix.take(self.columns[features])

    def rows(self, index: Indices) -> "Features":
        return replace(self, matrix=self.matrix.rows(index))

    def runs(self, size: int) -> Iterator[Indices]:
        """The features in runs of about this size. Only a factor of many levels is split."""
        starts = np.unique(np.searchsorted(self.owners, self.owners[::size]))
        for run in np.split(np.arange(len(self.owners)), starts[1:]):
            yield from np.array_split(run, max(len(run) // max(size, _MANY_LEVELS), 1))

    @property
    def plain_names(self) -> tuple[str, ...]:
        return tuple(
            name for name, curve in zip(self.names, self.is_curve, strict=True) if not curve
        )


def read_variables(covariates: Covariates, wanted: Any, argument: str) -> list[str]:
    """Names of raw covariates, each once; by default all, in the data's order."""
    variables = covariates.variables
    if wanted is None:
        return [name for name in variables.names if variables.is_covariate(name)]
    names = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not names:
        raise ValueError(f"{argument} is empty. Name at least one variable.")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"{argument} takes the name of a variable; got {quote(name)}.")
        if not variables.is_covariate(name):
            known = read_variables(covariates, None, argument)
            advice = (
                "Add it to the formula." if name in variables.names else suggestion(name, known)
            )
            raise ValueError(
                f"{argument} has {name!r}, which is no covariate of the model. {advice}"
            )
    return list(dict.fromkeys(names))


def features_of(covariates: Covariates, wanted: Sequence[str]) -> Features:
    """The features of those of the variables that vary."""
    exog = covariates.sample.exog
    plain = covariates.variables.plain
    varies = np.not_equal(*exog.extremes())
    variables: list[str] = []
    added: list[Any] = []  # blocks of columns
    width = exog.shape[1]
    entries = []
    for name in wanted:
        gap = covariates.variables.gaps.get(name)
        if name in plain and (gap is None or gap.indicator is not None):  # filled with the mean
            own = [(plain[name], name, False)] if varies[plain[name]] else []
        elif covariates.filled(name).nunique() < 2:
            own = []
        else:
            block, labels, are_curves = _raw_features(covariates, name)
            added.append(_without_filled(block, gap))
            own = list(zip(range(width, width + len(labels)), labels, are_curves, strict=True))
            width += len(labels)
        entries += [(len(variables), *entry) for entry in own]
        variables += [name] * bool(own)
    if not entries:
        raise ValueError("None of the variables varies, so the effect cannot vary with them.")
    owners, columns, names, curves = zip(*entries, strict=True)
    matrix = exog
    if added:
        beside = sparse.hstack(added)
        are_many = any(block.shape[1] > _MANY_LEVELS for block in added)
        matrix = Joined(exog, wrap(beside if are_many else beside.toarray(order="F")))
    return Features(
        tuple(variables), matrix, np.array(columns), np.array(owners), names, np.array(curves)
    )


def _without_filled(block: sparse.csr_array, gap: Gap | None) -> sparse.csr_array:
    """A row at the features' means has no say in their slopes."""
    if gap is None:
        return block
    known = block[~gap.rows]
    rows = sparse.vstack([known, sparse.csr_array(known.mean(axis=0)[None])], format="csr")
    return sparse.csr_array(rows[np.where(gap.rows, known.shape[0], np.cumsum(~gap.rows) - 1)])


def levels_of(covariates: Covariates, name: str) -> list[Any] | None:
    """The levels of a variable that holds labels, or that the formula takes for a factor."""
    variables = covariates.variables
    if name in variables.plain:
        return None
    column = variables.raw[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories)
    count = column.nunique()
    is_factor = column.dtype.kind not in "ifmM" or any(
        factor.variables == (name,) and len(coded.levels or ()) >= count
        for factor, coded in current_layout(covariates).factors.items()
    )
    return sort_labels(column.drop_duplicates().tolist()) if is_factor else None


def _raw_features(
    covariates: Covariates, name: str
) -> tuple[sparse.csr_array, list[str], list[bool]]:
    """The columns, their names, and which are curves."""
    column = covariates.filled(name)
    if name in covariates.variables.plain:
        return sparse.csr_array(column.to_numpy()[:, None]), [name], [False]
    if (levels := levels_of(covariates, name)) is not None:
        codes = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(column)
        dummies = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        first = int(len(levels) == 2)
        names = [f"{name}[{label(level)}]" for level in levels[first:]]
        return dummies[:, first:], names, [False] * len(names)
    if column.dtype.kind in "mM":
        origin = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        column = (column - origin) / pd.Timedelta(days=1)
    terms = [
        covariates.sample.exog.take(np.r_[block.columns])
        for block in current_layout(covariates).blocks
        if {each for factor in block.contrasts for each in factor.variables} == {name}
    ]
    line = column.to_numpy(float)
    curves = _beyond(line, [term for block in terms for term in block])
    are_curves = [False] + [True] * len(curves)
    return sparse.csr_array(np.vstack([line, curves]).T), [name] * len(are_curves), are_curves


def _beyond(line: Floats, terms: Sequence[Floats]) -> Floats:
    """An orthonormal basis for what the terms add to a line, from the smoothest shape on."""

    def unit(values: Floats) -> Floats:
        centred = values - values.mean()
        centred = centred / (np.abs(centred).max() or 1.0)
        return centred / (np.linalg.norm(centred) or 1.0)

    line = unit(line)
    left = np.array([unit(term) for term in terms]).reshape(len(terms), len(line))
    _, lengths, basis = np.linalg.svd(left - np.outer(left @ line, line), full_matrices=False)
    basis = basis[lengths > _NOTHING_NEW]
    # A plain bend then falls on one or two of the curves, and is not spread over all.
    powers = np.vander(line / np.abs(line).max(), len(basis) + 2, increasing=True)[:, 2:]
    return np.linalg.qr(basis @ powers)[0].T @ basis if len(basis) else basis
