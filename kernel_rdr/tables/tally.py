"""The distinct values of a few columns in a whole frame, however it is split into parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.tables.columns import as_numbers, is_yes, typed
from kernel_rdr.tables.frames import Name, read_column
from kernel_rdr.tables.pilot import stacked
from kernel_rdr.tables.selection import ColumnsRead, UsableRows


class Tally(NamedTuple):
    """Each combination of values, with the number of its usable rows and their sampling weight."""

    values: dict[Name, pd.Series]
    rows: Array
    weights: Array

    @classmethod
    def of(cls, columns: Sequence[Name], parts: Sequence[pd.DataFrame]) -> "Tally":
        """From what `counted` gives for each part."""
        total = _added(stacked(parts))
        values = {name: typed(name, total[j]) for j, name in enumerate(columns)}
        return cls(values, total["rows"].to_numpy(), total["weights"].to_numpy())

    def quantiles(self, column: Name, shares: Sequence[float]) -> Array:
        """Of a numeric column, under the sampling weights."""
        order = (values := as_numbers(column, self.values[column])).argsort()
        below = self.weights[order].cumsum()
        return values[order][below.searchsorted(np.multiply(shares, below[-1]))]


def counted(selection: ColumnsRead, columns: Sequence[Name], frame: Any) -> pd.DataFrame:
    """Of the rows that have all these columns."""
    found = UsableRows(frame, selection)
    rows = found.complete & found.followed[max(selection.read_after.get(c, 0) for c in columns)]
    for name in found.lacking.keys() & set(columns):
        rows &= ~found.lacking[name]
    values = {j: found.raw[name][rows] for j, name in enumerate(columns)}
    weights: Any = np.ones(int(rows.sum()))
    if selection.sample_weight is not None:
        weights = found.raw[selection.sample_weight][rows].astype(float)
    return _added(pd.DataFrame(values).assign(rows=1, weights=weights))


def kept_and_lost(selection: ColumnsRead, column: Name, frame: Any) -> pd.DataFrame:
    """For each value of a column, its `rows`, and how many of them are `lost` to missing values."""
    found = UsableRows(frame, selection)
    rows = pd.DataFrame({"rows": 1 * found.followed[0]})
    rows["lost"] = found.followed[0] & ~found.complete
    return rows.groupby(found.raw[column].astype(object), sort=False).sum()


def answers(columns: Sequence[Name], frame: Any) -> Array:
    """(columns, 2): how many cells say yes, and how many hold anything else."""
    found = np.zeros((len(columns), 2))
    for own, name in zip(found, columns, strict=True):
        counts = read_column(frame, name).dropna().value_counts()
        own[0] = sum(rows for value, rows in counts.head(9).items() if is_yes(value))
        own[1] = counts.sum() - own[0]
    return found


def _added(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.groupby(list(frame.columns[:-2]), observed=True, sort=False).sum().reset_index()
