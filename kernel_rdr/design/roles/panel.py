"""From a long panel with times of adoption to one row a unit."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.rows.frames import by_value, distinct_values, is_dask
from kernel_rdr.tables.columns import as_numbers, typed
from kernel_rdr.tables.frames import Name, gaps_in, open_frame, read_column, value_labels
from kernel_rdr.tables.long_format import Cells, gathered, row_of_each_unit, sorted_codes


class Panel(NamedTuple):
    """The roles of a long frame's columns. `fixed` ones have one value for each unit."""

    outcome: Name
    unit: Name
    time: Name
    first_treated: Name
    covariates: Sequence[Name]
    fixed: Sequence[Name]

    def outcome_at(self, time: float) -> str:
        return f"{self.outcome} at {time:.15g}"

    def wide(self, data: Any) -> tuple[Any, list[float]]:
        """A frame of the same kind or of pandas, indexed by unit, and the times in order.

        Covariates have their value at the first time. A unit that is never treated has the
        `first_treated` infinity, unless it is written 0.
        """
        names = [self.unit, self.time, self.outcome, self.first_treated, *self.covariates]
        names = list(dict.fromkeys([*names, *self.fixed]))
        if is_dask(data):
            times = self._times(distinct_values(data, self.time))
            return by_value(data[names], self.unit, partial(self._widened, times)), times
        opened = open_frame(data, "data")
        frame = pd.DataFrame({name: read_column(opened, name) for name in names})
        times = self._times(frame[self.time])
        wide = self._widened(times, frame)
        wide.attrs["value_labels"] = value_labels(opened)
        return wide, times

    def _times(self, values: pd.Series) -> list[float]:
        times = _numbers(self.time, values.drop_duplicates())
        if not np.isfinite(times).all():
            raise InputError(f"Column {self.time!r} is missing in some rows. Drop those rows.")
        if len(times) < 2:
            raise InputError(
                f"Column {self.time!r} has one value. A panel needs two periods or more."
            )
        return np.unique(times).tolist()

    def _widened(self, times: list[float], frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.reset_index(drop=True)
        who, units = sorted_codes(frame, self.unit)
        when = np.searchsorted(times, _numbers(self.time, frame[self.time]))
        shown = [int(time) if time.is_integer() else time for time in times]
        cells = Cells(self.unit, self.time, who, when, units, shown)
        if (twice := cells.repeats()).size:
            raise InputError(
                f"data has {count(len(twice), 'duplicate row')}, the first for "
                f"{cells.named(twice[:1])}. Keep one row for each unit and time."
            )

        frame[self.first_treated] = _numbers(self.first_treated, frame[self.first_treated])
        known, outcome = ~gaps_in(frame[self.outcome]), np.full(len(frame), np.nan)
        outcome[known] = as_numbers(self.outcome, typed(self.outcome, frame[self.outcome][known]))
        frame[self.outcome], rows = outcome, cells.rows()
        remedy = "It needs one value for each unit, so correct it."
        columns = {name: (name, name, rows[:, 0]) for name in self.covariates}
        for name in (self.first_treated, *self.fixed):
            columns[name] = name, name, row_of_each_unit(frame, name, who, units, remedy)
        outcomes = [(self.outcome_at(t), self.outcome, rows[:, j]) for j, t in enumerate(times)]
        wide = gathered(frame, [*columns.values(), *outcomes])
        wide[self.first_treated] = wide[self.first_treated].fillna(np.inf)
        return wide.set_axis(pd.Index(frame[self.unit].iloc[rows.max(axis=1)]).rename(None))


def _numbers(name: Name, values: pd.Series) -> np.ndarray:
    """With NaN for what is missing."""
    numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
    if pd.api.types.is_datetime64_any_dtype(values) or (numbers.isna() & values.notna()).any():
        shown = listing(values.dropna().astype(str).unique(), 3)
        raise InputError(
            f"Column {name!r} must be numeric, but holds {shown}. Convert it to numbers, such as "
            "years or the number of each period."
        )
    return numbers.to_numpy()
