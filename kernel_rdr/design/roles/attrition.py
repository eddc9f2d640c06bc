"""Whether some kind of row is hardly followed to the end, so that its outcome is unknown.

The check of overlap misses this when rows leave gradually, since few are lost at any one stage.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from kernel_rdr.arrays import Array
from kernel_rdr.tables.columns import MOST_CODES, Column
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart

_SHORTFALL = 10  # A kind of row is lost once it is followed so many times less than the others.
_TAILS = (0.1, 0.25, 0.5, 0.75, 0.9)

#: From a part to each row's arm, numbered from 0, its last time, and whether it left then.
FollowUp = Callable[[TablePart], tuple[Array, Array, Array]]


class Loss(NamedTuple):
    """By this `time`, hardly any row that fits the description `who` is still followed."""

    time: float
    who: str


class _Bins(NamedTuple):
    """A column's values in bins, and some kinds of row, each a mask of the bins with its words."""

    column: Column
    cuts: Array
    kinds: Array
    words: list[str]

    @classmethod
    def of(cls, table: Table, column: Column) -> "_Bins":
        name, values = column.name, np.empty(0)
        if column.missing is not None:
            values = np.arange(2.0)
        elif column.levels is None:
            values = table.numbers(name)
            values = values[:: 1 + len(values) // 20_000]
        if column.levels or len(np.unique(values)) <= MOST_CODES:
            levels = np.unique(values)
            words = [f"{name!r} is {x!r}" for x in column.levels or ()]
            words += [f"{name!r} is {x:g}" for x in levels]
            return cls(column, (levels[1:] + levels[:-1]) / 2, np.eye(len(words)), words)
        cuts = np.unique(np.quantile(values, _TAILS))
        below = np.tri(len(cuts), len(cuts) + 1)
        words = [f"{name!r} is {side} {cut:.3g}" for side in ("up to", "over") for cut in cuts]
        return cls(column, cuts, np.vstack([below, 1 - below]), words)

    def places(self, part: TablePart) -> Array:
        encoded = part.matrix([self.column])
        if self.column.levels:
            return self.column.codes(encoded)
        return self.cuts.searchsorted(encoded[:, 0])


def first_loss(
    table: Table, columns: Sequence[Column], follow_up: FollowUp, arms: int, times: Array
) -> Loss | None:
    """The earliest of the sorted `times` by which a kind of row, by one covariate, is lost."""
    bins = [
        _Bins.of(table, column)
        for column in columns
        if 0 < column.width <= 100 and not column.coded
    ]
    if not bins:
        return None
    counts = table.total(partial(_counts, bins, follow_up, arms, times))
    ends = np.cumsum([one.kinds.shape[1] for one in bins])
    found = [
        loss
        for one, own in zip(bins, np.split(counts, ends[:-1]), strict=True)
        for rows in (own.sum(axis=1), *own.swapaxes(0, 1))
        for loss in _losses(one, rows, times)
    ]
    return min(found, key=lambda loss: loss.time, default=None)


def _counts(
    bins: Sequence[_Bins], follow_up: FollowUp, arms: int, times: Array, part: TablePart
) -> Array:
    """(all bins, arms, 2, len(times) + 1): the rows that end, or leave, by each time or later."""
    arm, last, left = follow_up(part)
    # A row that leaves at one of the times was followed up to it.
    when = np.where(left, times.searchsorted(last, "right"), times.searchsorted(last))
    cell, shape = (2 * arm + left) * (len(times) + 1) + when, (arms, 2, len(times) + 1)
    size = int(np.prod(shape))
    counts = (
        np.bincount(one.places(part) * size + cell, None, one.kinds.shape[1] * size) for one in bins
    )
    return np.concatenate(list(counts)).reshape(-1, *shape)


def _losses(bins: _Bins, counts: Array, times: Array) -> Iterator[Loss]:
    """`counts` is (bins, 2, len(times) + 1). Each kind is compared with all the other rows."""
    kinds, rows = np.tensordot(bins.kinds, counts, 1), max(counts.sum(), 1)
    (followed, unfinished), (others, theirs) = map(_followed, (kinds, counts.sum(axis=0) - kinds))
    expected = unfinished * others / theirs.clip(min=1)
    lost = (followed < expected / _SHORTFALL) & (pdtr(followed, expected) < 1e-6)
    # Fewer rows than these could not move an estimate by much more than its standard error.
    lost &= unfinished > max(rows**0.5, rows / 50)
    yield from (Loss(times[own.argmax()], bins.words[j]) for j, own in enumerate(lost) if own.any())


def _followed(counts: Array) -> tuple[Array, Array]:
    """At each time, the rows that are still followed, and those that would be if none had left."""
    ended, left = counts.swapaxes(0, 1)
    at_risk = (ended + left)[:, ::-1].cumsum(axis=1)[:, ::-1]
    surviving = np.cumprod(1 - ended / (at_risk - left / 2).clip(min=1), axis=1)
    return at_risk[:, 1:], (at_risk[:, :1] * surviving)[:, :-1]
