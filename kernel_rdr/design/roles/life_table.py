"""Cutting follow-up into periods, and what each row contributes to a period that it may leave.

The recursion allows for censoring between periods, given the covariates. Censoring within a period
is allowed for by arm, through pseudo-values: each row's influence on the period's Aalen-Johansen
estimate, plus that estimate. Their mean is the estimate itself, and without censoring they are the
row's own 0/1 outcomes. Periods are short enough that little censoring falls within any.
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


class Counts(NamedTuple):
    """One stratum's distinct `times`, (m,), and the `weights` and `rows`, (3, m), that end at each.

    The first axis is the cause: `CENSORED`, `EVENT` or `COMPETING`.
    """

    times: Array
    weights: Array
    rows: Array

    @classmethod
    def of(cls, times: Array, causes: Array, weights: Array, rows: Array) -> "Counts":
        distinct, at = np.unique(times, return_inverse=True)
        cells, size = causes * len(distinct) + at, 3 * len(distinct)
        return cls(distinct, *(np.bincount(cells, x, size).reshape(3, -1) for x in (weights, rows)))

    def followed(self, beyond: Any) -> Array:
        """How many rows are still at risk after each of these times."""
        return _from_the_end(np.r_[self.rows.sum(axis=0), 0])[
            self.times.searchsorted(beyond, "right")
        ]

    @property
    def known_until(self) -> float:
        """The last time at which a risk can be estimated. It is infinite if nobody is left."""
        return self.times[-1] if self.rows[CENSORED, -1] else math.inf

    def pseudo_values(
        self, period: tuple[float, float], times: Array, causes: Array, reward: "Reward"
    ) -> Array:
        """For rows at risk at the start of the period `(start, end]`, of shape (len(times),)."""
        start, end = period
        later = self.times > start
        at_risk = _from_the_end(self.weights.sum(axis=0))[later & (self.times <= end)]
        own = self.times[later][: len(at_risk)]
        hazards = self.weights[:, later][:, : len(at_risk)] / at_risk
        surviving = np.r_[1, np.cumprod((1 - hazards[EVENT] - hazards[COMPETING]).clip(min=0))]
        rewards = np.stack([0 * own, reward.event(own), reward.competing(own)])
        gained = surviving * np.r_[(hazards * rewards).sum(axis=0), reward.survivor]
        # The expected reward of a row that is at risk at each time, and at the end.
        expected = _from_the_end(gained) / np.where(surviving > 0, surviving, np.inf)
        # Each row that is still followed stands for this many that would be, but for censoring.
        inflation = np.r_[surviving[:-1] * at_risk[:1] / at_risk, 0]
        passed = own.searchsorted(times, "right")
        values = expected[0] + np.r_[0, np.cumsum(np.diff(expected) * inflation[:-1])][passed]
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
        start = max(start, 0)
        return cls(lambda times: times - start, lambda times: times - start, end - start)


class LifeTable(NamedTuple):
    """Of a whole frame. Times are rounded up to `grid`, and periods end at `ends`.

    `limits` has the greatest time that counts as each point of the grid. `extent` has the least and
    the greatest time in the data.
    """

    horizons: list[float]
    grid: Array
    limits: Array
    extent: tuple[float, float]
    strata: dict[tuple, Counts]
    ends: list[float]

    @classmethod
    def of(
        cls,
        horizons: list[float],
        same: Array,
        keys: Sequence[Array],
        times: Array,
        *columns: Array,
    ) -> "LifeTable":
        """`same` has the time in the data that stands for each horizon, or else the horizon.

        `keys` has the arm, and then any group. `columns` are the causes, weights and rows.
        """
        grid = np.unique(times[times <= horizons[-1]])
        grid = grid[:: 1 + len(grid) // _MOST_TIMES]
        grid = grid[np.abs(grid - same[nearest(grid, same)]) > noise(grid)]
        grid = np.union1d(grid, [*horizons, np.inf])
        limits = grid.copy()
        limits[grid.searchsorted(horizons)] = np.maximum(horizons, same) + noise(same)
        extent, times = (times.min(), times.max()), grid[limits.searchsorted(times)]
        arms = list(counts_by(keys[:1], times, *columns).values())
        strata = counts_by(keys, times, *columns)
        return cls(horizons, grid, limits, extent, strata, _period_ends(arms, horizons[-1]))

    def on_grid(self, times: Array) -> Array:
        return self.grid[self.limits.searchsorted(times)]

    @property
    def periods(self) -> list[tuple[float, float]]:
        return list(zip([-math.inf, *self.ends], self.ends, strict=False))

    def pseudo_values(
        self,
        strata: Sequence[tuple[tuple, Array]],
        times: Array,
        causes: Array,
        period: tuple[float, float],
        reward: Reward,
    ) -> Array:
        """For those of some rows that are at risk at the period's start, each in its stratum."""
        rows, values = times > period[0], np.zeros(len(times))
        for key, at in strata:
            at = at[rows[at]]
            values[at] = self.strata[key].pseudo_values(period, times[at], causes[at], reward)
        return np.where(np.abs(values - values.round()) < 1e-12, values.round(), values)[rows]


def strata_of(keys: Sequence[Array]) -> list[tuple[tuple, Array]]:
    """Each combination of values, with its row numbers."""
    found = pd.DataFrame(dict(enumerate(keys)))
    return [(key, part.index.to_numpy()) for key, part in found.groupby(list(found))]


def counts_by(keys: Sequence[Array], *columns: Array) -> dict[tuple, Counts]:
    """The `Counts` of each combination of values. `columns` are as for `Counts.of`."""
    return {key: Counts.of(*(c[at] for c in columns)) for key, at in strata_of(keys)}


def _period_ends(arms: Sequence[Counts], horizon: float) -> list[float]:
    """A period ends once its censoring has passed a limit, which falls as the study grows.

    What remains of the bias from censoring that depends on the covariates is then small beside the
    standard error. Each period starts with several rows at risk in every arm.
    """
    times = np.unique(np.concatenate([arm.times[arm.times < horizon] for arm in arms]))
    hazards = np.zeros((len(arms), len(times)))
    for own, arm in zip(hazards, arms, strict=True):
        hazard = arm.weights[CENSORED] / _from_the_end(arm.weights.sum(axis=0))
        own[times.searchsorted(arm.times[arm.times < horizon])] = hazard[arm.times < horizon]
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
