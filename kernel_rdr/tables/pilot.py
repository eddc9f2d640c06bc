"""One pass over a partitioned frame, which leaves a few rows that stand for all of it.

The pilot shows every level of every column, each column's extremes, and each of these at every
length of follow-up. So it gives the encodings, and passes the checks, that the whole frame would.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.rows.frames import Fingerprint, Partitions, is_dask
from kernel_rdr.tables.columns import MOST_CODES
from kernel_rdr.tables.draws import uniform
from kernel_rdr.tables.frames import Name, read_column, row_index
from kernel_rdr.tables.selection import ColumnsRead, UsableRows

_RANDOM_ROWS = 1000
_MOST_LEVELS = 2000


class ScannedFrame(NamedTuple):
    """A frame's pilot, its partitions with whole clusters and numbered rows, and its row counts."""

    pilot: pd.DataFrame
    partitions: Partitions
    usable: int
    incomplete: int
    gaps: Counter[Name]

    @classmethod
    def of(cls, frame: Any, selection: ColumnsRead) -> "ScannedFrame":
        """A frame in memory becomes a single partition."""
        if is_dask(frame):
            chosen = frame[list(selection.columns)]
        else:
            chosen = pd.DataFrame({c: read_column(frame, c) for c in selection.columns})
            chosen.index = row_index(frame)
        partitions = Partitions.of(chosen)
        survey, merge = partial(_surveyed, selection), partial(_merged, selection)
        found = partitions.rows.total(survey, partitions.rows.numbers(), combine=merge)
        partitions = partitions.numbered(found.seen)
        if selection.cluster is not None and len(found.seen) > 1:
            # A held-out residual needs its whole cluster in one place.
            partitions = partitions.grouped(selection.cluster)
        return cls(stacked([found.rows]), partitions, found.usable, found.incomplete, found.gaps)


class PartialScan(NamedTuple):
    """Of some partitions: the pilot rows, a random key for each, and counts of all rows."""

    rows: pd.DataFrame
    keys: Array
    seen: list[Fingerprint]
    usable: int
    incomplete: int
    gaps: Counter[Name]


def _surveyed(selection: ColumnsRead, partition: pd.DataFrame, number: int) -> PartialScan:
    found, keys = UsableRows(partition, selection), uniform(np.arange(len(partition)), number)
    rows, usable = _pilot_rows(found, selection, keys), int(found.complete.sum())
    counts = usable, found.incomplete, Counter(found.gaps)
    return PartialScan(partition.iloc[rows], keys[rows], [Fingerprint.of(partition)], *counts)


def _merged(selection: ColumnsRead, surveys: Sequence[PartialScan]) -> PartialScan:
    frames, keys, seen, usable, incomplete, gaps = zip(*surveys, strict=True)
    frame, all_keys = stacked(frames), np.concatenate(keys)
    rows = _pilot_rows(UsableRows(frame, selection), selection, all_keys)
    counts = sum(usable), sum(incomplete), sum(gaps, Counter[Name]())
    fingerprints = [one for some in seen for one in some]
    return PartialScan(frame.iloc[rows], all_keys[rows], fingerprints, *counts)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column stays categorical although each partition may have categories of its own.

    The rows are labelled from -1 downwards, so that no Series of the caller's lines up with them.
    """
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    categorical = {name for frame in frames for name in frame.select_dtypes("category")}
    whole = pd.concat(frames, ignore_index=True).astype(dict.fromkeys(categorical, "category"))
    return whole.set_axis(-1 - whole.index)


def _pilot_rows(found: UsableRows, selection: ColumnsRead, keys: Array) -> Array:
    usable, periods = np.flatnonzero(found.complete), np.sum(found.followed, axis=0) - 1
    chosen = [usable[np.argsort(keys[usable])[:_RANDOM_ROWS]]]
    # Rows without an outcome are not fitted, so they cannot stand for those that have one.
    lacked = [gap for name, gap in found.lacking.items() if name in selection.outcomes]
    kinds = 2 * periods + np.any(lacked, axis=0)
    for kind in np.unique(kinds[usable]):
        alike = usable[kinds[usable] == kind]
        for column, raw in found.raw.items():
            rows = alike[~found.lacking[column][alike]] if column in found.lacking else alike
            if column in found.lacking:
                chosen.append(alike[found.lacking[column][alike]][:1])
            if selection.read_after.get(column, 0) > kind // 2 or not len(rows):
                continue
            values, numeric = raw.iloc[rows], pd.api.types.is_numeric_dtype(raw)
            # So many distinct numbers show that they are not codes.
            most = 2 * MOST_CODES + 1 if numeric or column == selection.cluster else _MOST_LEVELS
            chosen.append(rows[~values.duplicated().to_numpy()][:most])
            if numeric:
                chosen.append(rows[[values.argmin(), values.argmax()]])
    return np.unique(np.concatenate(chosen))
