"""From a long panel to one row a unit, with its time of adoption."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.question import as_labels
from kernel_rdr.design.roles.cohorts import NEVER
from kernel_rdr.errors import InputError, argument, count
from kernel_rdr.rows.frames import by_value, distinct_values, is_dask
from kernel_rdr.tables.clock import Clock
from kernel_rdr.tables.columns import numbers_with_gaps
from kernel_rdr.tables.frames import (
    Name,
    open_frame,
    optional_name,
    read_column,
    row_index,
    value_labels,
)
from kernel_rdr.tables.long_format import (
    Cells,
    first_values,
    gathered,
    row_of_each_unit,
    sorted_codes,
)


class Panel(NamedTuple):
    """The roles of a long frame's columns. `fixed` ones have one value for each unit.

    `first_treated` is read as a time of adoption, unless it `is_flag` of being treated by then.
    Without a `unit`, the rows are repeated cross-sections.
    """

    outcome: Name
    unit: Name | None
    time: Name
    first_treated: Name
    covariates: Sequence[Name]
    fixed: Sequence[Name]
    is_flag: bool
    missing: str
    anticipation: int

    def outcomes(self, clock: Clock) -> list[Name]:
        """The wide frame's column for each time."""
        return [f"{self.outcome} at {text}" for text in as_labels(clock.labels)]

    def read(self, data: Any) -> tuple[Any, Clock]:
        """A frame of the same kind or of pandas, and its times. A panel's is indexed by unit.

        Covariates have their first value before adoption. A unit that is never treated has the
        `first_treated` `NEVER`, unless it is written 0.
        """
        names = [*optional_name(self.unit), self.time, self.outcome, self.first_treated]
        names = list(dict.fromkeys([*names, *self.covariates, *self.fixed]))
        convert = self._placed if self.unit is None else self._widened
        if is_dask(data):
            clock = Clock.of(self.time, distinct_values(data, self.time))
            return by_value(data[names], self.unit, partial(convert, clock)), clock
        opened = open_frame(data, "data")
        frame = pd.DataFrame({name: read_column(opened, name) for name in names})
        clock = Clock.of(self.time, frame[self.time])
        found = convert(clock, frame.set_axis(row_index(opened)))
        found.attrs["value_labels"] = value_labels(opened)
        return found, clock

    def _placed(self, clock: Clock, frame: pd.DataFrame) -> pd.DataFrame:
        """With each row's place among the times, in place of its time."""
        frame, adopts = frame.copy(), clock.read(self.first_treated, frame[self.first_treated])
        frame[self.time] = clock.places(frame[self.time])
        frame[self.first_treated] = np.nan_to_num(adopts, nan=NEVER).clip(-NEVER, NEVER)
        return frame

    def _adoption(self, clock: Clock, flags: Array, cells: Cells) -> Array:
        """For each row, the first time at which its unit's flag is 1.

        That is NaN if the flag is unknown just before, since the unit may have adopted earlier.
        """
        name = self.first_treated
        if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
            raise InputError(
                f"Column {name!r} holds other values than 0 and 1. If it is the time of "
                "adoption, pass it as " + argument("first_treated") + "."
            )
        if self.missing == "error" and (gaps := int(np.isnan(flags).sum())):
            raise InputError(
                f"Column {name!r} is missing in {count(gaps, 'row')}. Fill it, or pass "
                + argument("missing", "keep")
                + " to do without those rows."
            )
        first = np.full(len(cells.units), len(clock.times))
        np.minimum.at(first, cells.who[flags == 1], cells.when[flags == 1])
        if (off := cells.numbers[(flags == 0) & (cells.when > first[cells.who])]).size:
            raise InputError(
                f"Treatment {name!r} switches off again for {cells.named(np.sort(off)[:1])}. "
                "This design needs a treatment that stays on. Leave out that unit's later rows "
                "with " + argument("missing", "keep") + ", or use time_varying."
            )
        known = (first == 0) | (first == len(clock.times))
        known[cells.who[(flags == 0) & (cells.when == first[cells.who] - 1)]] = True
        return np.where(known, np.r_[clock.times, NEVER][first], np.nan)[cells.who]

    def _widened(self, clock: Clock, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.reset_index(drop=True)
        who, units = sorted_codes(frame, self.unit)
        when = clock.places(frame[self.time])
        cells = Cells(self.unit, self.time, who, when, units, clock.labels)
        if (twice := cells.repeats()).size:
            raise InputError(
                f"data has {count(len(twice), 'duplicate row')}, the first for "
                f"{cells.named(twice[:1])}. Keep one row for each unit and time."
            )

        outcome, rows = numbers_with_gaps(self.outcome, frame[self.outcome]), cells.rows()
        if self.is_flag:
            flags = numbers_with_gaps(self.first_treated, frame[self.first_treated])
            outcome[np.isnan(flags)] = np.nan
            frame[self.first_treated] = self._adoption(clock, flags, cells)
        else:
            frame[self.first_treated] = clock.read(self.first_treated, frame[self.first_treated])
        frame[self.outcome] = outcome
        remedy = "It needs one value for each unit, so correct it."
        adopts = frame[self.first_treated].to_numpy(float)
        adopts = np.where(((adopts == 0) & (not self.is_flag)) | np.isnan(adopts), NEVER, adopts)
        early = cells.when < np.maximum(clock.times.searchsorted(adopts) - self.anticipation, 1)
        early |= adopts > clock.times[-1]
        baseline = first_values(frame, self.covariates, who, cells.numbers.argsort(), early)
        columns = {}
        flag = "Give the time at which each unit adopts. Pass a 0/1 flag as "
        flag += argument("treatment") + " instead."
        for name in (self.first_treated, *self.fixed):
            hint = flag if name == self.first_treated else remedy
            columns[name] = name, name, row_of_each_unit(frame, name, who, units, hint)
        outcomes = [(name, self.outcome, rows[:, j]) for j, name in enumerate(self.outcomes(clock))]
        wide = gathered(frame, [*columns.values(), *outcomes])
        wide = wide.join(baseline.drop(columns=[name for name in columns if name in baseline]))
        if not self.is_flag:
            wide[self.first_treated] = wide[self.first_treated].fillna(NEVER).clip(-NEVER, NEVER)
        return wide.set_axis(pd.Index(frame[self.unit].iloc[rows.max(axis=1)]).rename(None))
