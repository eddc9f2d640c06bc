"""The usable rows of one part of a frame, read as the survey of the whole frame says."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, changed
from kernel_rdr.errors import count
from kernel_rdr.memory import require_memory
from kernel_rdr.tables.columns import Column, as_numbers, is_yes
from kernel_rdr.tables.frames import Name, identifiers, row_index
from kernel_rdr.tables.sample import Sample, SampleOrigin
from kernel_rdr.tables.selection import ColumnsRead, UsableRows

_UNSEEN = (
    "It has too many levels for a Dask frame, or a different type in some partitions. Merge rare "
    "levels, and give it one type."
)


class TablePart:
    """A partition of a Dask frame, or a whole frame in memory. It may have no rows at all.

    `ordinals` says where a partition's rows lie in their frame. `pilot` has a few rows of that
    frame, whose clusters are numbered first.

    Attributes
    ----------
    sample : Sample
        The rows that remain without those of weight zero and those dropped as incomplete.
    followed : list of masks of shape (len(sample),)
        `followed[k]` marks the rows followed through k. `followed[0]` is all of them.
    gaps : dict
        How many values each column lacks, if it lacks any.
    """

    def __init__(
        self,
        frame: Any,
        selection: ColumnsRead,
        ordinals: Array | None = None,
        pilot: pd.DataFrame | None = None,
    ) -> None:
        found = UsableRows(frame, selection)
        self.selection, self.pilot, self.gaps = selection, pilot, found.gaps
        self._frame, self._raw, self._kept = frame, found.raw, np.flatnonzero(found.complete)
        self.followed = [rows[self._kept] for rows in found.followed]
        self._lacking = {name: gap[self._kept] for name, gap in found.lacking.items()}
        weight, clusters = selection.sample_weight, self._clusters()
        index = row_index(frame)
        self.sample = changed(
            Sample(0),
            source=SampleOrigin(selection.name, index, ordinals, found.incomplete, selection.noun),
            positions=self._kept,
            clusters=clusters,
            given_weights=None if weight is None else as_numbers(weight, self._stored(weight)),
            source_units=len(frame) if clusters is None else clusters.max(initial=-1) + 1,
        )

    def values(self, column: Name) -> pd.Series:
        """A column in the rows where it is `known`, indexed by row of `sample`."""
        return self._stored(column)

    def lacks(self, column: Name) -> Array:
        """A mask of the rows of `sample` that are kept without a value that would be read."""
        return self._lacking.get(column, np.zeros(len(self._kept), dtype=bool))

    def known(self, column: Name) -> Array:
        """A mask of the rows of `sample` in which a column is read and has a value."""
        return self.followed[self.selection.read_after.get(column, 0)] & ~self.lacks(column)

    def numbers_or_nan(self, column: Name) -> Array:
        """`numbers` for every row of `sample`."""
        values = np.full(len(self._kept), np.nan)
        if (known := self.known(column)).any():
            values[known] = self.numbers(column)
        return values

    def numbers(self, column: Name) -> Array:
        """As `values`, for a column that has to be numeric."""
        return as_numbers(column, self.values(column))

    def marked(self, column: Name) -> Array:
        """A mask of the rows of `sample` where a column is 1, whether or not it is read there."""
        codes, labels = pd.factorize(self._raw[column].iloc[self._kept])
        return np.array([*map(is_yes, labels), False])[codes]

    def matrix(self, columns: Sequence[Column]) -> Array:
        """The columns encoded side by side: (len(sample), width), NaN where they are not read."""
        n, width = len(self.sample), sum(column.width for column in columns)
        extent = f"{count(n, 'row')} of {count(width, 'column')}"
        remedy = "Merge rare levels, or pass a Dask frame."
        require_memory("The design", 8.0 * n * width, extent, remedy)
        encoded = np.full((n, width), np.nan)
        start = 0
        for column in columns:
            values = self.values(column.source)
            rows = slice(None) if len(values) == len(encoded) else values.index.to_numpy()
            encoded[rows, start : start + column.width] = column.encode(values, _UNSEEN)
            if column.source in self._lacking:
                encoded[self.lacks(column.source), start : start + column.width] = column.in_a_gap
            start += column.width
        return encoded

    def excerpt(self, columns: Sequence[Name], rows: Array) -> Any:
        """Some columns and rows of `sample`, in the caller's kind of frame."""
        if not isinstance(self._frame, pd.DataFrame):
            return self._frame.select(columns)[self._kept[rows]].to_native()
        found = self._frame[list(columns)].iloc[self._kept[rows]].infer_objects()
        if self.pilot is None:
            return found
        # A partition may have categories of its own, and labels that repeat another's.
        categorical = self.pilot[list(columns)].select_dtypes("category").dtypes.to_dict()
        return found.astype(categorical).set_axis(-1 - np.arange(len(found)))

    def _stored(self, column: Name) -> pd.Series:
        rows = np.flatnonzero(self.known(column))
        if len(rows) == len(self._raw[column]):
            return self._raw[column]
        labels = rows if len(rows) < len(self._kept) else pd.RangeIndex(len(rows))
        return self._raw[column].iloc[self._kept[rows]].set_axis(labels)

    def _clusters(self) -> Array | None:
        if (column := self.selection.cluster) is None:
            return None
        labels = identifiers(column, self._stored(column))
        if self.pilot is None or labels.empty:
            return pd.factorize(labels)[0]
        return pd.factorize(pd.concat([self.pilot[column], labels]))[0][len(self.pilot) :]
