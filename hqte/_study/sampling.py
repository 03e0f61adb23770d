"""How the rows were sampled, and so how influence values become an error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from hqte._data import Design, Note
from hqte._data.sample import Sample
from hqte._findings.findings import Finding
from hqte._study import bootstrap, clusters, experiments
from hqte._study.influence import Cell, Influence
from hqte._study.randomisation import balance_tests, check_randomisation
from hqte._study.surveys import ReplicateWeights, Strata, with_survey
from hqte._util.arguments import check_choice, check_integer
from hqte._util.arrays import Floats, Indices

CovType = Literal["analytic", "cluster", "replicate", "bootstrap", "printed"]
KEYWORDS = {
    "cluster": ("groups", "strata", "fpc"),
    "replicate": ("weights", "kind", "rho", "scale", "df"),
    "bootstrap": ("reps", "groups"),
}


@dataclass(frozen=True, eq=False)
class Sampling:
    """Independent rows, clusters or a survey, and whether the bootstrap finds their error."""

    cov_type: CovType = "analytic"
    n_clusters: int | None = None
    reps: int | None = None  # of the bootstrap
    clusters: Indices | None = None  # each row's, as codes 0, 1, ...
    survey: Strata | ReplicateWeights | None = None
    survey_words: str | None = None  # which outlive the rows
    population: str = "all"  # to which the arms of an experiment are weighted
    notes: tuple[Note, ...] = field(default=(), metadata={"saved": False})  # on the options

    @classmethod
    def read(
        cls, design: Design, cov_type: Any, cov_kwds: Any, method: str, others: Sequence[Design]
    ) -> "Sampling":
        """Check the user's options, and assign the rows to any clusters.

        ``others`` are the designs of the model's other outcomes.
        """
        cov_type = check_choice("cov_type", cov_type, get_args(CovType))
        if cov_type == "printed" and method == "rank-score":
            raise ValueError(
                "cov_type='printed' is the article's formula, and goes only with its methods, as "
                "in fit(method='published'). Leave cov_type out."
            )
        keywords = _read_keywords(cov_type, cov_kwds)
        sampling = cls(cov_type)
        if cov_type == "bootstrap":
            given = keywords.get("reps", bootstrap.DEFAULT_REPS)
            reps = check_integer("reps", given, bootstrap.MIN_REPS, bootstrap.MAX_REPS)
            sampling = replace(sampling, reps=reps)
        survey: Strata | ReplicateWeights | None = None
        if cov_type == "replicate":
            survey = ReplicateWeights.read(design, keywords)
            # Without them, the models would take what a unit's rows share for a signal.
            clusters.check_arms_have_several(design.sample, survey.units)
            sampling = replace(sampling, clusters=survey.units)
        elif "strata" in keywords or "fpc" in keywords:
            survey = Strata.read(design, keywords, others)
        sampling = replace(sampling, survey=survey, survey_words=survey.words if survey else None)
        if "groups" in keywords:
            sampling = sampling._with_groups(design, keywords["groups"])
        if design.sample.assignment is not None:
            sample = replace(design.sample, clusters=sampling.clusters)
            check_randomisation(sample, experiments.propensities(sample))
        return sampling

    def _with_groups(self, design: Design, groups: Any) -> "Sampling":
        if isinstance(self.survey, Strata):
            codes = pd.factorize(self.survey.units)[0]
        else:
            codes = design.resolve_groups(groups)
        clusters.check_arms_have_several(design.sample, codes)
        notes = tuple(design.notes_on_groups(groups))
        return replace(self, n_clusters=int(codes.max()) + 1, clusters=codes, notes=notes)

    @property
    def source(self) -> str | None:
        """In words, where the errors come from, unless that is a formula for independent rows."""
        if self.survey_words is not None:
            return self.survey_words
        units = None if self.n_clusters is None else f"{self.n_clusters} clusters"
        if self.reps is None:
            return units
        return f"{self.reps} bootstrap resamples of {units or 'rows'}"

    def describe(self, sample: Sample) -> Sample:
        """The sample as estimators see it: with its clusters, and any experiment made simple."""
        sample = replace(sample, clusters=self.clusters, survey=self.survey)
        if sample.assignment is None:
            return sample
        return experiments.as_simple_trial(sample, self.population)

    def balance_pvalues(self, sample: Sample) -> Floats:
        """For each column, the p-value of the arms' difference under a declared randomisation."""
        sample = replace(sample, clusters=self.clusters)
        return balance_tests(sample, experiments.propensities(sample))[1]

    def without_rows(self) -> "Sampling":
        """What a summary needs, and a file without data may hold."""
        return replace(self, clusters=None, survey=None)

    def measure(
        self, sample: Sample, arms: Sequence[Influence], findings: Sequence[Finding] = ()
    ) -> Cell:
        """The error of one cell's estimates in all arms, by formula."""
        cell = self._by_formula(Cell.of(arms, findings), sample, arms)
        if sample.units is None:
            return cell
        if self.survey is not None:  # its scores are those of the whole survey, for any outcome
            return replace(cell, links=cell.scores)
        values = np.array([arm.in_all_rows(sample, d)[0] for d, arm in enumerate(arms)])
        totals = np.array([sample.totals(own) for own in values])
        if blocks := experiments.Blocks.of(sample):
            totals = np.array([blocks.by_unit(own) for own in totals])
        links = np.zeros((*totals.shape[:2], sample.units.max() + 1))
        own = np.arange(len(sample.units)) if self.clusters is None else self.clusters
        links[..., sample.units] = totals[..., own]
        return replace(cell, links=links)

    def _by_formula(self, cell: Cell, sample: Sample, arms: Sequence[Influence]) -> Cell:
        if self.survey is not None:
            return with_survey(cell, arms, sample, self.survey) if cell.independent else cell
        if self.clusters is not None:
            cell = clusters.with_clusters(cell, arms, sample, self.clusters)
        if cell.independent and (blocks := experiments.Blocks.of(sample)):
            cell = experiments.with_blocks(cell, arms, sample, blocks)
        return cell


def shared_units(designs: Sequence[Design], cov_kwds: Any) -> list[Indices]:
    """For each outcome, its rows or their clusters in a numbering that all outcomes share."""
    groups = (cov_kwds or {}).get("groups")
    labels = [
        pd.Series(each.rows.kept) if groups is None else each.covariates.find_clusters(groups)
        for each in designs
    ]
    codes = pd.factorize(pd.concat(labels))[0]
    return np.split(codes, np.cumsum(list(map(len, labels)))[:-1])


def _read_keywords(cov_type: str, cov_kwds: Any) -> Mapping[str, Any]:
    keywords = {} if cov_kwds is None else cov_kwds
    if not isinstance(keywords, Mapping):
        raise TypeError(
            f"cov_kwds must be a dict, like {{'groups': 'id'}}; got {type(cov_kwds).__name__}."
        )
    if keywords and cov_type not in KEYWORDS:
        raise ValueError(
            f"cov_type={cov_type!r} takes no cov_kwds; got {list(keywords)}. "
            "Pass cov_type='cluster' for groups or strata, 'replicate' for replicate weights, "
            "or 'bootstrap' for reps."
        )
    for keyword in keywords:
        check_choice(f"With cov_type={cov_type!r}, the key", keyword, KEYWORDS[cov_type])
    keywords = {keyword: value for keyword, value in keywords.items() if value is not None}
    if cov_type == "cluster" and not keywords:
        raise ValueError(
            "cov_type='cluster' needs to know the clusters. "
            "Pass cov_kwds={'groups': ...} with a column name or one label per row."
        )
    if cov_type == "replicate" and "weights" not in keywords:
        raise ValueError(
            "cov_type='replicate' needs the replicate weights and their kind, as in "
            "cov_kwds={'weights': ['w1', 'w2', ...], 'kind': 'jk1'}."
        )
    return keywords
