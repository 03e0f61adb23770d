"""What a file without data must withhold, because it tells of a few rows or names a cluster.

Results that were loaded without data cannot count rows, and so withhold whatever might.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hqte._data import Note
from hqte._data.matrices import chunks
from hqte._data.messages import label
from hqte._estimands.conditional import ProfileDetails
from hqte._findings.findings import Finding
from hqte._inference.effects import Curve
from hqte._run import Description, Run
from hqte._util.arrays import Floats, Indices, Mask

# The usual threshold of disclosure control for the rows behind a published cell.
FEWEST_ROWS = 5
# Where a name ends: at its bracket, or where that of a profile does, so that g=1 spares g=1.5.
_END = r"(?:(?<=\])|(?=$|[,)':]| [-(]))"


@dataclass(frozen=True)
class Aliases:
    """Numbers that stand in for labels, wherever a name or a warning has one."""

    names: dict[str, str]
    dummies: dict[str, str] = field(default_factory=dict)  # variables that are named for a level

    def of(self, text: str) -> str:
        """Any text, such as a warning's."""
        for name in sorted(filter(text.__contains__, self.names), key=len, reverse=True):
            text = self.names[name].join(re.split(rf"(?<!\w){re.escape(name)}{_END}", text))
        return self._without_dummies(text)

    def of_names(self, names: Sequence[str]) -> tuple[str, ...]:
        shown = (self.names.get(name, name) for name in names)
        # Most names are one word, which cannot hold another variable's.
        return tuple(
            self.dummies.get(name, name) if name.isidentifier() else self._without_dummies(name)
            for name in shown
        )

    def note(self, note: Note) -> Note:
        return Note(note.category, self.of(note.public or note.text))

    def finding(self, finding: Finding) -> Finding:
        text = self.of(finding.public or finding.text)
        return replace(finding, text=text, remedy=self.of(finding.remedy), public=None)

    def model(self, model: Description) -> Description:
        notes = tuple(map(self.note, model.notes))
        formula = model.formula and self._without_dummies(model.formula)
        names = self.of_names(model.exog_names)
        gaps = tuple(map(self.of, model.missing_data))
        return replace(model, exog_names=names, formula=formula, notes=notes, missing_data=gaps)

    def _without_dummies(self, text: str) -> str:
        for name in sorted(filter(text.__contains__, self.dummies), key=len, reverse=True):
            text = self.dummies[name].join(re.split(rf"(?<![\w#]){re.escape(name)}(?!\w)", text))
        return text


def every_level(names: Sequence[str]) -> Aliases:
    """For names such as ``region[west]``, if it is not known which of them are rare."""
    return Aliases({name: _numbered(name, j) for j, name in enumerate(names) if "[" in name})


@dataclass(frozen=True, eq=False)
class Disclosure:
    """Finds the labels and the numbers of one fit that rest on fewer than `FEWEST_ROWS` rows."""

    run: Run
    # With several outcomes, a code for those that each row has. Means in their rows could be
    # subtracted from one another, down to the rows of one code.
    patterns: Indices | None = None
    pairs: Sequence[Curve] = ()  # the effects that the file is to show

    @cached_property
    def aliases(self) -> Aliases:
        """For rare levels, as columns (``C(g)[T.a]``), features (``g[a]``) and profiles."""
        columns = self.run.description.exog_names
        if self.run.design is None:
            return every_level(columns)
        names = {}
        for j, column in enumerate(columns):
            if "[" in column and (self._rare_in_sample[j] or self._is_within_a_cluster(j)):
                names[column] = _numbered(column, j)
        for variable, levels in self._rare_levels.items():
            for number, level in enumerate(levels):
                names[f"{variable}[{level}]"] = f"{variable}[#{number}]"
                names[f"{variable}={level}"] = f"{variable}=#{number}"
            # Contrasts other than dummies are not zero outside their own level.
            hidden = set(levels)
            for j, column in enumerate(columns):
                if variable in column and hidden & set(re.findall(r"\[[A-Z]\.(.*?)\]", column)):
                    names[column] = _numbered(column, j)
        return Aliases(names, {name: f"dummy#{k}" for k, name in enumerate(self._rare_dummies())})

    def rare_columns(self, rows: Indices | slice) -> Mask:
        """The columns in which just a few of these rows stand out; all, if the rows are few."""
        exog = self.run.sample.exog.rows(rows)
        n_rows, width = exog.shape
        batches = chunks(width, n_rows, at_least=8)
        return np.concatenate([_are_rare(exog.take(np.arange(width)[some])) for some in batches])

    def rare_features(self, names: Sequence[str], rows: Indices | slice) -> Mask:
        """As `rare_columns`, for variables of the data and for levels such as ``region[west]``."""
        variables = self.run.design_for("This").variables
        columns = self.rare_columns(rows)
        rare = {name: columns[j] for name, j in variables.plain.items()}
        for name, column in variables.raw.items():
            own = column.iloc[rows]
            counts = own.value_counts()
            rare[name] = _is_few(len(own) - counts.max()) or len(own) < FEWEST_ROWS
            if name in self._rare_levels:
                few = _is_few(counts) | _is_few(len(own) - counts)
                rare |= {f"{name}[{label(level)}]": is_few for level, is_few in few.items()}
        return np.array([rare.get(name, False) for name in names], dtype=bool)

    def rare_coefficients(self, arm: int) -> Mask:
        """The columns whose coefficients in an arm could give a row's outcome away."""
        design = self.run.design
        names = self.run.description.exog_names
        if design is None:
            return np.ones(len(names), bool)
        rows = design.sample.rows_of(arm)
        exog = design.sample.exog.rows(rows)
        rare = self.rare_columns(rows)
        for start, stop in design.variables.terms.values():
            if start < stop and "[" in names[start]:
                places = np.zeros(len(names))
                places[start:stop] = np.arange(1, stop - start + 1)
                codes, counts = np.unique(exog.dot(places), return_counts=True)
                # Any level may serve as the reference, against which all others are measured.
                rare[start:stop] |= (codes % 1 == 0).all() and _is_few(counts).any()
        low, high = exog.extremes()
        return rare | (rare.any() & (low == high) & (high != 0))

    def profiles(self, labels: Sequence[str], details: ProfileDetails) -> tuple[Mask, Mask]:
        """The profiles that are a few rows of the data, (K,), and the entries of z to withhold."""
        z = details.z
        if self.run.design is None:
            axis = details.axis
            is_grid = axis is not None and not axis.ticks and not any(axis.subgroups)
            return np.not_equal(labels, "mean") & (not is_grid), np.ones(z.shape, bool)
        if not details.targets:
            personal = self._look_like_rows(labels, details)
            differ = self.patterns is not None and np.ptp(self.patterns) > 0
            return personal, personal[:, None] | self._rare_in_sample | differ
        row_labels = set(map(label, self.run.design.row_labels))
        personal = np.zeros(len(z), bool)
        withheld = np.zeros(z.shape, bool)
        for k, target in enumerate(details.targets):
            if labels[k].rpartition(": ")[2] in row_labels:
                personal[k] = self._count_copies(z[k]) > 0
            for population in target.populations:
                personal[k] |= len(population) < FEWEST_ROWS
                rows = population.rows
                rare = self._rare_in_sample.copy() if rows is None else self.rare_columns(rows)
                if self.patterns is not None and not population.sample.is_outside:
                    rare |= _is_few(np.bincount(self.patterns[population.index])).any()
                rare[population.fixed] = False
                withheld[k] |= rare
        return personal, personal[:, None] | withheld

    def _look_like_rows(self, labels: Sequence[str], details: ProfileDetails) -> Mask:
        """A loaded profile has lost its rows. It is taken for any few that it equals or names."""
        found = []
        for k, vector in enumerate(details.z):
            if details.axis is not None:
                is_set = np.ptp(details.z[details.axis.curve_of(k)], axis=0) > 0
                vector = np.where(is_set, np.nan, vector)
            names_rare_level = self.aliases.of(labels[k]) != labels[k]
            found.append(names_rare_level or _is_few(self._count_copies(vector)))
        return np.array(found)

    @cached_property
    def _rare_in_sample(self) -> Mask:
        return self.rare_columns(slice(None))

    @cached_property
    def _rare_levels(self) -> dict[str, list[str]]:
        """By factor, the levels that have few rows or lie within one cluster."""
        design = self.run.design_for("This")
        clusters = self.run.sampling.clusters
        declared = " ".join(re.findall(r"\bC\([^,]*?[,)]", design.formula or ""))
        found = {}
        for name, column in design.variables.raw.items():
            if column.dtype.kind in "ifmM" and name not in declared:
                continue
            codes, levels = column.factorize()
            rare = np.bincount(codes) < FEWEST_ROWS
            if clusters is not None:
                rare |= np.bincount(np.unique([codes, clusters], axis=1)[0]) == 1
            found[name] = list(map(label, levels[rare]))
        return found

    def _rare_dummies(self) -> list[str]:
        """The user's own indicators of few rows or of one cluster, as from ``pd.get_dummies``."""
        variables = self.run.design_for("This").variables
        clusters = self.run.sampling.clusters
        low, high = self.run.sample.exog.extremes()
        found = [
            name
            for name, j in variables.plain.items()
            if (low[j], high[j]) == (0, 1)
            and not re.fullmatch(r"x\d+", name)  # an array's column, which has no name to hide
            and (self._rare_in_sample[j] or self._is_within_a_cluster(j))
        ]
        for name, column in variables.raw.items():
            if column.isin([0, 1]).all():
                ones = column.to_numpy(bool)
                is_a_cluster = clusters is not None and len(np.unique(clusters[ones])) == 1
                if _is_few(ones.sum()) or _is_few((~ones).sum()) or is_a_cluster:
                    found.append(name)
        return found

    def _is_within_a_cluster(self, column: int) -> bool:
        if self.run.sampling.clusters is None:
            return False
        (values,) = self.run.sample.exog.take(np.array([column]))
        return len(np.unique(self.run.sampling.clusters[values != 0])) == 1

    def _count_copies(self, vector: Floats) -> int:
        """The number of rows of the design that equal the vector wherever it is not NaN."""
        exog = self.run.sample.exog
        rows = np.arange(exog.shape[0])
        for j in np.flatnonzero(~np.isnan(vector)):
            (values,) = exog.rows(rows).take(np.array([j]))
            rows = rows[np.isclose(values, vector[j], atol=1e-12)]
            if not len(rows):
                break
        return len(rows)


def _are_rare(columns: Floats) -> Mask:
    # A value that all but a few rows have is the median of the first ones.
    usual = np.median(columns[:, : 2 * FEWEST_ROWS - 1], axis=1, keepdims=True)
    return _is_few(np.count_nonzero(columns != usual, axis=1)) | (columns.shape[1] < FEWEST_ROWS)


def _is_few(counts: Any) -> Any:
    return (counts > 0) & (counts < FEWEST_ROWS)


def _numbered(name: str, number: int) -> str:
    return f"{name.partition('[')[0]}[#{number}]"
