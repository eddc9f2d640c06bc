"""From several rows for each person, as in start-stop data, to one."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.roles.follow_up import Timing
from kernel_rdr.design.roles.life_table import CENSORED
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.rows.frames import by_value, is_dask
from kernel_rdr.tables.columns import numbers_with_gaps
from kernel_rdr.tables.frames import Name, open_frame, read_column, value_labels
from kernel_rdr.tables.long_format import first_values, gathered, row_of_each_unit, sorted_codes
from kernel_rdr.tables.precision import noise
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart

_CHANGES = (
    "It needs one value for each unit. For a treatment that starts or stops during the follow-up, "
    "use time_varying."
)


def one_row_each(
    data: Any, unit: Name, timing: Timing, covariates: Sequence[Name], fixed: Sequence[Name]
) -> Any:
    """A frame of the same kind or of pandas, indexed by unit. `fixed` columns may not change."""
    names = list(dict.fromkeys([unit, *timing.names, *covariates, *fixed]))
    join = partial(_joined, unit, timing, covariates, fixed)
    if is_dask(data):
        return by_value(data[names], unit, join)
    opened = open_frame(data, "data")
    found = join(pd.DataFrame({name: read_column(opened, name) for name in names}))
    found.attrs["value_labels"] = value_labels(opened)
    return found


def _joined(
    unit: Name, timing: Timing, covariates: Sequence[Name], fixed: Sequence[Name], frame: Any
) -> pd.DataFrame:
    """A unit is followed from its first entry to its first event, or else to its last time."""
    frame = frame.reset_index(drop=True)
    who, units = sorted_codes(frame, unit)
    values = {name: numbers_with_gaps(name, frame[name]) for name in timing.names}
    times, entries = values[timing.time], [values[name] for name in timing.entry]
    order = np.lexsort((*entries, times, who))
    ended = pd.Series(np.any([values[name][order] != 0 for name in timing.ending], axis=0))
    order = order[ended.groupby(who[order]).cumsum().to_numpy() == ended.to_numpy()]
    opens = np.diff(who[order], prepend=-1) > 0
    first, last = order[opens], order[np.roll(opens, -1)]
    for starts in entries:
        ends = np.roll(times[order], 1)
        if (broken := order[~opens & (np.abs(starts[order] - ends) > noise(ends))]).size:
            raise InputError(
                f"Each row of a unit has to start where the one before ends, but those of "
                f"{listing((units[u] for u in np.unique(who[broken])), 4)} overlap or leave a gap. "
                "Correct them, or keep only each unit's rows up to its first gap."
            )
    columns = [(name, name, first if name in timing.entry else last) for name in timing.names]
    columns += [(c, c, row_of_each_unit(frame, c, who, units, _CHANGES)) for c in fixed]
    baseline = first_values(frame, covariates, who, order, np.isin(np.arange(len(who)), first))
    found = gathered(frame, columns).join(baseline.drop(columns=[*fixed], errors="ignore"))
    return found.set_axis(pd.Index(frame[unit].iloc[first]).rename(None))


def chained_rows(table: Table, timing: Timing) -> Iterator[Doubt]:
    """Warn if the clusters look like people whose follow-up was cut into several rows."""

    def counted(part: TablePart) -> Array:
        rows, who = timing.read(part), part.sample.units
        order = np.lexsort((rows.times, who))
        (entries, times, causes), who = rows.of_rows(order), who[order]
        same = who[1:] == who[:-1]
        with np.errstate(invalid="ignore"):
            follows = np.abs(entries[1:] - times[:-1]) <= noise(entries[1:])
        return np.array([same.sum(), (same & follows & (causes[:-1] == CENSORED)).sum()])

    if timing.entry and table.selection.cluster is not None:
        pairs, chained = table.total(counted)
        if chained > pairs / 2:
            yield Doubt(
                "chained_rows",
                f"Within clusters, {count(int(chained), 'row')} start where another ends, so they "
                "seem to be pieces of one person's follow-up. Risks are averaged over rows, and "
                "those who survive longest then count several times. Name the person with "
                + argument("unit", table.selection.cluster)
                + ".",
            )
