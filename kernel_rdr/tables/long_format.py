"""From one row a unit and period to one row a unit."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.doubts import Doubt, warn
from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.rows.frames import distinct_values, is_dask
from kernel_rdr.tables.frames import (
    Name,
    Names,
    as_names,
    check_roles,
    gaps_in,
    identifiers,
    open_frame,
    read_column,
    require_complete,
)
from kernel_rdr.tables.precision import merged, nearest

CHANGING = "__kernel_rdr_changing__"


def widen(data: Any, *, unit: Name, time: Name, varying: Names, incomplete: str = "error") -> Any:
    """Turn a long frame, in any row order, into the wide one that `time_varying` takes.

    Parameters
    ----------
    data : pandas or Polars frame
        One row for each unit and period.
    unit : column name
        Whose row it is.
    time : column name
        The row's period. Text sorts with its numbers in order, and a categorical by its categories.
    varying : column names
        Each becomes one column a period, named `name_time`. Every other column must have one
        value for each unit, though it may be missing in some of the unit's rows.
    incomplete : {"error", "keep"}
        What to do with a unit that lacks a period. "keep" leaves its cells missing, which
        suits a study that people leave.

    Returns
    -------
    A frame of the same library, with a row for each unit in sorted order: `unit`, the fixed
    columns, and then each period's columns.
    """
    if incomplete not in ("error", "keep"):
        raise InputError(f"incomplete={incomplete!r} is not an option. Pass 'error' or 'keep'.")
    frame, varying = open_frame(data, "data"), as_names(varying)
    roles = {"unit": [unit], "time": [time], "varying": varying}
    check_roles(frame, "data", roles)
    fixed = [name for name in frame.columns if name not in (time, *varying)]
    check_roles(frame, "data", {"fixed": list(dict.fromkeys(fixed))})
    (who, units), (when, times) = sorted_codes(frame, unit), sorted_codes(frame, time, True)
    if pd.api.types.infer_dtype(read_column(frame, time)) == "string" and not _count_up(times):
        message = (
            f"The labels of {time!r} do not show their order, and were taken as "
            f"{listing(times, 8)}. If that is wrong, number the periods, or convert them to dates."
        )
        warn([Doubt("time_codes", message)])
    cells = Cells(unit, time, who, when, units, times)
    if (twice := np.unique(cells.repeats())).size:
        raise InputError(
            f"data has duplicate rows for {count(len(twice), 'unit-period')}: "
            f"{cells.named(twice)}. Keep one row for each."
        )
    absent = len(units) * len(times) - len(who)
    if absent and incomplete == "error":
        # The first few gaps lie among these, however many cells there are.
        first = np.setdiff1d(np.arange(len(who) + min(absent, 5)), cells.numbers)
        raise InputError(
            f"data is missing {count(absent, 'unit-period')}: {cells.named(first)}. Add those "
            "rows, drop those units, or pass incomplete='keep' if they left the study."
        )
    rows = cells.rows()

    remedy = "List it in varying, correct it, or drop it."
    columns = [(unit, unit, rows.max(axis=1))]
    columns += [(c, c, row_of_each_unit(frame, c, who, units, remedy)) for c in fixed if c != unit]
    columns += [(f"{c}_{t}", c, rows[:, j]) for j, t in enumerate(times) for c in varying]
    if clashes := [name for name, uses in Counter(c[0] for c in columns).items() if uses > 1]:
        raise InputError(f"Two wide columns would be named {listing(clashes)}. Rename one in data.")
    return gathered(frame, columns)


class Cells(NamedTuple):
    """Each row's place among the sorted `units`, `who`, and among the sorted `times`, `when`."""

    unit: Name
    time: Name
    who: Array
    when: Array
    units: list[Any]
    times: Sequence[Any]

    @property
    def numbers(self) -> Array:
        return self.who * len(self.times) + self.when

    def named(self, numbers: Array) -> str:
        places = (divmod(number, len(self.times)) for number in numbers[:4])
        each = (
            f"{self.unit} {self.units[i]!r} at {self.time} {self.times[j]!r}" for i, j in places
        )
        return "; ".join(each) + (" and others" if len(numbers) > 4 else "")

    def repeats(self) -> Array:
        """The cell of each row that repeats another's, in order."""
        ordered = np.sort(self.numbers)
        return ordered[1:][ordered[1:] == ordered[:-1]]

    def rows(self) -> Array:
        """(units, times): the row of each cell, or -1."""
        rows = np.full((len(self.units), len(self.times)), -1)
        rows[self.who, self.when] = np.arange(len(self.who))
        return rows


def sorted_codes(frame: Any, column: Name, counting: bool = False) -> tuple[Array, list[Any]]:
    """Each row's position among the column's sorted values, and those values as they are named."""
    values = identifiers(column, read_column(frame, column))
    require_complete(column, values)
    if counting and pd.api.types.infer_dtype(values) == "string":
        values = pd.Series(pd.Categorical(values, sorted(values.unique(), key=_in_counting_order)))
    if counting and pd.api.types.is_float_dtype(values):
        times = merged(values.to_numpy(float))
        values = pd.Series(times[nearest(values.to_numpy(float), times)])
    codes, distinct = pd.factorize(values, sort=True)
    if isinstance(distinct, pd.DatetimeIndex):
        return codes, distinct.astype(str).tolist()
    named = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()]
    return codes, named


def _count_up(labels: Sequence[str]) -> bool:
    """Whether labels differ in one number alone, or in several of which the first is a year."""
    parts = [re.split(r"(\d+)", label) for label in labels]
    if len({tuple(word.rstrip("s") for word in own[::2]) for own in parts}) > 1:
        return False
    varying = [own for own in zip(*(own[1::2] for own in parts), strict=True) if len(set(own)) > 1]
    return len(varying) < 2 or all(len(number) == 4 for number in varying[0])


def _in_counting_order(text: str) -> list[Any]:
    """So that `week2` comes before `week10`."""
    parts = re.split(r"(\d+)", text)
    return [[int(part) if j % 2 else part for j, part in enumerate(parts)], text]


def row_of_each_unit(frame: Any, column: Name, who: Array, units: list[Any], remedy: str) -> Array:
    """For each unit, a row that holds its one value of a fixed column."""
    values = read_column(frame, column)
    known, codes = np.flatnonzero(~gaps_in(values)), _codes(values)
    rows = np.empty(len(units), dtype=int)
    rows[who] = np.arange(len(who))
    rows[who[known]] = known
    if (varies := np.unique(who[known][codes[known] != codes[rows[who[known]]]])).size:
        raise InputError(
            f"Column {column!r} varies within {count(len(varies), 'unit')}: "
            f"{listing((units[u] for u in varies), 4)}. " + remedy
        )
    return rows


def gathered(frame: Any, columns: list[tuple[Any, Any, Array]]) -> Any:
    """A frame from (new name, old name, rows) triples. Row -1 gives a missing value."""
    if isinstance(frame, pd.DataFrame):
        taken = {new: read_column(frame, old).reindex(rows) for new, old, rows in columns}
        return pd.DataFrame({name: part.reset_index(drop=True) for name, part in taken.items()})
    parts = {}
    for new, old, rows in columns:
        part, absent = frame.get_column(old)[rows.clip(min=0)], np.flatnonzero(rows < 0)
        parts[new] = part.scatter(absent.tolist(), None) if absent.size else part
    return nw.from_dict(parts).to_native()


def first_values(
    frame: pd.DataFrame, names: Sequence[Name], who: Array, order: Array, early: Array
) -> pd.DataFrame:
    """Each unit's first known value of some columns, among the rows that are `early` enough.

    `order` sorts the rows by unit and time. A value that never changes is known from any row. The
    column `CHANGING` lists the positions of the names that change within each unit.
    """
    units, taken = who.max(initial=-1) + 1, []
    changing = np.full(units, "", dtype=object)
    for j, name in enumerate(names):
        codes, known = _codes(frame[name]), order[~gaps_in(frame[name])[order]]
        rows, first = np.full(units, -1), known[np.diff(who[known], prepend=-1) > 0]
        rows[who[first]] = first
        changes = np.unique(who[known][codes[known] != codes[rows[who[known]]]])
        changing[changes] += f"{j} "
        rows[changes[~early[rows[changes]]]] = -1
        taken.append((name, name, rows))
    return gathered(frame, taken).reindex(range(units)).assign(**{CHANGING: changing})


def changing_note(frame: Any, names: Sequence[Name]) -> list[str]:
    """Say which columns `first_values` found to change, in a pandas or a Dask frame."""
    lists = distinct_values(frame, CHANGING) if is_dask(frame) else frame[CHANGING].unique()
    found = [names[j] for j in sorted({int(j) for text in lists for j in text.split()})]
    note = f"Each unit's first value is used of what changes over time: {listing(found)}."
    return [note] if found else []


def _codes(values: pd.Series) -> Array:
    try:
        return pd.factorize(values)[0]
    except (TypeError, NotImplementedError):  # Lists and the like are compared as they are written.
        return pd.factorize(np.array([repr(np.asarray(v, object).tolist()) for v in values]))[0]
