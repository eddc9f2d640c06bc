"""Reads times to an event into a life table, and finds what is doubtful in them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.question import as_labels, positions
from kernel_rdr.design.roles.life_table import (
    CENSORED,
    COMPETING,
    FEW_AT_RISK,
    Counts,
    FollowUp,
    Grid,
    LifeTable,
    counts_by,
    period_ends,
)
from kernel_rdr.design.roles.risk_curves import both_at_once
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.columns import Column, as_numbers, levels_of
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.precision import matched, merged, noise
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart

_HORIZONS = 12
_LEAST_SURVIVAL = 0.05  # With fewer left, no later event can move a risk by much.


class Timing(NamedTuple):
    """The columns of the time, of the event and any competing one, and of any entry."""

    time: Name
    ending: Sequence[Name]
    entry: Sequence[Name]

    @property
    def names(self) -> list[Name]:
        return [self.time, *self.ending, *self.entry]

    def read(self, part: TablePart) -> FollowUp:
        """A row that lacks its time or its event is never at risk."""
        return self._checked({name: part.numbers_or_nan(name) for name in self.names})

    def life_table(self, table: Table, keys: Sequence[Column], horizons: Any) -> LifeTable:
        """`keys` has the arm, and then any group."""
        tally = table.tally([*(key.name for key in keys), *self.names])
        rows = self._checked({name: as_numbers(name, tally.values[name]) for name in self.names})
        strata = [key.read(tally.values[key.name]) for key in keys]
        sizes = tally.weights, tally.rows
        arms = {level: own for (level,), own in counts_by(strata[:1], rows, *sizes).items()}
        if len(arms) < len(pd.unique(strata[0])):
            raise InputError(
                f"In some arm, every row leaves as it enters. Check {self.entry[0]!r}."
            )
        origin = float(rows.entries.min()) if self.entry else 0.0
        horizons = _round_times(list(arms.values()), origin) if horizons is None else horizons
        horizons = positions("horizons", horizons)
        if horizons[0] < origin or horizons[-1] == origin:
            wanted = f"times after the first entry, {origin:g}" if self.entry else "positive times"
            raise InputError(
                f"horizons has {horizons[0]:g}. Pass {wanted}, in the units of {self.time!r}."
            )
        # A time in float32, or a horizon that was rounded, may lie on the wrong side of the other.
        same, last = matched(np.array(horizons), merged(rows.times)), rows.times.max()
        level, known = min(((k, arm.known_until) for k, arm in arms.items()), key=lambda x: x[1])
        if same[-1] > min(known, last):
            where = f" where {keys[0].name!r} is {as_labels([level])[0]}" if known < last else ""
            raise InputError(
                f"The horizon {horizons[-1]:g} is past the follow-up, which ends at "
                f"{min(known, last):g}{where}. Pass horizons up to that time."
            )
        grid = Grid.of(horizons, same, rows.times)
        ends = period_ends(list(counts_by(strata[:1], grid(rows), *sizes).values()), horizons[-1])
        extent = rows.times.min(), last
        by_stratum = counts_by(strata, grid(rows), *sizes)
        return LifeTable(horizons, grid, origin, extent, arms, by_stratum, ends)

    def doubts(self, table: Table, life: LifeTable, keys: Sequence[Column]) -> Iterator[Doubt]:
        short = (key[-1] for key, own in life.strata.items() if own.known_until < life.horizons[-1])
        for level in as_labels(list(dict.fromkeys(short))):
            yield Doubt(
                "short_follow_up",
                f"In the group {keys[-1].name}={level}, an arm's follow-up ends before the last "
                "horizon, so the later risks there rest on extrapolation. Choose earlier horizons, "
                "or larger groups.",
            )
        if thin := [span for arm in life.arms.values() if (span := _thin_later(arm, life))]:
            start, end = min(thin)
            yield Doubt(
                "thin_risk_set",
                f"From {self.time} = {start:g} to {end:g}, an arm has under {FEW_AT_RISK} rows at "
                "risk. One event then, or the lack of one, moves all its later risks by more than "
                f"the intervals show. Choose horizons up to {start:g}.",
            )
        first, last = life.extent
        if self.entry:
            yield from self._entry_doubts(table, life)
        elif first < last < 1.25 * first:
            kind = "calendar years" if 1800 <= first <= last <= 2200 else "dates or ages"
            message = (
                f"Column {self.time!r} runs from {first:.10g} to {last:.10g}, so it seems to "
                f"hold {kind}, and not the time since treatment began. Every earlier risk is "
                "then zero. Subtract each row's own start, or name it with "
            )
            yield Doubt("dates_as_times", message + argument("entry") + ".")

    def _entry_doubts(self, table: Table, life: LifeTable) -> Iterator[Doubt]:
        def lost_events(part: TablePart) -> Array:
            rows = self.read(part)
            return np.sum((rows.times == rows.entries) & (rows.causes != CENSORED))

        if lost := int(table.total(lost_events)):
            yield Doubt(
                "event_at_entry",
                f"The event is at the very time of entry in {count(lost, 'row')}, which are thus "
                "never at risk. If those events should count, set their entry a little earlier.",
            )
        if (until := max(_thin_until(arm, life) for arm in life.arms.values())) > life.origin:
            yield Doubt(
                "thin_risk_set",
                f"Until {self.time} = {until:g}, an arm has under {FEW_AT_RISK} rows at risk. One "
                "event then, or the lack of one, moves all its later risks by more than the "
                f"intervals show. Start later: keep the rows with {self.time!r} above such a time, "
                f"and raise {self.entry[0]!r} to it.",
            )

    def _checked(self, columns: Mapping[Name, Array]) -> FollowUp:
        times, flags = columns[self.time], [columns[name] for name in self.ending]
        if (times < 0).any():
            raise InputError(
                f"Column {self.time!r} holds a negative time, {np.nanmin(times):g}. Measure it "
                "from the start of treatment, and leave out the rows that ended before then."
            )
        for name, values in zip(self.ending, flags, strict=True):
            if not np.isin(known := values[~np.isnan(values)], (0, 1)).all():
                raise InputError(
                    f"Column {name!r} holds {listing(levels_of(pd.Series(known)))}. Recode it as 1 "
                    "for the event and 0 otherwise, and give a competing event a column of its own."
                )
        causes = np.arange(1, 1 + len(flags)) @ np.array(flags)
        if (causes > COMPETING).any():
            raise both_at_once(*self.ending)
        entries = columns[self.entry[0]] if self.entry else np.full(len(times), -np.inf)
        if len(late := np.flatnonzero(entries > times)):
            raise InputError(
                f"Some row enters after it leaves: {self.entry[0]!r} is {entries[late[0]]:g}, and "
                f"{self.time!r} is {times[late[0]]:g}. Give both on one scale, such as age, and "
                "correct or leave out such rows."
            )
        seen = ~np.isnan(times + causes)
        times, causes = np.where(seen, times, -np.inf), np.where(seen, causes, 0)
        return FollowUp(entries, times, causes.astype(int))


def _thin_until(arm: Counts, life: LifeTable) -> float:
    """When the early time with few rows at risk ends. It is the origin if that hardly matters."""
    changes, followed, _ = _risk_sets(arm, life)
    filled = np.argmax(followed >= min(FEW_AT_RISK, followed.max()))
    thin = (followed < FEW_AT_RISK) & (np.arange(len(followed)) < filled)
    return float(changes[1:][thin][-1]) if _matters(arm, life, thin) else life.origin


def _thin_later(arm: Counts, life: LifeTable) -> tuple[float, float] | None:
    """The first later stretch with few rows at risk, where many more would be if none had left."""
    changes, followed, surviving = _risk_sets(arm, life)
    thin = (followed < FEW_AT_RISK) & (np.maximum.accumulate(followed) >= FEW_AT_RISK)
    thin &= (followed < surviving * arm.rows.sum() / 2) & (surviving > _LEAST_SURVIVAL)
    if not _matters(arm, life, thin):
        return None
    return _first_stretch(changes, thin)


def empty_spans(life: LifeTable) -> Iterator[tuple[float, float]]:
    """For each arm, and each arm of a group, any first stretch in which nobody is at risk."""
    for own in (*life.arms.values(), *life.strata.values()):
        changes, followed, surviving = _risk_sets(own, life)
        empty = (followed == 0) & (np.maximum.accumulate(followed) >= FEW_AT_RISK) & (surviving > 0)
        if (empty := empty & (changes[:-1] < own.entries[-1])).any():
            yield _first_stretch(changes, empty)


def _risk_sets(arm: Counts, life: LifeTable) -> tuple[Array, Array, Array]:
    """The m + 1 times at which the risk set changes, and its size and the survival between them."""
    changes = np.union1d(np.r_[life.origin, arm.entries], arm.times)
    changes = changes[(life.origin <= changes) & (changes < life.horizons[-1])]
    surviving = np.r_[1, np.cumprod(1 - arm.weights[CENSORED + 1 :].sum(axis=0) / arm.at_risk)]
    surviving = surviving[arm.times.searchsorted(changes, "right")].round(9)
    return np.r_[changes, life.horizons[-1]], arm.followed(changes), surviving


def _first_stretch(changes: Array, marked: Array) -> tuple[float, float]:
    start = int(marked.argmax())
    return float(changes[start]), float(changes[start + np.r_[marked[start:], False].argmin()])


def _matters(arm: Counts, life: LifeTable, thin: Array) -> bool:
    """Whether an event falls in the marked stretches, or one well might at the arm's mean rate."""
    changes, followed, _ = _risk_sets(arm, life)
    spans, ended = np.diff(changes), arm.rows[CENSORED + 1 :].sum(axis=0)
    at = changes.searchsorted(arm.times[(ended > 0) & (arm.times <= changes[-1])]) - 1
    rate = ended[arm.times <= changes[-1]].sum() / (followed @ spans or 1)
    return bool(thin[at].any() or rate * spans[thin].sum() > 0.02)


def _round_times(arms: Sequence[Counts], origin: float) -> Array:
    """Multiples of 1, 2 or 5 times a power of ten, up to where an arm runs short of rows."""
    followed = [arm.followed(np.nextafter(arm.times, -np.inf)) for arm in arms]
    pairs = zip(arms, followed, strict=True)
    last = min(arm.times[own >= min(FEW_AT_RISK, own.max() / 2)][-1] for arm, own in pairs)
    if (span := last - origin) <= 0:
        raise InputError("Hardly any row is followed beyond time 0. Check the time column.")
    steps = np.outer(10.0 ** (math.floor(math.log10(span)) + np.arange(-2, 1)), [1, 2, 5]).ravel()
    whole = all((arm.times % 1 == 0).all() for arm in arms)
    step = max(steps[span / steps < _HORIZONS + 1][0], 1.0 * whole)
    multiples = [float(f"{step * (origin // step + j):.12g}") for j in range(1, _HORIZONS + 1)]
    return np.array([t for t in multiples if origin < t <= last + noise(np.array(last))])
