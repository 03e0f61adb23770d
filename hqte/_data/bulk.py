"""Read thousands of numeric columns of a frame, without making a Series of each."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hqte._data.matrices import chunks, nonfinite_columns
from hqte._data.rows import Rows
from hqte._typing import Floats, Mask

# Writing fewer columns at a time would waste most of each cache line of a tall design.
_NARROWEST_TILE = 32


class NumericColumns:
    """Those of the ``wanted`` columns that hold integers or floats, in the frame's order."""

    def __init__(self, frame: pd.DataFrame, wanted: Collection[str]) -> None:
        self._n_given = len(frame)
        self._arrays = {
            name: array
            for name, array in zip(frame.columns.tolist(), _column_arrays(frame), strict=True)
            if name in wanted and array.dtype.kind in "iuf"
        }
        self.names = list(self._arrays)

    def gaps(self, rows: Rows) -> dict[str, Mask]:
        """Where each column is missing, for those that may be."""
        return {
            names[j]: np.isnan(tile[:, j])
            for names, tile in self._tiles(rows)
            for j in nonfinite_columns(tile)
        }

    def copy_into(self, exog: Floats, rows: Rows, position: Mapping[str, int]) -> None:
        for names, tile in self._tiles(rows):
            targets = [position[name] for name in names]
            run = range(targets[0], targets[0] + len(targets))
            exog[:, slice(run.start, run.stop) if targets == list(run) else targets] = tile

    def _tiles(self, rows: Rows) -> Iterator[tuple[list[str], Floats]]:
        for chunk in chunks(len(self.names), self._n_given, at_least=_NARROWEST_TILE):
            names = self.names[chunk]
            tile = np.array([_with_nan(self._arrays[name]) for name in names], dtype=np.float64)
            yield names, (tile if len(rows.kept) == self._n_given else tile[:, rows.kept]).T


def _column_arrays(frame: pd.DataFrame) -> Iterator[Any]:
    """pandas' own iterator is private, but ten times as fast as the public way."""
    if hasattr(frame, "_iter_column_arrays"):
        return frame._iter_column_arrays()
    return (column.array for _, column in frame.items())


def _with_nan(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.to_numpy(np.float64, na_value=np.nan)
