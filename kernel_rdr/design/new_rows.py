"""Rows that a fitted stage is asked about, encoded as its own were."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, finite_copy
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.columns import Column, spans
from kernel_rdr.tables.frames import check_roles, gaps_in, open_frame, read_column, row_index


def encoded(stage: Stage, data: Any, unread: Sequence[int] = ()) -> tuple[Array, pd.Index]:
    """A frame or an array as (n, d) inputs, and its row labels. `unread` columns may be absent."""
    if not hasattr(data, "columns"):
        values = finite_copy(data, "data", ndim=2)
        if values.shape[1] != len(stage.labels):
            raise InputError(
                f"data has {count(values.shape[1], 'column')}, but the stage's inputs are "
                f"{listing(stage.labels)}. Pass those, or a frame with the columns by name."
            )
        return values, pd.RangeIndex(len(values))
    frame, at = open_frame(data, "data"), spans(stage.columns)
    columns = [column for column in stage.columns if at[column.name].start not in unread]
    needed = list(dict.fromkeys(column.source for column in columns))
    if absent := [name for name in needed if name not in frame.columns]:
        raise InputError(f"data has no column {listing(absent)}. It needs {listing(needed, 30)}.")
    check_roles(frame, "data", {"The stage's inputs": needed})
    values = np.zeros((len(frame), len(stage.labels)))
    for column in columns:
        values[:, at[column.name]] = _encode(column, read_column(frame, column.source))
    return values, row_index(frame)


def _encode(column: Column, values: pd.Series) -> Array:
    gaps = gaps_in(values)
    if not gaps.any():
        return column.encode(values)
    if column.fill is None and column.missing is None:
        fault = f"Column {column.name!r} is missing in {count(int(gaps.sum()), 'row')}."
        kept = "A design with " + argument("missing", "keep") + " takes gaps in its covariates."
        raise InputError(f"{fault} Drop or impute them. " + kept)
    found = column.in_a_gap.repeat(len(values), axis=0)
    found[~gaps] = column.encode(values[~gaps])
    return found
