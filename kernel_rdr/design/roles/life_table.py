"""Cutting follow-up into periods, and what each row contributes to a period that it may leave.

The recursion allows for censoring between periods, given the covariates. Censoring within a period
is allowed for by arm, through pseudo-values: each row's influence on the period's Aalen-Johansen
estimate, plus that estimate. Their mean is the estimate itself, and without censoring they are the
row's own 0/1 outcomes. Periods are short enough that little censoring falls within any.

A row that enters late is at risk at the times after its entry, and belongs to each period that
it spends any time in. Without delayed entry, every row enters at minus infinity.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.tables.precision import nearest, noise

CENSORED, EVENT, COMPETING = range(3)
FEW_AT_RISK = 10
_MOST_TIMES = 20_000
_MOST_PERIODS = 25
_DISCRETE = 12  # With so few times, each one with any censoring ends a period.


class FollowUp(NamedTuple):
    """Each row's `entries`, its last `times`, and the `causes` of its ending then."""

    entries: Array
    times: Array
    causes: Array

    def at_risk_in(self, period: tuple[float, float]) -> Array:
        return (self.times > np.maximum(period[0], self.entries)) & (self.entries < period[1])

    def of_rows(self, rows: Array) -> "FollowUp":
        return FollowUp(*(values[rows] for values in self))


class Counts(NamedTuple):
    """One stratum's distinct `times`, (m,), and the `weights` and `rows`, (3, m), that end at each.

    The first axis is the cause: `CENSORED`, `EVENT` or `COMPETING`. `entering`, (2, e), has the
    weight and the rows that come in at each of the distinct `entries`.
    """

    times: Array
    weights: Array
    rows: Array
    entries: Array
    entering: Array

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Array, rows: Array) -> "Counts":
        distinct, at = np.unique(follow_up.times, return_inverse=True)
        cells, size = follow_up.causes * len(distinct) + at, 3 * len(distinct)
        by_cause = [np.bincount(cells, x, size).reshape(3, -1) for x in (weights, rows)]
        entries, at = np.unique(follow_up.entries, return_inverse=True)
        entering = np.stack([np.bincount(at, x) for x in (weights, rows)])
        return cls(distinct, by_cause[0], by_cause[1], entries, entering)

    def followed(self, beyond: Any) -> Array:
        """How many rows are at risk just after each of these times."""
        to_leave = _from_the_end(np.r_[self.rows.sum(axis=0), 0])
        left = to_leave[self.times.searchsorted(beyond, "right")]
        to_enter = _from_the_end(np.r_[self.entering[1], 0])
        return left - to_enter[self.entries.searchsorted(beyond, "right")]

    def to_come(self, times: Any) -> Array:
        """The weight of the rows that enter at or after each of these times."""
        return _from_the_end(np.r_[self.entering[0], 0])[self.entries.searchsorted(times)]

    @property
    def at_risk(self) -> Array:
        """The weight at risk at each of `times`."""
        return _from_the_end(self.weights.sum(axis=0)) - self.to_come(self.times)

    @property
    def known_until(self) -> float:
        """The last time at which a risk can be estimated. It is infinite if nobody is left."""
        return self.times[-1] if self.rows[CENSORED, -1] else math.inf

    def pseudo_values(self, period: tuple[float, float], rows: FollowUp, reward: "Reward") -> Array:
        """For rows that are at risk within the period `(start, end]`."""
        (start, end), (entries, times, causes) = period, rows
        later = self.times > start
        at_risk = self.at_risk[later & (self.times <= end)]
        everyone = self.weights[:, later].sum() - self.to_come(end)
        own = self.times[later][: len(at_risk)]
        hazards = self.weights[:, later][:, : len(at_risk)] / at_risk
        surviving = np.r_[1, np.cumprod((1 - hazards[EVENT] - hazards[COMPETING]).clip(min=0))]
        rewards = np.stack([0 * own, reward.event(own), reward.competing(own)])
        gained = surviving * np.r_[(hazards * rewards).sum(axis=0), reward.survivor]
        # The expected reward of a row that is at risk at each time, and at the end.
        expected = _from_the_end(gained) / np.where(surviving > 0, surviving, np.inf)
        # Each row that is at risk stands for this many that would be, but for censoring or entry.
        inflation = np.r_[surviving[:-1] * everyone / at_risk, 0]
        passed = own.searchsorted(times, "right")
        earned = np.r_[0, np.cumsum(np.diff(expected) * inflation[:-1])]
        values = expected[0] + earned[passed] - earned[own.searchsorted(entries, "right")]
        ends = (causes != CENSORED) & (times <= end)
        last = passed[ends] - 1
        values[ends] += (rewards[causes[ends], last] - expected[last + 1]) * inflation[last]
        return values


class Reward(NamedTuple):
    """What counts for a row: a function of the time of each kind of event, or else a constant."""

    event: Callable[[Array], Array]
    competing: Callable[[Array], Array]
    survivor: float

    @classmethod
    def event_by(cls, horizon: float) -> "Reward":
        return cls(lambda times: 1.0 * (times <= horizon), np.zeros_like, 0)

    @classmethod
    def surviving(cls) -> "Reward":
        return cls(np.zeros_like, np.zeros_like, 1)

    @classmethod
    def time_lived(cls, start: float, end: float) -> "Reward":
        return cls(lambda times: times - start, lambda times: times - start, end - start)


class Grid(NamedTuple):
    """The `points` that times are rounded to, and the least and greatest time that is each."""

    points: Array
    floors: Array
    limits: Array

    @classmethod
    def of(cls, horizons: list[float], same: Array, times: Array) -> "Grid":
        """`same` has the time in the data that stands for each horizon, or else the horizon."""
        grid = np.unique(times[times <= horizons[-1]])
        grid = grid[:: 1 + len(grid) // _MOST_TIMES]
        grid = grid[np.abs(grid - same[nearest(grid, same)]) > noise(grid)]
        grid = np.union1d(grid, [-np.inf, *horizons, np.inf])
        floors, limits = grid.copy(), grid.copy()
        floors[grid.searchsorted(horizons)] = np.minimum(horizons, same) - noise(same)
        limits[grid.searchsorted(horizons)] = np.maximum(horizons, same) + noise(same)
        return cls(grid, floors, limits)

    def __call__(self, rows: FollowUp) -> FollowUp:
        """Times are rounded up and entries down. A row that is never at risk ends at the start."""
        entries = self.points[self.floors.searchsorted(rows.entries, "right") - 1]
        times = self.points[self.limits.searchsorted(rows.times)]
        ever = (rows.times > rows.entries) & (times > entries)
        return FollowUp(entries, np.where(ever, times, -np.inf), rows.causes * ever)


class LifeTable(NamedTuple):
    """Of a whole frame. Periods end at `ends`, and risks are counted from the `origin`.

    `extent` has the least and the greatest time in the data. `arms` have the times as given.
    """

    horizons: list[float]
    grid: Grid
    origin: float
    extent: tuple[float, float]
    arms: dict[Any, Counts]
    strata: dict[tuple, Counts]
    ends: list[float]

    @property
    def periods(self) -> list[tuple[float, float]]:
        return list(zip([-math.inf, *self.ends], self.ends, strict=False))

    def pseudo_values(
        self,
        strata: Sequence[tuple[tuple, Array]],
        rows: FollowUp,
        period: tuple[float, float],
        reward: Reward,
    ) -> Array:
        """For those of some rows that are at risk within the period, each in its stratum."""
        chosen, values = rows.at_risk_in(period), np.zeros(len(rows.times))
        for key, at in strata:
            if len(at := at[chosen[at]]):
                values[at] = self.strata[key].pseudo_values(period, rows.of_rows(at), reward)
        return np.where(np.abs(values - values.round()) < 1e-12, values.round(), values)[chosen]


def strata_of(keys: Sequence[Array]) -> list[tuple[tuple, Array]]:
    """Each combination of values, with its row numbers."""
    found = pd.DataFrame(dict(enumerate(keys)))
    return [(key, part.index.to_numpy()) for key, part in found.groupby(list(found))]


def counts_by(keys: Sequence[Array], rows: FollowUp, *sizes: Array) -> dict[tuple, Counts]:
    """The `Counts` of each combination of values. `sizes` are the weights and the rows."""
    ever = rows.times > rows.entries
    strata = ((key, at[ever[at]]) for key, at in strata_of(keys))
    return {k: Counts.of(rows.of_rows(at), *(x[at] for x in sizes)) for k, at in strata if len(at)}


def period_ends(arms: Sequence[Counts], horizon: float) -> list[float]:
    """A period ends once its censoring and entry pass a limit, which falls as the study grows.

    What remains of the bias from censoring that depends on the covariates is then small beside the
    standard error. Each period starts with several rows at risk in every arm.
    """
    times = np.unique(np.concatenate([np.r_[arm.times, arm.entries] for arm in arms]))
    origin = min(arm.entries[0] for arm in arms)
    times = times[(origin < times) & (times < horizon)]
    hazards = np.zeros((len(arms), len(times)))
    for own, arm in zip(hazards, arms, strict=True):
        entering = arm.entering[1] / arm.followed(arm.entries).clip(min=1)
        leaving = arm.weights[CENSORED] / arm.at_risk
        for at, hazard in ((arm.times, leaving), (arm.entries, entering)):
            within = (origin < at) & (at < horizon)
            own[times.searchsorted(at[within])] += hazard[within]
    enough = np.min([arm.followed(times) for arm in arms], axis=0) >= FEW_AT_RISK
    censoring = (hazards.max(axis=0) * enough).tolist()
    limit = max(3 / sum(arm.rows.sum() for arm in arms) ** 0.5, sum(censoring) / _MOST_PERIODS)
    ends, since = list[float](), 0.0
    for time, hazard in zip(times.tolist(), censoring, strict=True):
        since += hazard
        if since > (limit if len(times) > _DISCRETE else 0):
            ends, since = [*ends, time], 0.0
    return [*ends, horizon]


def _from_the_end(values: Array) -> Array:
    return values[::-1].cumsum()[::-1]
