"""The covariates by the names that users give them, for profiles, options and clusters."""

import importlib
import numbers
import pickle
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.formula.evaluation import CodedFactor
from hqte._data.formula.layout import Layout
from hqte._data.frames import KeptRows, require_complete
from hqte._data.gaps import Gap, typical_row
from hqte._data.matrices import FLOAT_BYTES, MAX_COPIED_BYTES, chunks, columns_equal_to, mean_row
from hqte._data.messages import Note, quote, suggestion
from hqte._data.sample import Categories, Sample
from hqte._util.arrays import Floats, read_only
from hqte.exceptions import HQTEWarning

# Columns read together: enough to use each cache line of a tall matrix.
_NARROWEST_BATCH = 8


@dataclass(eq=False)
class FormulaSource:
    """How to compute design columns anew. patsy's objects cannot be stored, so are rebuilt.

    It keeps only the caller's names that the formula uses, so that their frame can be let go.
    Constants are copied and saved with the design. Functions and modules are not data: a
    loaded design looks for them again, and ``objects`` holds None for those it did not find.
    """

    formula: str
    reserved: tuple[str, ...]  # columns in other roles, which '.' leaves out
    constants: dict[str, Any]
    objects: dict[str, Any]
    layout: Layout | None = None

    def namespace(self) -> dict[str, Any]:
        """The names that can be had in this process."""
        found = {
            name: value.open() if isinstance(value, _Sealed) else value
            for name, value in self.objects.items()
        }
        return self.constants | {name: value for name, value in found.items() if value is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        sealed = {name: _Sealed.of(value) for name, value in self.objects.items()}
        return FormulaSource, (self.formula, self.reserved, self.constants, sealed)


@dataclass(frozen=True)
class _Sealed:
    """A function or module inside a pickle, opened only when a profile needs it.

    One that cannot travel must not keep the estimates from being pickled or unpickled.
    """

    content: str | bytes  # a module's name, or a pickle

    @classmethod
    def of(cls, value: Any) -> "_Sealed | None":
        if isinstance(value, _Sealed):
            return value
        if isinstance(value, ModuleType):
            return cls(value.__name__)
        try:
            return cls(pickle.dumps(value))
        except (pickle.PicklingError, AttributeError, TypeError):
            return None

    def open(self) -> Any:
        try:
            if isinstance(self.content, str):
                return importlib.import_module(self.content)
            return pickle.loads(self.content)
        except (ImportError, AttributeError):
            return None


@dataclass(frozen=True, eq=False)
class OtherColumns:
    """Columns that are not covariates, any of which may later be named as a grouping."""

    frame: pd.DataFrame | None = None
    is_copy: bool = True

    @classmethod
    def of(cls, frame: pd.DataFrame, used: Collection[str]) -> "OtherColumns":
        """A copy if it is small. Else a view, which only pandas 3 shields from later edits."""
        unused = sorted(set(frame.columns.tolist()).difference(used))
        if len(frame) * len(unused) * FLOAT_BYTES > MAX_COPIED_BYTES:
            return cls(frame.copy(deep=False), is_copy=False)
        return cls(frame[unused].copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return OtherColumns, (self.frame if self.is_copy else None,)


@dataclass(frozen=True, eq=False)
class Variables:
    """The raw variables of the rows kept. Each covariate is either plain or raw."""

    names: tuple[str, ...]  # of every column of the data
    plain: Mapping[str, int]  # the design column that is this variable, and its only use
    raw: Mapping[str, pd.Series] = field(default_factory=dict)
    terms: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # start and stop
    source: FormulaSource | None = None
    others: OtherColumns = OtherColumns()
    gaps: Mapping[str, Gap] = field(default_factory=dict)  # of the variables that were filled
    weights: str | None = None  # the name of the sampling weights

    def is_covariate(self, name: str) -> bool:
        return name in self.plain or name in self.raw

    @property
    def indicators(self) -> dict[int, list[str]]:
        """The design's last columns, each with the variables whose gaps it marks."""
        marked: dict[int, list[str]] = {}
        for name, gap in self.gaps.items():
            if gap.indicator is not None:
                marked.setdefault(gap.indicator, []).append(name)
        return marked

    @property
    def factors(self) -> list[CodedFactor]:
        """The formula's factors that are not plain."""
        layout = self.source and self.source.layout
        return list(layout.factors.values()) if layout else []

    def categories(self) -> Iterator[Categories]:
        """The factors that are a term of their own, with a reference."""
        for coded in self.factors:
            start, stop = self.terms.get(coded.name, (0, 0))
            labels = list(map(quote, coded.levels or ()))
            if start and coded.reference is not None and stop - start == len(labels) - 1:
                labels.insert(0, labels.pop(coded.reference))
                name = coded.factor.variables[0]
                is_column = coded.name == name or coded.name.startswith(
                    (f"C({name})", f"C({name},")
                )
                yield Categories(name if is_column else coded.name, is_column, start, tuple(labels))

    @cached_property
    def numeric_uses(self) -> dict[str, list[Floats]]:
        """For each raw variable that enters as a number, the values of its factors."""
        uses: dict[str, list[Floats]] = {}
        for coded in self.factors:
            for name in coded.factor.variables:
                if coded.levels is None and self.raw[name].dtype.kind in "if":
                    uses.setdefault(name, []).append(coded.values)
        return uses


@dataclass(frozen=True, eq=False)
class Covariates:
    """A sample's design columns, with the data's rows and variables behind them."""

    sample: Sample
    rows: KeptRows
    variables: Variables

    @cached_property
    def mean(self) -> Floats:
        """The weighted mean of the design's rows, over both arms."""
        return read_only(mean_row(self.sample.exog, self.sample.given_weights))

    @property
    def own_names(self) -> tuple[str, ...]:
        """Those of the columns that the user gave, without the indicators of gaps."""
        names = self.sample.column_names
        return names[: len(names) - len(self.variables.indicators)]

    def numeric_variables(self, columns: list[int]) -> Iterator[tuple[list[str], Floats]]:
        """In batches: the plain variables among some columns, and all numeric raw ones."""
        names = {j: name for name, j in self.variables.plain.items()}
        chosen = np.array([j for j in columns if j in names], dtype=np.intp)
        exog = self.sample.exog
        for batch in chunks(len(chosen), exog.shape[0], at_least=_NARROWEST_BATCH):
            yield [names[j] for j in chosen[batch]], exog.take(chosen[batch])
        for name in self.variables.numeric_uses:
            yield [name], self.variables.raw[name].to_numpy(np.float64)[None]

    def find_columns(self, wanted: Any, argument: str) -> tuple[int, ...]:
        """The positions of terms, design columns or positions."""
        if wanted is None:
            return ()
        items = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        width = len(self.sample.column_names)
        positions: list[int] = []
        for item in items:
            if isinstance(item, str):
                positions += self._columns_called(item, argument)
            elif isinstance(item, bool | np.bool_) or not isinstance(item, numbers.Integral):
                raise TypeError(
                    f"{argument} takes names of terms or columns, or positions; got {quote(item)}. "
                    "Turn a mask into positions with numpy.flatnonzero."
                )
            elif 0 <= int(item) < width:
                positions.append(int(item))
            else:
                raise ValueError(
                    f"{argument} has the position {item}, but the columns run from 0 to "
                    f"{width - 1}."
                )
        return tuple(dict.fromkeys(positions))

    def filled(self, name: str) -> pd.Series:
        """A covariate as the design has it."""
        if name in self.variables.raw:
            return self.variables.raw[name]
        return pd.Series(self.sample.exog.take(np.array([self.variables.plain[name]]))[0])

    def fill(self, name: str) -> Any:
        """What a gap of this variable takes in other rows."""
        gap = self.variables.gaps[name]
        column = self.filled(name)
        if gap.indicator is not None:
            return column[gap.rows.argmax()]
        return column.mean() if name in self.variables.plain else column[typical_row(column)]

    def recorded(self, name: str) -> pd.Series:
        """A covariate as the data had it: missing where it was filled."""
        gap = self.variables.gaps.get(name)
        return self.filled(name) if gap is None else self.filled(name).mask(gap.rows)

    def find_grouping(self, grouping: Any, argument: str) -> pd.Series:
        """A value for each row kept, from the name of a column of the data or from values."""
        if not isinstance(grouping, str):
            return require_complete(self.rows.take(grouping, argument), argument)
        variables = self.variables
        subject = f"{argument}={grouping!r}"
        if variables.is_covariate(grouping):
            column = self.recorded(grouping)
            return require_complete(column, subject) if grouping in variables.gaps else column
        if grouping not in variables.names:
            raise ValueError(
                f"{subject} is not a column of the data. {suggestion(grouping, variables.names)}"
            )
        if variables.others.frame is None:
            raise ValueError(
                f"{subject} is not a covariate, so it was not saved with the model. "
                "Pass its values in place of its name."
            )
        return require_complete(variables.others.frame[grouping].iloc[self.rows.kept], subject)

    def find_clusters(self, groups: Any) -> pd.Series:
        """Each row's cluster."""
        return self.find_grouping(self.sole_variable(groups), "groups")

    def sole_variable(self, groups: Any) -> Any:
        """The clusters' name or values, out of any list. Two could be nested or crossed."""
        n_variables = groups.shape[1] if len(getattr(groups, "shape", ())) == 2 else 1
        is_list = isinstance(groups, list | tuple | pd.Index)
        if is_list and 0 < len(groups) < len(self.rows.kept):
            are_names = all(isinstance(g, str) and g in self.variables.names for g in groups)
            if are_names or all(map(pd.api.types.is_list_like, groups)):
                n_variables = len(groups)
                groups = groups[0]
        if n_variables > 1:
            raise ValueError(
                f"groups has {n_variables:,} variables, but takes one value per row: there is no "
                "two-way clustering. If they are nested, as schools are in states, name the "
                "coarsest, as in {'groups': 'state'}. For a cluster of each combination, pass "
                "{'groups': data.groupby(['state', 'school']).ngroup()}."
            )
        return groups

    def question_clusters(self, groups: pd.Series) -> list[Note]:
        """A note if '.' has made a numeric covariate of the clusters' labels."""
        variables = self.variables
        if variables.source is None or groups.dtype.kind not in "if":
            return []
        values = groups.to_numpy(np.float64)
        equal = columns_equal_to(self.sample.exog, values)
        names = [name for name, j in variables.plain.items() if j in equal]
        names += [name for name, column in variables.raw.items() if column.equals(groups)]
        return [
            Note(
                HQTEWarning,
                f"{name!r} labels the clusters, but '.' has also made it a numeric covariate, "
                f"which can inflate the standard errors. Write '. - {name}' to leave it out, or "
                "name it in the formula if that is meant.",
            )
            for name in names
            if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", variables.source.formula)
        ]

    @cached_property
    def _named_columns(self) -> dict[str, range]:
        columns = {**self.variables.plain, **{n: j for j, n in enumerate(self.sample.column_names)}}
        named = {name: range(j, j + 1) for name, j in columns.items()}
        return named | {name: range(*span) for name, span in self.variables.terms.items()}

    def _columns_called(self, name: str, argument: str) -> range:
        named = self._named_columns
        if name in named:
            return named[name]
        matches = [known for known in named if _essence(known) == _essence(name)]
        if len(matches) == 1:
            return named[matches[0]]
        raise ValueError(
            f"{argument} has {name!r}, which is no term or column of the design. "
            + suggestion(name, named)
        )


def _essence(name: str) -> list[str]:
    """A name less its spacing, its style of quotes and the order of its factors."""
    return sorted("".join(name.split()).replace("'", '"').split(":"))
