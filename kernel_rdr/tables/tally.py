"""The distinct values of a few columns in a whole frame, however it is split into parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.tables.columns import typed
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.pilot import stacked
from kernel_rdr.tables.selection import Selected, Selection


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


def counted(selection: Selection, columns: Sequence[Name], frame: Any) -> pd.DataFrame:
    found = Selected(frame, selection)
    values = {j: found.raw[name][found.complete] for j, name in enumerate(columns)}
    weights: Any = np.ones(int(found.complete.sum()))
    if selection.sample_weight is not None:
        weights = found.raw[selection.sample_weight][found.complete].astype(float)
    return _added(pd.DataFrame(values).assign(rows=1, weights=weights))


def _added(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.groupby(list(frame.columns[:-2]), observed=True, sort=False).sum().reset_index()
