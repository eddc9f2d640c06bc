"""Values that lie far from the rest of their column, as a code for missing does."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.design.stage import Stage
from kernel_rdr.rows.parts import Rows
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.draws import SampleSize, drawn

REACH = 5  # A value is far if its distance from the others is over so many times their range.
_DRAWN = 2000


class FarColumn(NamedTuple):
    """The far values of one column, which are those below `low` or above `high`.

    `value` is the commonest of them, and `rows` counts them all. `others` has the least, a middling
    and the greatest of the column's other values.
    """

    column: int
    low: float
    high: float
    value: float
    rows: int
    others: tuple[float, float, float]


def usual(points: Array, far: Sequence[FarColumn]) -> Array:
    """A copy of (n, d) points, with a middling value in place of each far one."""
    points = points.copy()
    for one in far:
        values = points[:, one.column]
        values[(values < one.low) | (values > one.high)] = one.others[1]
    return points


def far_values(stage: Stage, rows: Rows[Stage], size: SampleSize) -> list[FarColumn]:
    """Among a stage's rows, and the rows that it has to predict.

    A draw of the rows shows each column's usual range, and one pass finds all that lies outside.
    """
    at = spans(stage.columns)
    columns = [at[column.name].start for column in stage.columns if column.levels is None]
    sample = np.vstack(rows.each(partial(_draw, size, columns)))
    seen = [np.unique(values) for values in sample.T]
    bounds = np.array([_usual_range(values) for values in seen]).reshape(-1, 2).T
    parts, found = rows.each(partial(_outside, columns, *bounds)), []
    for j, column in enumerate(columns):
        # The same row is often both fitted and predicted, and should count once.
        outside = [np.concatenate(one) for one in zip(*(part[j] for part in parts), strict=True)]
        distinct = np.unique(np.concatenate([seen[j], *outside]))
        least, greatest = _usual_range(distinct)
        reach, few = REACH * (greatest - least), max(5, size.rows // 100)
        # Many different far values are a second mode of a measurement, and no code or slip.
        low = least - reach if 0 < (distinct < least).sum() <= few else -np.inf
        high = greatest + reach if 0 < (distinct > greatest).sum() <= few else np.inf
        far = max((one[(one < low) | (one > high)] for one in outside), key=len)
        if len(far):
            values, counts = np.unique(far, return_counts=True)
            others = distinct[(least <= distinct) & (distinct <= greatest)]
            summary = (least, float(np.median(others)), greatest)
            found.append(FarColumn(column, low, high, values[counts.argmax()], len(far), summary))
    return found


def _usual_range(distinct: Array) -> tuple[float, float]:
    """From the middle half of the sorted values, take in all within reach until none is left."""
    first, last = (len(distinct) + 1) // 4, len(distinct) - 1 - (len(distinct) + 1) // 4
    if first == last and first:  # One value has no range, so it is joined by its nearer neighbour.
        lower = distinct[first] - distinct[first - 1] <= distinct[first + 1] - distinct[first]
        first, last = first - lower, last + (not lower)
    while True:
        reach = REACH * (distinct[last] - distinct[first])
        low, high = distinct[first] - reach, distinct[last] + reach
        within = np.flatnonzero((low <= distinct) & (distinct <= high))
        if (within[0], within[-1]) == (first, last):
            return float(distinct[first]), float(distinct[last])
        first, last = within[0], within[-1]


def _draw(size: SampleSize, columns: Sequence[int], part: Stage) -> Array:
    return part.inputs[drawn(part.rows, size, _DRAWN, seed=0)][:, columns]


def _outside(columns: Sequence[int], low: Array, high: Array, part: Stage) -> list[list[Array]]:
    """For each column, its values beyond the bounds: in the rows, and in each set of points."""
    sources = [(part.inputs, ()), *((at.base, at.columns) for at in part.points)]
    found: dict[int, list[Array]] = {}
    for base, _ in sources:
        if id(base) not in found:
            found[id(base)] = list(_beyond(base, columns, low, high))
    return [
        [found[id(base)][j][: 0 if column in unread else None] for base, unread in sources]
        for j, column in enumerate(columns)
    ]


def _beyond(values: Array, columns: Sequence[int], low: Array, high: Array) -> Iterator[Array]:
    pieces = []
    for rows in blocks(max(len(values), 1), 65_536):
        block = values[rows][:, columns]
        at = np.divmod(np.flatnonzero((block < low) | (block > high)), len(columns))
        pieces.append((at[1], block[at]))
    which, found = map(np.concatenate, zip(*pieces, strict=True))
    return (found[which == j] for j in range(len(columns)))
