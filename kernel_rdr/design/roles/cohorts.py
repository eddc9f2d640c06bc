"""The cohorts of a panel: who adopts when, and who never does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.question import as_labels
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.clock import Clock
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.table import Table

NEVER = 1e300  # A table refuses infinite values, so a time beyond any panel's stands for never.


class Cell(NamedTuple):
    """One cohort at one time. Its change is from the time at position `base` to that at `time`.

    `size` names the chain of the cohort's share of all units. `compared` has the positions of the
    first treated times of the units that it may be compared with, where never is infinity.
    """

    name: str
    size: str
    start: float
    lag: float
    base: int
    time: int
    compared: tuple[float, ...]

    @property
    def after(self) -> bool:
        return self.lag >= 0


class Cohorts(NamedTuple):
    """`units` counts those with each time of adoption, and `never` has the times that mean never.

    `sizes` has the units of each cohort by its start. Units are taken to respond up to
    `anticipation` periods before they adopt.
    """

    clock: Clock
    units: dict[float, int]
    never: list[float]
    not_yet: bool
    anticipation: int
    sizes: dict[float, int]
    doubts: list[Doubt]

    @classmethod
    def of(
        cls, table: Table, column: Name, clock: Clock, not_yet: bool, anticipation: int, zero: bool
    ) -> "Cohorts":
        """`zero` says whether the time 0 may have been written for never."""
        tally, first, last = table.tally([column]), clock.times[0], clock.times[-1]
        units = dict(sorted(zip(tally.values[column].tolist(), tally.rows.tolist(), strict=True)))
        never = [start for start in units if start > last]
        # Where 0 is also one of the times, it means never only if nothing else does.
        if zero and 0 in units and not clock.dated and not (first <= 0 <= last and NEVER in units):
            if first < 0 <= last:
                raise InputError(
                    f"It is unclear whether 0 in {column!r} is a time or means never, since the "
                    "panel has times on both sides of it. Write never as a missing value."
                )
            never.append(0)
        compared = sum(n for start, n in units.items() if start in never)
        dropped = table.dropped(column)
        cause = " Units that lack a time or a value were left out." if dropped else ""
        if compared < 2 and not not_yet:
            raise InputError(
                f"The panel has no comparison group: {count(compared, table.selection.noun)} "
                f"never treated. In {column!r}, write never as 0 or a missing value. If all "
                "units adopt, pass " + argument("comparison", "not_yet") + f".{cause}"
            )
        earliest = min(anticipation, len(clock.times) - 1)
        first = clock.times[earliest]
        adopters = {start: n for start, n in units.items() if start > first and start not in never}
        if not adopters:
            start = "the first time and the anticipation" if anticipation else "the first time"
            wanted = "holds the time of adoption, and not a 0/1 flag"
            wanted = wanted if zero else "is 0 before a unit adopts, and not 1 throughout"
            raise InputError(
                f"No unit adopts after {start}, {as_labels(clock.labels)[earliest]}, and by the "
                f"last. Check that {column!r} {wanted}.{cause}"
            )
        found = cls(clock, units, never, not_yet, anticipation, {}, [])
        starts = found.starts(np.array([*adopters])).tolist()
        for start, n in zip(starts, adopters.values(), strict=True):
            found.sizes[start] = found.sizes.get(start, 0) + n
        mostly = (t for t, share in dropped.items() if share > 0.5)
        lost = [t for t in mostly if first < t <= last and t not in never]
        return found._replace(doubts=list(_doubts(column, found, [*adopters], lost, zero)))

    def starts(self, adopts: Array) -> Array:
        """Each unit's cohort. By the calendar, all who adopt within one period are one cohort."""
        times = self.clock.times
        return np.r_[times, NEVER][times.searchsorted(adopts)] if self.clock.dated else adopts

    def places(self, adopts: Array) -> Array:
        """The position of each unit's first treated time, or infinity if it is never affected."""
        times = self.clock.times
        steps = np.ceil((adopts - times[-1]) / (times[-1] - times[-2]) - 1e-9).clip(1)
        places = np.where(adopts > times[-1], len(times) - 1 + steps, times.searchsorted(adopts))
        zero = (adopts == 0) & (0 in self.never)
        return np.where(zero | (places >= len(times) + self.anticipation), np.inf, places)

    def cells(self) -> Iterator[Cell]:
        """All that the times allow, whether or not they have units on both sides."""
        clock, early = self.clock, self.anticipation
        times, labels = as_labels(clock.labels), as_labels(list(map(clock.label, self.sizes)))
        places = np.unique(self.places(np.array([*self.units]))).tolist()
        others = [place for place in places if self.not_yet or place >= len(times)]
        for start, label in zip(self.sizes, labels, strict=True):
            own = int(clock.times.searchsorted(start))
            for j, text in enumerate(times[1:], start=1):
                names, base = (f"cohort {label} at {text}", f"size of cohort {label}"), j - 1
                compared = tuple(place for place in others if place > j + early and place != own)
                base = base if j < own else own - 1 - early
                yield Cell(*names, start, clock.lag(start, j), base, j, compared)


def _doubts(
    column: Name, cohorts: Cohorts, starts: list[float], lost: list[float], zero: bool
) -> Iterator[Doubt]:
    clock, units = cohorts.clock, cohorts.units
    if early := sum(n for start, n in units.items() if start not in {*starts, *cohorts.never}):
        cause = "treated from the first time, with no period before adoption"
        if cohorts.anticipation:
            cause = "treated so early that no period comes before their anticipation"
        message = f"{count(early, 'unit')} {cause}, are left out."
        yield Doubt("treated_from_start", f"{message} The estimates are for the other cohorts.")
    if lost:
        named = ", ".join(as_labels(list(map(clock.label, lost)))[:8])
        message = (
            "Dropping the units that lack a time or a value removed most or all of the cohort "
            f"{named}, so the averages are for the units that remain. To keep them, pass "
        )
        yield Doubt("dropped_cohort", message + argument("missing", "keep") + ".")
    if zero and set(units) - {0, NEVER} == {1} and len(clock.times) > 2:
        yield Doubt(
            "flag_as_time",
            f"Column {column!r} holds only {'0' if 0 in units else 'blanks'} and 1, so it seems to "
            "be a flag of ever being treated. It was read as adoption at time 1. Give each unit "
            "its own time of adoption. If they all do adopt then, number the times from 1.",
        )
    if clock.seems_coded:
        yield Doubt(
            "time_codes",
            f"The times in {clock.name!r} seem to be codes: {listing(clock.labels, 8)}. They were "
            "read as plain numbers, in that order. If that is not their order or their spacing, "
            f"convert this column and {column!r} to dates, or number the periods.",
        )
    if near := [time for time in map(clock.just_after, starts) if time is not None]:
        yield Doubt(
            "time_between_periods",
            f"Some units adopt after the time {listing(dict.fromkeys(near))}, and before the next. "
            "They count as untreated at that time, and their changes are measured from it. If its "
            f"outcome already shows the treatment, set {column!r} to exactly that time.",
        )
