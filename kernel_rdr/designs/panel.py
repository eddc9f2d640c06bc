"""From a long panel with times of adoption to one row a unit."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.rows.frames import by_value, distinct_values, is_dask
from kernel_rdr.tables.frames import (
    Name,
    identifiers,
    open_frame,
    read_column,
    require_complete,
)
from kernel_rdr.tables.long_format import telling_rows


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
        frame = open_frame(data, "data")
        frame = pd.DataFrame({name: read_column(frame, name) for name in names})
        times = self._times(frame[self.time])
        return self._widened(times, frame), times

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
        require_complete(self.unit, frame[self.unit])
        who, units = pd.factorize(identifiers(self.unit, frame[self.unit]), sort=True)
        when = np.searchsorted(times, _numbers(self.time, frame[self.time]))
        if (twice := np.flatnonzero(pd.Series(who * len(times) + when).duplicated())).size:
            raise InputError(
                f"data has {count(len(twice), 'duplicate row')}, the first for {self.unit} "
                f"{units.tolist()[who[twice[0]]]!r} at {self.time} {times[when[twice[0]]]:g}. Keep "
                "one row for each unit and time."
            )
        rows = np.full((len(units), len(times)), -1)
        rows[who, when] = np.arange(len(frame))

        def taken(name: Name, at: Any) -> pd.Series:
            return frame[name].reindex(at).reset_index(drop=True)

        frame[self.first_treated] = _numbers(self.first_treated, frame[self.first_treated])
        frame[self.outcome] = _numbers(self.outcome, frame[self.outcome])
        remedy = "It needs one value for each unit, so correct it."
        columns = {name: taken(name, rows[:, 0]) for name in self.covariates}
        for name in (self.first_treated, *self.fixed):
            columns[name] = taken(name, telling_rows(frame, name, who, units.tolist(), remedy))
        columns[self.first_treated] = columns[self.first_treated].fillna(np.inf)
        columns |= {
            self.outcome_at(t): taken(self.outcome, rows[:, j]) for j, t in enumerate(times)
        }
        return pd.DataFrame(columns).set_axis(pd.Index(units))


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
