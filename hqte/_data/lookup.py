"""Find design columns and raw variables by the names that users give them."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hqte._data.messages import quote, suggestion
from hqte._data.rows import require_complete

if TYPE_CHECKING:
    from hqte._data.design import Design


def find_columns(design: "Design", wanted: Any, argument: str) -> tuple[int, ...]:
    """The positions of terms, design columns or positions."""
    if wanted is None:
        return ()
    items = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    named: dict[str, range] = {}
    if any(isinstance(item, str) for item in items):
        named = _named_columns(design)
    width = len(design.exog_names)
    positions: list[int] = []
    for item in items:
        if isinstance(item, str):
            positions += _columns_called(item, named, argument)
        elif isinstance(item, bool | np.bool_) or not isinstance(item, numbers.Integral):
            raise TypeError(
                f"{argument} takes names of terms or columns, or positions; got {quote(item)}. "
                "Turn a mask into positions with numpy.flatnonzero."
            )
        elif 0 <= int(item) < width:
            positions.append(int(item))
        else:
            raise ValueError(
                f"{argument} has the position {item}, but the columns run from 0 to {width - 1}."
            )
    return tuple(dict.fromkeys(positions))


def _named_columns(design: "Design") -> dict[str, range]:
    columns = [*design.variables.plain.items(), *((n, j) for j, n in enumerate(design.exog_names))]
    named = {name: range(j, j + 1) for name, j in columns}
    return named | {name: range(*span) for name, span in design.variables.terms.items()}


def _columns_called(name: str, named: dict[str, range], argument: str) -> range:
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


def find_grouping(design: "Design", grouping: Any, argument: str) -> pd.Series:
    """A value for each row kept, from the name of a column of the data or from values."""
    if not isinstance(grouping, str):
        return require_complete(design.rows.take(grouping, argument), argument)
    variables, subject = design.variables, f"{argument}={grouping!r}"
    if grouping in variables.plain:
        return pd.Series(design.exog[:, variables.plain[grouping]])
    if grouping in variables.raw:
        return variables.raw[grouping]
    if grouping not in variables.names:
        raise ValueError(
            f"{subject} is not a column of the data. {suggestion(grouping, variables.names)}"
        )
    if variables.others.frame is None:
        raise ValueError(
            f"{subject} is not a covariate, so it was not saved with the model. "
            "Pass its values in place of its name."
        )
    return require_complete(variables.others.frame[grouping].iloc[design.rows.kept], subject)
