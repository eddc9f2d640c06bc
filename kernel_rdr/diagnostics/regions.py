"""The search for a region that holds many points of one sample and few rows of another."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array

# We look for regions whose share of the points is over so many times their share of the rows.
REACH = 20
_MOST_CROSSED, _MOST_SOLVED = 10, 500
_FOLDS = 5


def effective_size(masses: Array) -> float:
    """Kish's."""
    shares = masses / masses.sum()
    return float(1 / (shares @ shares))


class Region(NamedTuple):
    """A region in which the points are many and the rows are few.

    The share of the points beyond the rows' reach, and any (column, low, high) around it.

    `points` and `rows` are the shares of each that it holds.
    """

    excess: float = 0.0
    bounds: tuple[tuple[int, float, float], ...] = ()
    points: float = 0.0
    rows: float = 0.0


class RegionSearch:
    """Tries intervals of one column, boxes of two, and intervals of a fitted score.

    `values`, (m + n, d), and `units` hold the m points and then the n rows.
    """

    def __init__(
        self, values: Array, points: Array, rows: Array, units: Array, reach: float
    ) -> None:
        self.values, self.units, self.reach = values, units, reach
        self.is_row = np.arange(len(values)) >= len(points)
        shares = np.concatenate([points / points.sum(), rows / rows.sum()])
        self.points, self.rows = shares * ~self.is_row, shares * self.is_row
        self.columns = np.flatnonzero(np.ptp(values, axis=0)).tolist()
        self._ranks = {j: np.unique(values[:, j], return_inverse=True) for j in self.columns}
        self._clusters = len(np.unique(units[self.is_row]))

    def emptiest(self, tolerated: float) -> Region:
        """Return the emptiest region among those that chance does not explain.

        A flexible shape can also trace a tail that is merely thin, so it has to be well beyond
        the `tolerated` share, and beyond any interval of one column.
        """
        found = Region()
        for region, freedom in self._candidates():
            least = found.excess if len(region.bounds) == 1 else 1.25 * max(found.excess, tolerated)
            if region.excess > least and self._beyond_chance(region, freedom):
                found = region
        return found

    def _candidates(self) -> Iterator[tuple[Region, float]]:
        """Yield regions, each with the logarithm of the number of choices that went into it."""
        net, d = self.points - self.reach * self.rows, len(self.columns)
        yield from ((self._interval(j, net), math.log(d)) for j in self.columns)
        if d < 2:
            return
        # A corner shows in one column only as a stretch where rows are somewhat scarce.
        scarce = [self._interval(j, self.points - self.rows) for j in self.columns]
        for start in sorted(scarce, reverse=True)[:2]:
            [(first, _, _)], inside = start.bounds, self._inside(start)
            second = max(self._interval(j, net * inside) for j in self.columns if j != first)
            box = self._interval(first, net * self._inside(second))
            both = self._inside(box) & self._inside(second)
            yield self._region(box.excess, box.bounds + second.bounds, both), 2 * math.log(d) + 4

        z = self.values[:, self.columns] - self.values[:, self.columns].mean(axis=0)
        z = (z / z.std(axis=0)).clip(-3, 3)
        left, right = np.triu_indices(d) if d <= _MOST_CROSSED else (np.arange(d),) * 2
        varied = np.array([len(self._ranks[j][0]) > 2 for j in self.columns])
        curved = (left != right) | varied[left]
        left, right = left[curved], right[curved]  # The square of a 0/1 column adds nothing.
        codes = np.unique(self.units, return_inverse=True)[1]
        folds = np.random.default_rng(0).permutation(codes.max() + 1)[codes] % _FOLDS
        for features in (z, np.column_stack([z, z[:, left] * z[:, right] / d**0.5])):
            ranks = np.unique(self._score(features, folds), return_inverse=True)[1]
            excess, first, last = _greatest_run(np.bincount(ranks, net))
            yield self._region(excess, (), (first <= ranks) & (ranks <= last)), math.log(d)

    def _interval(self, column: int, net: Array) -> Region:
        distinct, ranks = self._ranks[column]
        excess, first, last = _greatest_run(np.bincount(ranks, net))
        bounds = ((column, distinct[first], distinct[last]),)
        return self._region(excess, bounds, (first <= ranks) & (ranks <= last))

    def _region(self, excess: float, bounds: tuple, inside: Array) -> Region:
        return Region(excess, bounds, float(self.points @ inside), float(self.rows @ inside))

    def _inside(self, region: Region) -> Array:
        [(column, low, high)] = region.bounds
        return (low <= self.values[:, column]) & (self.values[:, column] <= high)

    def _score(self, features: Array, folds: Array) -> Array:
        """Score each row by a discriminant fitted to other units.

        Its own would separate by chance.
        """
        x = np.column_stack([features - features.mean(axis=0), np.ones(len(features))])
        xy = np.column_stack([x, self.is_row - 0.5])
        weighted = x * (len(x) / 2 * (self.points + self.rows))[:, None]
        if x.shape[1] > _MOST_SOLVED:  # So many features are taken as uncorrelated.
            sums = (np.arange(_FOLDS)[:, None] != folds) @ (weighted * xy[:, -1:])
            return (x * (sums / (10 + (weighted * x).sum(axis=0)))[folds]).sum(axis=1)
        own = np.array([weighted[at].T @ xy[at] for at in np.arange(_FOLDS)[:, None] == folds])
        rest = own.sum(axis=0) - own
        coefficients = np.linalg.solve(rest[..., :-1] + 10 * np.eye(x.shape[1]), rest[..., -1:])
        return np.einsum("ij,ij->i", x, coefficients[folds, :, 0])

    def _beyond_chance(self, region: Region, freedom: float) -> bool:
        """Say whether a region is emptier than chance would make one.

        Between n independent rows, the widest gap holds about log(n) / n of the points.
        """
        n: float = self._clusters
        if region.bounds and n < self.is_row.sum():  # Rows of a cluster count if they differ.
            pairs = (self.units + 1j * self.values[:, j] for j, _, _ in region.bounds)
            n = min(len(np.unique(own[self.is_row])) for own in pairs)
        # A few points may also lie side by side by chance, with no row among them.
        m, n = effective_size(self.points), n * effective_size(self.rows) / self.is_row.sum()
        if region.excess * m * math.log1p(n / m) < min(math.log(m) + freedom + 5, 0.5 * n):
            return False
        return region.excess > min((math.log(n) + freedom + 5) / n, 0.95)


def _greatest_run(values: Array) -> tuple[float, int, int]:
    """Return the greatest sum of consecutive values, and where it begins and ends."""
    running = np.concatenate([[0], values]).cumsum()
    last = int((running[1:] - np.minimum.accumulate(running[:-1])).argmax())
    first = last - int(running[last::-1].argmin())
    return float(running[last + 1] - running[first]), first, last
