"""The usable rows of the caller's frame, and the checked values of each column."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.rows.parts import InMemory, Rows
from kernel_rdr.tables.columns import Column, as_numbers, typed
from kernel_rdr.tables.frames import Name, check_roles, identifiers, open_frame, row_index
from kernel_rdr.tables.pilot import Partitioned
from kernel_rdr.tables.sample import Sample
from kernel_rdr.tables.selection import Selected, Selection, require_rows
from kernel_rdr.tables.tally import Tally, counted


class Table:
    """The usable rows of one frame, which is read and never changed.

    Parameters
    ----------
    frame : pandas or Polars frame, or Partitioned
    name : str
        The argument that the frame was passed as, for messages.
    roles : mapping
        Role to column names. Every column that is read must have one.
    observed : column names
        0/1 columns in time order. A row is *followed* through k if the first k are all 1.
    events : column names
        Those of `observed` that a row is followed past if they are 0, and not 1.
    advice : str
        What a missing value means, if it cannot be that a row left the study.
    periods : lists of column names
        `periods[k]` is measured after `observed[k]`, and is read only where that is 1.

    Attributes
    ----------
    sample : Sample
        The rows that remain without those of weight zero and those dropped as incomplete.
    followed : list of arrays of shape (len(sample),)
        `followed[k]` marks the rows followed through k. `followed[0]` is all of them.
    """

    def __init__(
        self,
        frame: Any,
        name: str,
        roles: Mapping[str, Sequence[Name]],
        *,
        observed: Sequence[Name] = (),
        events: Sequence[Name] = (),
        periods: Sequence[Sequence[Name]] = (),
        sample_weight: Name | None = None,
        cluster: Name | None = None,
        missing: str = "error",
        advice: str = "",
    ) -> None:
        if missing not in ("error", "drop"):
            raise InputError(f"missing={missing!r} is not an option. Pass 'error' or 'drop'.")
        frame = frame if isinstance(frame, Partitioned) else open_frame(frame, name)
        self.name, self.columns = name, list(frame.columns)
        #: For some columns, the label of each code, as `read_table` leaves them.
        self.texts = frame.attrs.get("value_labels", {}) if isinstance(frame, pd.DataFrame) else {}
        sampling = {"sample_weight": [sample_weight], "cluster": [cluster]}
        sampling = {role: names for role, names in sampling.items() if names[0] is not None}
        roles = {**roles, "observed": [c for c in observed if c not in events], **sampling}
        check_roles(frame, name, roles)
        self._read_after = {column: k for k, column in enumerate(observed)}
        for k, later in enumerate(periods[: len(observed)], start=1):
            self._read_after.update(dict.fromkeys(later, k))
        used = list(dict.fromkeys(column for names in roles.values() for column in names))
        selection = Selection(
            used, observed, self._read_after, sample_weight, cluster, events, advice
        )
        self._selection = selection
        self._whole: Rows[Any] = InMemory(frame)
        scan = None
        if isinstance(frame, Partitioned):
            pilot, scan = frame.pilot(name, selection, missing), frame.scans[name]
            frame, self._whole = pilot, scan.partitions.rows

        found = Selected(frame, selection)
        self._frame, self._raw, self._kept = frame, found.raw, np.flatnonzero(found.complete)
        require_rows(name, selection, len(self._kept), found.gaps, missing)
        #: How many values each column lacks in the whole frame, if it lacks any.
        self.gaps = found.gaps if scan is None else scan.gaps
        self.followed = [rows[self._kept] for rows in found.followed]
        for column, rows in zip(observed, self.followed[1:], strict=True):
            if column in events and not rows.any() and any(periods[observed.index(column) :]):
                raise InputError(
                    f"No row is at risk after {column!r}. Leave out the later periods."
                )
            if column not in events and not rows.any():
                raise InputError(
                    f"No usable row has {column!r} equal to 1. An observed column is 1 for a "
                    "row that is still followed, and 0 for one that has left."
                )

        self._typed: dict[Name, pd.Series] = {}
        self.sample = Sample(
            len(self._kept),
            sample_weight=None if sample_weight is None else self.numbers(sample_weight),
            cluster=None
            if cluster is None
            else identifiers(cluster, self._raw[cluster].iloc[self._kept]),
            name=name,
        )._placed(row_index(self._frame), self._kept, found.incomplete)

    def values(self, column: Name) -> pd.Series:
        """Floats or categories in the rows where `column` is read, indexed by row of `sample`."""
        if column not in self._typed:
            rows = np.flatnonzero(self.followed[self._read_after.get(column, 0)])
            self._typed[column] = typed(column, self._raw[column].iloc[self._kept[rows]]).set_axis(
                rows if len(rows) < len(self._kept) else pd.RangeIndex(len(rows))
            )
        return self._typed[column]

    def numbers(self, column: Name) -> Array:
        """As `values`, for a column that has to be numeric."""
        return as_numbers(column, self.values(column))

    def marked(self, column: Name) -> Array:
        """A mask of the rows of `sample` where a column is 1, whether or not it is read there."""
        return (pd.to_numeric(self._raw[column].astype(object), errors="coerce") == 1).to_numpy()[
            self._kept
        ]

    def tally(self, columns: Sequence[Name]) -> Tally:
        """Of the whole frame, even where this table has only its pilot."""
        return Tally.of(columns, self._whole.each(partial(counted, self._selection, columns)))

    def matrix(self, columns: Sequence[Column]) -> Array:
        """The columns encoded side by side: (len(sample), width), NaN where they are not read."""
        encoded = np.full((len(self.sample), sum(column.width for column in columns)), np.nan)
        start = 0
        for column in columns:
            values = self.values(column.name)
            rows = slice(None) if len(values) == len(encoded) else values.index.to_numpy()
            encoded[rows, start : start + column.width] = column.encode(values)
            start += column.width
        return encoded

    def excerpt(self, columns: Sequence[Name], rows: Array) -> Any:
        """Some columns and rows of `sample`, in the caller's kind of frame."""
        if isinstance(self._frame, pd.DataFrame):
            return self._frame[list(columns)].iloc[self._kept[rows]].infer_objects()
        return self._frame.select(columns)[self._kept[rows]].to_native()
