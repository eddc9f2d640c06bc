"""From a long panel with times of adoption to one row a unit."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.design.question import as_labels
from kernel_rdr.errors import InputError, count
from kernel_rdr.rows.frames import by_value, distinct_values, is_dask
from kernel_rdr.tables.clock import Clock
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

    def outcomes(self, clock: Clock) -> list[Name]:
        """The wide frame's column for each time."""
        return [f"{self.outcome} at {text}" for text in as_labels(clock.labels)]

    def wide(self, data: Any) -> tuple[Any, Clock]:
        """A frame of the same kind or of pandas, indexed by unit, and its times.

        Covariates have their value at the first time. A unit that is never treated has the
        `first_treated` infinity, unless it is written 0.
        """
        names = [self.unit, self.time, self.outcome, self.first_treated, *self.covariates]
        names = list(dict.fromkeys([*names, *self.fixed]))
        if is_dask(data):
            clock = Clock.of(self.time, distinct_values(data, self.time))
            return by_value(data[names], self.unit, partial(self._widened, clock)), clock
        opened = open_frame(data, "data")
        frame = pd.DataFrame({name: read_column(opened, name) for name in names})
        clock = Clock.of(self.time, frame[self.time])
        wide = self._widened(clock, frame)
        wide.attrs["value_labels"] = value_labels(opened)
        return wide, clock

    def _widened(self, clock: Clock, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.reset_index(drop=True)
        who, units = sorted_codes(frame, self.unit)
        cells = Cells(
            self.unit, self.time, who, clock.places(frame[self.time]), units, clock.labels
        )
        if (twice := cells.repeats()).size:
            raise InputError(
                f"data has {count(len(twice), 'duplicate row')}, the first for "
                f"{cells.named(twice[:1])}. Keep one row for each unit and time."
            )

        frame[self.first_treated] = clock.read(self.first_treated, frame[self.first_treated])
        known, outcome = ~gaps_in(frame[self.outcome]), np.full(len(frame), np.nan)
        outcome[known] = as_numbers(self.outcome, typed(self.outcome, frame[self.outcome][known]))
        frame[self.outcome], rows = outcome, cells.rows()
        remedy = "It needs one value for each unit, so correct it."
        columns = {name: (name, name, rows[:, 0]) for name in self.covariates}
        flag = "It is the time at which a unit adopts, and not a 0/1 flag of being treated by now."
        for name in (self.first_treated, *self.fixed):
            hint = f"{flag} {remedy}" if name == self.first_treated else remedy
            columns[name] = name, name, row_of_each_unit(frame, name, who, units, hint)
        outcomes = [
            (name, self.outcome, at) for name, at in zip(self.outcomes(clock), rows.T, strict=True)
        ]
        wide = gathered(frame, [*columns.values(), *outcomes])
        wide[self.first_treated] = wide[self.first_treated].fillna(np.inf)
        return wide.set_axis(pd.Index(frame[self.unit].iloc[rows.max(axis=1)]).rename(None))
