"""Matching numbers within the precision that they were stored with."""

from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array

_MOST_DECIMALS = 9


def noise(values: Array) -> Array:
    """How far floating point may have moved each value. A whole number is exact."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        narrow = (single == values) & (values * 64 % 1 != 0)
        return np.where(narrow, 2.0 * np.spacing(np.abs(single)), 16 * np.spacing(np.abs(values)))


def merged(values: Array) -> Array:
    """The distinct values in order, where those that differ by noise alone count as the first."""
    values = np.unique(values)
    slack = np.maximum(noise(values[1:]), noise(values[:-1]))
    # Beyond a few digits, float32 cannot tell neighbouring times apart, and neither can we.
    gaps = np.diff(values)
    return values[np.r_[True, (gaps > slack) | (gaps > gaps.max(initial=0) / 100)][: len(values)]]


def nearest(values: Array, grid: Array) -> Array:
    """The place of the nearest value in a sorted grid."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


def matched(values: Array, grid: Array) -> Array:
    """The values, with each that stands for a point of the sorted `grid` replaced by that point.

    It does if they differ by floating-point noise, or if one is the other rounded to a decimal
    place that is fine beside the grid's spacing. So 2019.083 stands for 2019 + 1/12.
    """
    points, gap = grid[nearest(values, grid)], np.diff(grid).min(initial=np.inf)
    with np.errstate(invalid="ignore"):
        apart = np.abs(values - points)
        same = apart <= np.minimum(np.maximum(noise(values), noise(points)), gap / 4)
        if even := rounded_grid(grid):
            same |= apart <= even.rounding
        for places in (p for p in range(1, _MOST_DECIMALS) if 10.0**-p <= gap / 4):
            rounded = _has_decimals(values, places) & ~_has_decimals(points, places)
            same |= rounded & (apart < 10.0**-places)
    return np.where(same, points, values)


class Even(NamedTuple):
    """Values that lie `counts` steps from the first, but for a `rounding` of at most so much."""

    counts: Array
    step: float
    rounding: float


def rounded_grid(grid: Array) -> Even | None:
    """If sorted values are evenly spaced, some perhaps absent, and only rounding hides that."""
    if len(gaps := np.diff(grid)) < 2:
        return None
    counts = np.r_[0, np.cumsum((gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).round())]
    step = float(grid[-1] - grid[0]) / counts[-1]
    places = next((p for p in range(_MOST_DECIMALS) if (grid.round(p) == grid).all()), 99)
    rounding, slack = max(10.0**-places, noise(grid).max()), np.abs(grid - grid[0] - counts * step)
    if not 1e-11 * step < slack.max() <= 1.01 * rounding <= step / 4:
        return None
    simple = (1 / round(1 / step) if step < 1 else round(step), round(step, 2), step)
    return Even(counts, next(x for x in simple if abs(x - step) * counts[-1] <= rounding), rounding)


def _has_decimals(values: Array, places: int) -> Array:
    return np.abs(values - values.round(places)) <= noise(values)
