"""The times of a panel, which may be numbers, dates, pandas periods, or codes such as 201909."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, listing
from kernel_rdr.tables.frames import Name, gaps_in
from kernel_rdr.tables.precision import Even, matched, merged, nearest, rounded_grid

_PER_YEAR = np.array([2, 4, 12, 52])


@dataclass(frozen=True, eq=False)
class Clock:
    """The distinct `times` of a column as numbers, in order, and how a reader writes each.

    A date or a period is the number of seconds from 1970 to its start. For those and for codes,
    `counts` has each time's number of periods since the first. For plain numbers it is None.
    `frequency` is that of pandas periods.
    """

    name: Name
    times: Array
    labels: Sequence[Any]
    counts: Array | None
    dated: bool
    frequency: Any = None

    @classmethod
    def of(cls, name: Name, values: pd.Series) -> "Clock":
        values = _parsed(name, values.drop_duplicates())
        if not np.isfinite(numbers := _as_floats(values)).all():
            raise InputError(f"Column {name!r} is missing in some rows. Drop those rows.")
        dated = not pd.api.types.is_numeric_dtype(values)
        if len(times := np.unique(numbers) if dated else merged(numbers)) < 2:
            raise InputError(f"Column {name!r} has one value. A panel needs two periods or more.")
        if not dated:
            labels = [int(time) if time.is_integer() else time for time in times.tolist()]
            return cls(name, times, labels, _coded_counts(times), False)
        ordered = pd.Index(values).unique().sort_values()
        if isinstance(ordered, pd.PeriodIndex):
            counts = _in_steps(ordered.asi8)
            return cls(name, times, ordered.astype(str).tolist(), counts, True, ordered.freq)
        return cls(name, times, ordered.astype(str).tolist(), _dated_counts(ordered), True)

    def places(self, values: pd.Series) -> Array:
        """Where each of the column's own values lies among `times`."""
        return nearest(self._numbers(self.name, values), self.times)

    def read(self, name: Name, values: pd.Series) -> Array:
        """Another column of times, on this scale. A missing value is NaN."""
        return matched(self._numbers(name, values), self.times)

    def lag(self, start: float, place: int) -> float:
        """From a start to one of the times: in periods, or in the units of plain numbers."""
        first = int(self.times.searchsorted(start))
        if self.counts is not None:
            return float(self.counts[place] - self.counts[first])
        if even := self._even:  # Differences of rounded times would split one lag into several.
            periods = even.counts[place] - even.counts[first]
            return round(float(periods * even.step + self.times[first] - start), 10)
        return round(float(self.times[place] - start), 10)

    def label(self, start: float) -> Any:
        """How a cohort that starts then is named."""
        return self.labels[int(self.times.searchsorted(start))] if self.dated else start

    def just_after(self, start: float) -> Any:
        """The time that `start` follows so closely that it was perhaps meant, or else None."""
        before = int(self.times.searchsorted(start)) - 1
        if start == self.times[before + 1]:
            return None
        share = (start - self.times[before]) / (self.times[before + 1] - self.times[before])
        # A month or a year is often dated by its first day.
        by_first_day = self.dated and (pd.to_datetime(self.times, unit="s").day == 1).all()
        return self.labels[before] if by_first_day or share < 0.25 else None

    @property
    def seems_coded(self) -> bool:
        """Whether plain numbers leap as 1912 does to 2001, or end in a year as 122019 does."""
        if self.counts is not None or len(self.times) < 4 or (self.times % 1).any():
            return False
        gaps, ends = np.diff(self.times), self.times % 10_000
        years = self.times[0] > 10_000 and 1900 <= ends.min() < ends.max() <= 2100
        return bool(years or gaps.max() > 50 * np.median(gaps))

    @cached_property
    def _even(self) -> Even | None:
        return rounded_grid(self.times)

    def _numbers(self, name: Name, values: pd.Series) -> Array:
        codes, distinct = pd.factorize(values)
        found = _parsed(name, pd.Series(distinct), self.frequency)
        if len(found) and self.dated == pd.api.types.is_numeric_dtype(found):
            raise InputError(
                f"Columns {self.name!r} and {name!r} are written differently. Both must be "
                "numeric, or else both dates or periods, with a missing value for never."
            )
        if self.frequency is not None and pd.api.types.is_datetime64_any_dtype(found):
            found = found.dt.to_period(self.frequency)
        return np.r_[_as_floats(found), np.nan][codes]


def _parsed(name: Name, values: pd.Series, frequency: Any = None) -> pd.Series:
    """As floats, dates without a time zone, or periods. Text has to start with the year.

    A quarter is one of the fiscal year that `frequency` has, if that is quarterly.
    """
    if isinstance(values.dtype, pd.PeriodDtype):
        return values
    cells = values.astype(object).mask(gaps_in(values))
    known = cells.dropna()
    if not any(isinstance(cell, date | pd.Period | pd.Timedelta) for cell in known):
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        if numbers.count() == len(known):
            return numbers
    never = cells.astype(str).str.fullmatch(r"0|9999\D.*", na=False)
    texts = cells.mask(never).map(str, na_action="ignore")
    try:
        if texts.dropna().str.fullmatch(r"\d{4}(-?[Qq][1-4]|-\d\d|[Mm]\d\d?)").all():
            months = texts.str.replace(r"[Mm]", "-", regex=True).str.upper()
            fiscal = frequency if isinstance(frequency, pd.offsets.QuarterEnd) else None
            period = partial(pd.Period, freq=fiscal)
            return pd.Series(pd.array(months.map(period, na_action="ignore").tolist()))
        if texts.dropna().str.match(r"\d{4}[-/]\d\d?[-/]\d").all():
            local = texts.str.replace(r"([+-]\d\d:\d\d|Z)$", "", regex=True)
            return pd.to_datetime(local, format="mixed")
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Column {name!r} must be numeric, or hold dates or pandas periods, but holds "
        f"{listing(known.astype(str).unique(), 3)}. Convert it, as pd.to_datetime does, or number "
        "the periods."
    )


def _as_floats(values: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float)
    stamps = values.dt.start_time if isinstance(values.dtype, pd.PeriodDtype) else values
    return ((stamps - pd.Timestamp(0, unit="s")) / pd.Timedelta(seconds=1)).to_numpy(float)


def _in_steps(ordinals: Array) -> Array:
    """Whole numbers in units of their usual gap, or just counted if they are not on such a grid."""
    gaps = np.diff(ordinals)
    if not gaps.min() or (gaps % gaps.min()).any():
        return np.arange(len(ordinals))
    return (ordinals - ordinals[0]) // gaps.min()


def _dated_counts(dates: pd.DatetimeIndex) -> Array:
    if (dates[1:] - dates[:-1]).min() >= pd.Timedelta(days=27):
        months = (12 * dates.year + dates.month).to_numpy()
        # Every fourth week, or a survey's waves, drift through the months.
        regular = dates.day.nunique() == 1 or (dates.day >= 26).all() or (dates.day <= 4).all()
        return _in_steps(months) if regular else np.arange(len(dates))
    if (dates.day_of_week < 5).all() and (dates == dates.normalize()).all():
        days = dates.to_numpy().astype("datetime64[D]")
        return _in_steps(np.busday_count(days[0], days))
    return _in_steps(dates.asi8)


def _coded_counts(times: Array) -> Array | None:
    """For times such as 20190930, 201909, 20193 or 2019.3, which jump where a year ends."""
    if times.min() >= 18000101 and not (times % 1).any():
        dates = pd.to_datetime(times.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans or len(set(times // 100)) < 2 else _dated_counts(dates)
    for base, scale, most in ((100, 1, 53), (10, 1, 4), (10, 10, 4), (100, 100, 12)):
        codes = times * scale
        years, within = np.divmod(codes.round().astype(np.int64), base)
        plausible = 1800 <= years[0] <= years[-1] <= 2200 and within.min() >= 1
        plausible = plausible and within.max() <= most
        if plausible and years[0] < years[-1] and np.allclose(codes, codes.round(), 0, 0.02):
            usual = _PER_YEAR[_PER_YEAR.searchsorted(min(within.max(), 52))]
            length = np.maximum(usual, within[:-1])
            return _in_steps(np.r_[0, np.cumsum(np.diff(years) * length + np.diff(within))])
    return None
