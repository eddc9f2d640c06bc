"""Which rows of a frame can be used, and how long each is followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.columns import as_numbers, levels_of, typed
from kernel_rdr.tables.frames import Name, gaps_in, read_column


@dataclass(frozen=True)
class ColumnsRead:
    """What a design reads of the frame that was passed as `name`.

    `read_after[column]` is k for a column that is read only where the first k of `observed`
    are all 1. Those of them that are `events` have to be 0 instead. A row is kept although it
    lacks a column that is `filled`, or one of the `outcomes`.
    """

    name: str
    columns: Sequence[Name]
    observed: Sequence[Name]
    read_after: Mapping[Name, int]
    sample_weight: Name | None
    cluster: Name | None
    events: Sequence[Name] = ()
    advice: str = ""
    noun: str = "row"
    filled: Sequence[Name] = ()
    outcomes: Sequence[Name] = ()

    def counted(self, gaps: Mapping[Name, int], most: int) -> str:
        each = [f"{column!r} in {count(rows, self.noun)}" for column, rows in gaps.items()]
        rest = f", and {count(len(each) - most, 'more column')}" if len(each) > most else ""
        return ", ".join(each[:most]) + rest


class UsableRows:
    """A selection applied to a frame, or to any part of one.

    Attributes
    ----------
    raw : dict
        Each column as it is, indexed by position.
    followed : list of masks
        `followed[k]` marks the rows of positive weight that are followed through k.
    complete : mask
        The rows of positive weight that lack nothing that they need.
    incomplete : int
        How many rows of positive weight do lack something.
    gaps : dict
        How many values each column lacks where it is read, if it lacks any.
    lacking : dict
        For a column whose gaps are kept, if it has any, a mask of those in the complete rows.
    """

    def __init__(self, frame: Any, selection: ColumnsRead) -> None:
        self.raw = {column: read_column(frame, column) for column in selection.columns}
        self.followed = [self._weighted_rows(selection.sample_weight, len(frame))]
        for column in selection.observed:
            is_event = column in selection.events
            self.followed.append(self._still_followed(column, self.followed[-1], is_event))
        self.complete: Array = self.followed[0].copy()
        found, kept = {}, {*selection.filled, *selection.outcomes}
        for column, values in self.raw.items():
            gap = gaps_in(values) & self.followed[selection.read_after.get(column, 0)]
            if gap.any():
                found[column] = gap
                self.complete &= ~gap | (column in kept)
        self.lacking = {name: gap & self.complete for name, gap in found.items() if name in kept}
        counts = {name: int(gap.sum()) for name, gap in (found | self.lacking).items()}
        self.gaps: dict[Name, int] = {name: rows for name, rows in counts.items() if rows}
        self.incomplete = int((self.followed[0] & ~self.complete).sum())

    def _weighted_rows(self, column: Name | None, size: int) -> Array:
        rows = np.ones(size, dtype=bool)
        if column is not None:
            known = self.raw[column].notna().to_numpy()
            weights = self._numbers_in(column, known)
            if negative := int((weights < 0).sum()):
                raise InputError(
                    f"sample_weight {column!r} is negative in {count(negative, 'row')}. "
                    "Survey weights are zero or more."
                )
            rows[known] = weights > 0
        return rows

    def _still_followed(self, column: Name, before: Array, is_event: bool) -> Array:
        rows = before & self.raw[column].notna().to_numpy()
        flags = self._numbers_in(column, rows)
        if not np.isin(flags, (0, 1)).all():
            meaning = "1 for a row that is still followed and 0 for one that has left"
            raise InputError(
                f"{'Event' if is_event else 'observed'} column {column!r} holds "
                f"{listing(levels_of(pd.Series(flags)))}. Recode it as "
                f"{'1 for an event and 0 otherwise' if is_event else meaning}."
            )
        rows[rows] = flags != is_event
        return rows

    def _numbers_in(self, column: Name, rows: Array) -> Array:
        if not rows.any():
            return np.empty(0)
        return as_numbers(column, typed(column, self.raw[column][rows]))


def require_rows(
    selection: ColumnsRead, usable: int, gaps: Mapping[Name, int], missing: str
) -> None:
    """Refuse a whole frame that has gaps which are not to be dropped, or too little left."""
    name = selection.name
    found = f"{name} has missing values: {selection.counted(gaps, 8)}."
    if gaps and missing == "error":
        remedy = (
            "Pass "
            + argument("missing", "keep")
            + f" to use what those {selection.noun}s have, or "
            + argument("missing", "drop")
            + " to leave them out, or impute."
        )
        flags = [column for column in selection.observed if column not in selection.events]
        if selection.advice:
            remedy = selection.advice + " " + remedy
        elif not flags:
            flag = "name a column that says so with " + argument("observed")
            remedy += " If those rows left the study, " + flag + "."
        elif any(selection.read_after.get(column) for column in gaps):
            remedy += f" If those rows left the study, check that {listing(flags)} is 0 there."
        else:
            remedy += " These columns are needed in every row, even in one that leaves the study."
        raise InputError(f"{found} " + remedy)
    if not usable and not gaps and selection.sample_weight is not None:
        raise InputError(
            f"sample_weight {selection.sample_weight!r} is zero in every row. Check the column."
        )
    if usable < 2:
        cause = found if gaps else f"{name} is too short."
        raise InputError(f"{cause} Fewer than two usable rows remain. Pass more data.")
