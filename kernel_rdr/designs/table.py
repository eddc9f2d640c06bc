"""Reading the caller's frame: which rows are used, and the checked values of each column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array, finite_copy
from kernel_rdr.designs.columns import Column, levels_of, typed
from kernel_rdr.designs.frames import Name, check_roles, gaps_in, open_frame, read_column, row_index
from kernel_rdr.designs.sample import Sample
from kernel_rdr.errors import InputError, count, listing


class Table:
    """The usable rows of one frame, which is read and never changed.

    Parameters
    ----------
    frame : pandas or Polars frame
    name : str
        The argument that the frame was passed as, for messages.
    roles : mapping
        Role to column names. Every column that is read must have one.
    observed : column names
        0/1 columns in time order. A row is *followed* through k if the first k are all 1.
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
        periods: Sequence[Sequence[Name]] = (),
        sample_weight: Name | None = None,
        cluster: Name | None = None,
        missing: str = "error",
    ) -> None:
        if missing not in ("error", "drop"):
            raise InputError(f"missing={missing!r} is not an option. Pass 'error' or 'drop'.")
        self.name, self._frame = name, open_frame(frame, name)
        sampling = {"sample_weight": [sample_weight], "cluster": [cluster]}
        sampling = {role: names for role, names in sampling.items() if names[0] is not None}
        roles = {**roles, "observed": observed, **sampling}
        check_roles(self._frame, name, roles)
        self._raw = {
            column: read_column(self._frame, column) for names in roles.values() for column in names
        }
        self._read_after = {column: k for k, column in enumerate(observed)}
        for k, later in enumerate(periods[: len(observed)], start=1):
            self._read_after.update(dict.fromkeys(later, k))

        followed = [self._weighted_rows(sample_weight)]
        for column in observed:
            followed.append(self._still_followed(column, followed[-1]))
        self._kept = np.flatnonzero(self._complete_rows(followed, missing))
        self.followed = [rows[self._kept] for rows in followed]
        for column, rows in zip(observed, self.followed[1:], strict=True):
            if not rows.any():
                raise InputError(
                    f"No usable row has {column!r} equal to 1. An observed column is 1 for a "
                    "row that is still followed, and 0 for one that has left."
                )

        self._typed: dict[Name, pd.Series] = {}
        self.sample = Sample(
            len(self._kept),
            sample_weight=None if sample_weight is None else self.numbers(sample_weight),
            cluster=None if cluster is None else self._raw[cluster].iloc[self._kept],
            name=name,
        )._placed(row_index(self._frame), self._kept)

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
        return _as_numbers(column, self.values(column))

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
        """A copy of some columns and rows of `sample`, in the caller's kind of frame."""
        if isinstance(self._frame, pd.DataFrame):
            return self._frame[list(columns)].iloc[self._kept[rows]].infer_objects().copy()
        return self._frame.select(columns)[self._kept[rows]].to_native()

    @property
    def columns(self) -> list[Name]:
        return list(self._frame.columns)

    def _weighted_rows(self, column: Name | None) -> Array:
        rows = np.ones(len(self._frame), dtype=bool)
        if column is not None:
            known = self._raw[column].notna().to_numpy()
            weights = self._numbers_in(column, known)
            if negative := int((weights < 0).sum()):
                raise InputError(
                    f"sample_weight {column!r} is negative in {count(negative, 'row')}. "
                    "Survey weights are zero or more."
                )
            rows[known] = weights > 0
            if not rows.any():
                raise InputError(
                    f"sample_weight {column!r} is zero in every row. Check the column."
                )
        return rows

    def _still_followed(self, column: Name, before: Array) -> Array:
        rows = before & self._raw[column].notna().to_numpy()
        flags = self._numbers_in(column, rows)
        if not np.isin(flags, (0, 1)).all():
            raise InputError(
                f"observed column {column!r} holds {listing(levels_of(pd.Series(flags)))}. "
                "Recode it as 1 for a row that is still followed and 0 for one that has left."
            )
        rows[rows] = flags == 1
        return rows

    def _numbers_in(self, column: Name, rows: Array) -> Array:
        if not rows.any():
            return np.empty(0)
        return _as_numbers(column, typed(column, self._raw[column][rows]))

    def _complete_rows(self, followed: list[Array], missing: str) -> Array:
        complete, gaps = followed[0].copy(), []
        for column, values in self._raw.items():
            gap = gaps_in(values) & followed[self._read_after.get(column, 0)]
            if gap.any():
                complete &= ~gap
                gaps.append(f"{column!r} in {count(int(gap.sum()), 'row')}")
        found = f"{self.name} has missing values: {', '.join(gaps)}."
        if gaps and missing == "error":
            raise InputError(
                f"{found} Impute them, pass missing='drop' to leave those rows out, or name "
                "the rows that left the study with observed=."
            )
        if complete.sum() < 2:
            cause = found if gaps else f"{self.name} is too short."
            raise InputError(f"{cause} Fewer than two usable rows remain. Pass more data.")
        return complete


def _as_numbers(column: Name, values: pd.Series) -> Array:
    try:
        return finite_copy(values.astype(np.float64), f"Column {column!r}", ndim=1)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {column!r} must be numeric, but holds {listing(levels_of(values), 4)}. "
            "Recode it as numbers (0 and 1 for two categories)."
        ) from None
