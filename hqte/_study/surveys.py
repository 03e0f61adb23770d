"""The sampling error of a survey: from its strata and units, or from its replicate weights."""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hqte._data import Design
from hqte._data.frames import as_floats, as_series, is_missing, require_finite
from hqte._data.messages import listing, quote
from hqte._data.sample import Sample, Survey
from hqte._study.influence import Cell, Influence
from hqte._util.arguments import check_choice, check_number
from hqte._util.arrays import Floats, Indices, group_sums, ratio

KINDS = ("jk1", "jkn", "brr", "fay", "sdr", "bootstrap")

# A typical row's replicate weights average its weight to within this share, if they are its own.
_DRIFT = 0.1
# So many rows tell what a typical one is like.
_CHECKED_ROWS = 500
# With the right factor, the replicates give one row's total its own square as variance.
_UNIT_VARIANCE = (0.6, 1.6)
# A replicate that changes a weight by a factor between these has only calibrated it.
_FALLEN = 0.8
_RISEN = 1.22
# Eigenvalues this far below the largest are the rounding of published weights.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Strata:
    """G units that were sampled within H strata. A unit need have no row in the fit."""

    units: Indices  # (n,): each row's
    strata: Indices  # (G,): each unit's
    unsampled: Floats  # (H,): the share of the stratum's units that were not drawn

    @classmethod
    def read(
        cls, design: Design, keywords: Mapping[str, Any], others: Sequence[Design]
    ) -> "Strata":
        """From the keywords ``groups``, ``strata`` and ``fpc``, any of which may be absent.

        The rows of the model's ``others`` outcomes count too, so that all have the same units.
        """
        _refuse_dotted(design, [keywords.get("strata"), keywords.get("fpc")])
        frame = _design_variables([design, *others], keywords)
        kept = np.searchsorted(frame.index, design.rows.kept)
        stratum, labels = pd.factorize(frame["strata"])
        nested = pd.factorize(frame["groups"])[0] * len(labels) + stratum
        _, first, units = np.unique(nested, return_index=True, return_inverse=True)
        sampled = np.bincount(stratum[first])
        unsampled = np.ones(len(labels))
        if "fpc" in keywords:
            unsampled -= sampled / _population_sizes(frame["fpc"], stratum, labels, sampled)
        lonely = (sampled == 1) & (unsampled > 0)
        if lonely.any():
            raise ValueError(
                f"Only one unit was sampled in the stratum {listing(labels[lonely])}, so its "
                "variance is not known. Merge it with a similar stratum. If rows were removed, "
                "pass all the data and choose rows with subset=. If the unit was certain to be "
                "drawn, give its stratum an fpc of 1."
            )
        if not unsampled.any():
            raise ValueError("fpc says that every unit was sampled, which leaves no error.")
        return cls(units[kept], stratum[first], unsampled)

    @property
    def df(self) -> float:
        """Units less strata, among those with a row in the fit."""
        present = np.unique(self.units)
        return max(len(present) - len(np.unique(self.strata[present])), 1.0)

    @property
    def words(self) -> str:
        strata = f" in {len(self.unsampled):,} strata" * (len(self.unsampled) > 1)
        correction = ", with a finite-population correction" * bool(self.unsampled.min() < 1)
        return f"a survey of {len(self.strata):,} units{strata}{correction}"

    def scores(self, values: Floats, loading: Floats) -> Floats:
        """``V = sum_h (1 - f_h) G_h / (G_h - 1) sum_g (t_hg - mean_h)^2``, for units' totals t."""
        totals = group_sums(self.units, values, len(self.strata))
        counts = np.bincount(self.strata)
        means = group_sums(self.strata, totals) / counts
        factor = np.sqrt(self.unsampled * counts / np.maximum(counts - 1, 1))
        return (totals - means[:, self.strata]) * factor[self.strata]


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """R sets of weights, whose estimates vary as those of new samples would."""

    ratios: Floats  # (n, R): over the row's sampling weight
    scale: Floats  # (R,)
    df: float
    units: Indices  # (n,): codes for the rows whose weights rise and fall together

    @classmethod
    def read(cls, design: Design, keywords: Mapping[str, Any]) -> "ReplicateWeights":
        """From the keywords ``weights``, and ``kind`` or ``scale``."""
        kind = check_choice("kind", keywords["kind"], KINDS) if "kind" in keywords else None
        weights = design.sample.weights
        ratios = _replicate_columns(design, keywords["weights"])
        totals = ratios.sum(axis=0)
        if not (totals > 0).all():
            raise ValueError(f"Replicate {totals.argmin() + 1} has no weight in the rows in use.")
        ratios = ratios / (weights * totals.mean() / len(weights))[:, None]
        scale = _scale(kind, keywords, len(totals))
        units = _moving_together(ratios)
        some = np.arange(0, len(weights), len(weights) // _CHECKED_ROWS + 1)
        _check_fit(ratios[some], kind, None if "scale" in keywords else scale)
        if "df" not in keywords:
            some = np.union1d(some, np.unique(units, return_index=True)[1])
            return cls(ratios, scale, _rank(ratios[some]) - 1.0, units)
        if check_number("df", keywords["df"]) < 1:
            raise ValueError(f"df must be at least 1; got {keywords['df']}.")
        return cls(ratios, scale, float(keywords["df"]), units)

    @property
    def words(self) -> str:
        return f"{len(self.scale):,} replicate weights"

    def scores(self, values: Floats, loading: Floats) -> Floats:
        """``V = sum_r c_r (sum_i (g_ri - 1) psi_i / N_r)^2``, for the ratios g and the scale c.

        N_r is the mean of g over the rows that carry the estimate, so each replicate is
        normalised anew. No quantile is recomputed: the jackknife fails for those.
        """
        size = np.abs(loading[:1] if (loading == loading[0]).all() else loading)
        shifts = values @ self.ratios - values.sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean_ratio = size @ self.ratios / size.sum(axis=1, keepdims=True)
        return np.sqrt(self.scale) * shifts / np.where(mean_ratio > 0, mean_ratio, np.nan)


def with_survey(cell: Cell, arms: Sequence[Influence], sample: Sample, survey: Survey) -> Cell:
    """The same cell with the survey's variance, which has no floor."""
    scores = []
    for d, arm in enumerate(arms):
        values, loading = arm.in_all_rows(sample, d)
        if not arm.within_arm:
            # The survey's factor G / (G - 1) stands in for the leverage of a mean.
            values = values * (1 - ratio(np.abs(loading), np.abs(loading).sum(1, keepdims=True)))
        scores.append(survey.scores(values, loading))
    df = np.full(cell.df.shape, survey.df, float)
    return replace(cell, independent=(), scores=np.array(scores), df=df)


def _design_variables(designs: Sequence[Design], keywords: Mapping[str, Any]) -> pd.DataFrame:
    """The survey's variables, by position, in all rows in which they are known."""
    design = designs[0]
    n = len(design.rows.given)
    whole = design.variables.others.frame
    columns = {"groups": pd.Series(np.arange(n)), "strata": pd.Series(np.zeros(n, int))}
    for name, given in keywords.items():
        if name == "fpc" and isinstance(given, numbers.Real):
            given = np.full(n, given)
        if name == "groups":
            given = design.covariates.sole_variable(given)
        design.covariates.find_grouping(given, name)  # which checks it in the fitted rows
        if isinstance(given, str) and whole is not None and given in whole:
            given = whole[given]
        if not isinstance(given, str) and len(given) == n:
            columns[name] = as_series(given, name).set_axis(range(n))
        else:
            known = (x.covariates.find_grouping(given, name).set_axis(x.rows.kept) for x in designs)
            column = pd.concat(known)
            columns[name] = column[~column.index.duplicated()]
    frame = pd.DataFrame(columns).sort_index()
    return frame[~np.any([is_missing(column) for _, column in frame.items()], axis=0)]


def _population_sizes(fpc: pd.Series, stratum: Indices, labels: Any, sampled: Indices) -> Floats:
    by_stratum = pd.Series(as_floats(fpc, "fpc")).groupby(stratum)
    sizes = by_stratum.min().to_numpy()
    for wrong, fault in (
        (by_stratum.max().to_numpy() > sizes, "varies"),
        (sizes < sampled, "is below the number of sampled units"),
    ):
        if wrong.any():
            where = f" in the stratum {listing(labels[wrong])}" * (len(labels) > 1)
            raise ValueError(
                f"fpc {fault}{where}. It must be the stratum's count of units in the population, "
                "and not a sampling fraction."
            )
    return sizes


def _refuse_dotted(design: Design, given: list[Any]) -> None:
    """Refuse variables of the design that are covariates only by way of '.'."""
    variables = design.variables
    names = [each if isinstance(each, str) else getattr(each, "name", None) for each in given]
    formula = design.formula or ""
    dotted = [
        name
        for name in names
        if formula and isinstance(name, str) and variables.is_covariate(name)
        if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formula)
    ]
    if dotted:
        covariates, bar, treatment = formula.rpartition("|")
        terms = "".join(f" - {n if n.isidentifier() else f'Q({n!r})'}" for n in dotted)
        raise ValueError(
            f"'.' has made covariates of the survey's own {listing(dotted)}. Leave them out, "
            f"with the formula {covariates.rstrip() + terms + ' ' + bar + treatment!r}."
        )


def _replicate_columns(design: Design, given: Any) -> Floats:
    """(n, R), from names of columns or from a table with a column for each replicate."""
    is_table = isinstance(given, np.ndarray | pd.DataFrame) and given.ndim == 2
    if not is_table and pd.api.types.is_list_like(given):
        given = list(given)
    is_listed = isinstance(given, list) and not any(map(pd.api.types.is_number, given))
    if not (is_table and given.shape[1] > 1) and not (is_listed and len(given) > 1):
        raise ValueError(
            "weights must list two or more replicate weights: their names, or a table with a "
            "column for each. The sampling weights themselves go to the model."
        )
    _refuse_dotted(design, list(getattr(given, "columns", [])) if is_table else given)
    frame = design.variables.others.frame
    if is_listed and frame is not None and all(isinstance(x, str) and x in frame for x in given):
        given = frame[given]
        is_table = True
    if is_table:
        first = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else given[:, 0]
        design.rows.take(first, "weights")  # which checks the rows
        values = np.asarray(given)
        values = values if len(values) == len(design.endog) else values[design.rows.kept]
        if values.dtype.kind in "iuf" and np.isfinite(values).all():
            return values.astype(float, copy=False)
        given = [column for _, column in pd.DataFrame(values).items()]
    # One at a time is slow, but names the fault.
    columns = []
    for number, each in enumerate(given, start=1):
        subject = f"The replicate weight {quote(each) if isinstance(each, str) else number}"
        each = each.to_numpy() if is_table else each
        columns.append(as_floats(design.covariates.find_grouping(each, "weights"), subject))
        require_finite(columns[-1], subject)
    return np.column_stack(columns)


def _moving_together(ratios: Floats) -> Indices:
    """The sampled units, as far as the replicates show them. A row that never moves is its own."""
    fallen, risen = (np.packbits(moved, axis=1) for moved in (ratios < _FALLEN, ratios > _RISEN))
    moves = np.ascontiguousarray(np.hstack([fallen, risen]))
    codes = pd.factorize(np.array(moves.view(f"V{moves.shape[1]}").ravel().tolist(), object))[0]
    return pd.factorize(np.where(moves.any(axis=1), codes, -1 - np.arange(len(codes))))[0]


def _scale(kind: str | None, keywords: Mapping[str, Any], count: int) -> Floats:
    """The factor of each replicate's squared deviation."""
    if "rho" in keywords and (kind != "fay" or "scale" in keywords):
        raise ValueError("rho goes only with kind='fay', and without scale.")
    if "scale" in keywords:
        scale = np.asarray(keywords["scale"])
        is_valid = scale.dtype.kind in "iuf" and scale.shape in ((), (count,))
        if not (is_valid and np.isfinite(scale).all() and scale.min() >= 0 and scale.any()):
            raise ValueError(
                f"scale must be a positive number, or {count}: one for each replicate."
            )
        return np.full(count, scale, float)
    if kind is None:
        raise ValueError(f"Say how the replicates were made, with kind= one of {listing(KINDS)}.")
    if kind == "jkn":
        raise ValueError(
            "kind='jkn' needs scale: for each replicate (G - 1) / G, where G counts the units of "
            "the stratum from which it drops one."
        )
    if kind == "fay" and not 0 <= check_number("rho", keywords.get("rho", -1)) < 1:
        raise ValueError("kind='fay' needs Fay's coefficient, from 0 to below 1, as in 'rho': 0.5.")
    factors = {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - keywords.get("rho", 0)) ** 2),
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }
    return np.full(count, factors[kind])


def _check_fit(ratios: Floats, kind: str | None, scale: Floats | None) -> None:
    """Refuse replicates of other weights, or of another kind than the one that set ``scale``."""
    is_balanced = kind not in ("bootstrap", None)
    noise = 0.0 if is_balanced else np.median(ratios.std(axis=1)) / np.sqrt(ratios.shape[1])
    drift = np.median(np.abs(ratios.mean(axis=1) - 1))
    if drift > _DRIFT + 1.5 * noise:
        raise ValueError(
            f"The replicate weights do not fit the model's weights: in a typical row their mean "
            f"is {drift:.0%} off. Give the model the survey's weights=, and pass replicates that "
            "are whole weights, not factors, with their rows in the same order."
        )
    if scale is not None:
        variance = np.median((ratios - 1) ** 2 @ scale)
        if not _UNIT_VARIANCE[0] < variance < _UNIT_VARIANCE[1]:
            raise ValueError(
                f"The replicate weights do not fit kind={kind!r}: they vary {variance:.2g} times "
                "as much as that kind's do. Look up kind and rho in the survey's documentation, "
                "check that all replicates are listed, or pass the factor that it gives as scale."
            )


def _rank(ratios: Floats) -> int:
    values = np.linalg.eigvalsh(ratios.T @ ratios)
    rank = int(np.sum(values > _RANK_TOLERANCE * values[-1]))
    if rank < 2:
        raise ValueError("The replicate weights are all alike in the rows in use.")
    return rank
