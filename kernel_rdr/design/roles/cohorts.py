"""The cohorts of a panel: who adopts when, and who never does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.question import as_labels
from kernel_rdr.errors import Doubt, InputError, count, listing
from kernel_rdr.tables.clock import Clock
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.table import Table

NEVER = 1e300  # A table refuses infinite values, so a time beyond any panel's stands for never.


class Cell(NamedTuple):
    """One cohort at one time. Its change is from the time at position `base` to that at `time`.

    `size` names the chain of the cohort's share of all units.
    """

    name: str
    size: str
    start: float
    lag: float
    base: int
    time: int


class Cohorts(NamedTuple):
    """`sizes` has the units of each cohort by its start, and `never` the values that mean never."""

    clock: Clock
    sizes: dict[float, int]
    never: list[float]
    compared: int
    doubts: list[Doubt]

    @classmethod
    def of(cls, table: Table, column: Name, clock: Clock) -> "Cohorts":
        tally, first, last = table.tally([column]), clock.times[0], clock.times[-1]
        units = dict(sorted(zip(tally.values[column].tolist(), tally.rows.tolist(), strict=True)))
        never = [start for start in units if start > last]
        # Where 0 is also one of the times, it means never only if nothing else does.
        if 0 in units and not clock.dated and not (first <= 0 <= last and NEVER in units):
            if first < 0 <= last:
                raise InputError(
                    f"It is unclear whether 0 in {column!r} is a time or means never, since the "
                    "panel has times on both sides of it. Write never as a missing value."
                )
            never.append(0)
        compared = sum(n for start, n in units.items() if start in never)
        dropped = table.dropped(column)
        cause = " Units that lack a time or a value were left out." * bool(dropped)
        if compared < 2:
            raise InputError(
                f"The panel has no comparison group: {count(compared, 'unit')} never treated. In "
                f"{column!r}, write never as 0 or a missing value. If all units adopt, keep only "
                f"the times before the last cohort does, and it will serve as the "
                f"comparison.{cause}"
            )
        adopters = {start: n for start, n in units.items() if start > first and start not in never}
        if not adopters:
            raise InputError(
                f"No unit adopts after the first time, {as_labels(clock.labels)[0]}, and by the "
                f"last. Check that {column!r} holds the time of adoption, and not a 0/1 "
                f"flag.{cause}"
            )
        found = cls(clock, {}, never, compared, [])
        for start, n in zip(
            found.starts(np.array([*adopters])).tolist(), adopters.values(), strict=True
        ):
            found.sizes[start] = found.sizes.get(start, 0) + n
        lost = [
            t
            for t, share in dropped.items()
            if share > 0.5 and first < t <= last and t not in never
        ]
        return found._replace(doubts=list(_doubts(column, clock, units, [*adopters], lost, never)))

    def starts(self, adopts: Array) -> Array:
        """Each unit's cohort. By the calendar, all who adopt within one period are one cohort."""
        times = self.clock.times
        return np.r_[times, NEVER][times.searchsorted(adopts)] if self.clock.dated else adopts

    def cells(self) -> Iterator[Cell]:
        clock = self.clock
        times, labels = as_labels(clock.labels), as_labels(list(map(clock.label, self.sizes)))
        for start, label in zip(self.sizes, labels, strict=True):
            before = int(clock.times.searchsorted(start)) - 1
            for j, text in enumerate(times[1:], start=1):
                names = f"cohort {label} at {text}", f"size of cohort {label}"
                yield Cell(*names, start, clock.lag(start, j), min(j - 1, before), j)


def _doubts(
    column: Name,
    clock: Clock,
    units: dict[float, int],
    starts: list[float],
    lost: list[float],
    never: list[float],
) -> Iterator[Doubt]:
    if early := sum(n for start, n in units.items() if start not in {*starts, *never}):
        yield Doubt(
            f"{count(early, 'unit')} treated from the first time, with no period before adoption, "
            "are left out. The estimates are for the other cohorts."
        )
    if lost:
        yield Doubt(
            f"Dropping the units that lack a time or a value removed most or all of the cohort "
            f"{', '.join(as_labels(list(map(clock.label, lost)))[:8])}, so the averages are for "
            "the units that remain. To keep them, leave out the times that they lack, or impute."
        )
    if set(units) == {0, 1} and len(clock.times) > 2:
        yield Doubt(
            f"Column {column!r} holds only 0 and 1, so it seems to be a flag of ever being "
            "treated. It was read as adoption at time 1. Give each unit its own time of adoption. "
            "If they all do adopt at 1, write never as a missing value."
        )
    if near := [time for time in map(clock.just_after, starts) if time is not None]:
        yield Doubt(
            f"Some units adopt after the time {listing(dict.fromkeys(near))}, and before the next. "
            "They count as untreated at that time, and their changes are measured from it. If its "
            f"outcome already shows the treatment, set {column!r} to exactly that time."
        )
