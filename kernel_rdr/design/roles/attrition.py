"""Whether some kind of row is hardly followed to the end, so that its outcome is unknown.

The check of overlap misses this when rows leave gradually, since few are lost at any one stage.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from kernel_rdr.arrays import Array
from kernel_rdr.design.roles.follow_up import Timing
from kernel_rdr.design.roles.life_table import CENSORED, EVENT, LifeTable
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import argument, figure
from kernel_rdr.tables.columns import MOST_CODES, Column
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart

_SHORTFALL = 10  # A kind of row is lost once it is followed so many times less than the others.
_LEAST_MOVE = 0.01  # In a risk. It has to pass about half a standard error too.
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
        words = [f"{name!r} is {side} {figure(x, 3)}" for side in ("up to", "over") for x in cuts]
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
    if not (bins := _binned(table, columns)):
        return None
    counts = table.total(partial(_counts, bins, follow_up, arms, times))
    ends = np.cumsum([one.kinds.shape[1] for one in bins])
    found = list[Loss]()
    for one, own in zip(bins, np.split(counts, ends[:-1]), strict=True):
        for rows in (own.sum(axis=1), *own.swapaxes(0, 1)):
            found += _losses(one, rows, times)
    return min(found, key=lambda loss: loss.time, default=None)


def _binned(table: Table, columns: Sequence[Column]) -> list[_Bins]:
    return [_Bins.of(table, one) for one in columns if 0 < one.width <= 100 and not one.coded]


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


def uneven_censoring(
    table: Table,
    columns: Sequence[Column],
    timing: Timing,
    life: LifeTable,
    arm_of: Callable[[TablePart], Array],
) -> Iterator[Doubt]:
    """Warn if censoring within a period follows a covariate that the risk follows too."""
    if not (bins := _binned(table, columns)):
        return
    totals, found = table.total(partial(_by_period, bins, timing, life, arm_of)), []
    cuts = np.cumsum([one.kinds.shape[1] for one in bins])[:-1]
    for one, own in zip(bins, np.split(totals, cuts), strict=True):
        least = np.maximum(0.25 / np.sqrt(own[..., 0].sum(axis=(0, 2))), _LEAST_MOVE)
        moves = _pooling_moves(own)
        found += [(abs(move), move, one.column.name) for move in moves[np.abs(moves) > least]]
    if found:
        _, move, name = max(found, key=lambda each: each[0])
        yield Doubt(
            "uneven_censoring",
            f"Both the censoring and the risk depend on {name!r}, and rows leave too fast for the "
            f"periods of the follow-up to keep up. That may move a risk by about {move:+.3f}. "
            "Choose earlier horizons, or cut that column into groups and pass them as "
            + argument("by")
            + ".",
        )


def _by_period(
    bins: Sequence[_Bins], timing: Timing, life: LifeTable, arm_of: Callable, part: TablePart
) -> Array:
    """(all bins, arms, periods + 1, 5): the rows that enter, end, have the event and have any.

    The fifth is the share of the period that censored rows miss.
    """
    (entries, times, causes), edges = life.grid(timing.read(part)), np.r_[life.origin, life.ends]
    at, ever = edges[1:].searchsorted(times), times > -np.inf
    lost = (1 - np.interp(times, edges, np.arange(len(edges))) + at) * (at < len(life.ends))
    values = ever, ever, causes == EVENT, causes != CENSORED, lost * (ever & (causes == CENSORED))
    cells = arm_of(part) * len(edges) + [edges[1:].searchsorted(entries, "right").clip(max=at), at]
    shape, found = (len(life.arms), len(edges)), []
    for one in bins:
        own, size = one.places(part) * np.prod(shape) + cells, one.kinds.shape[1] * np.prod(shape)
        found.append([np.bincount(own[min(j, 1)], x, size) for j, x in enumerate(values)])
    return np.hstack(found).T.reshape(-1, *shape, 5)


def _pooling_moves(counts: Array) -> Array:
    """How far each arm's risk moves because a censored row takes its arm's rate for a while.

    A bin's rate in a period is drawn to that of the arm, by the share of it that the bin misses.
    """
    came, gone, events, exits, lost = np.moveaxis(counts, -1, 0)
    rows = came.cumsum(axis=2) - gone.cumsum(axis=2) + gone
    seen, ended = (rows - lost).clip(min=0.5), np.stack([events, exits])
    own, overall = ended / np.maximum(seen, exits), ended.sum(axis=1)[:, None] / seen.sum(axis=0)
    kept = seen / rows.clip(min=0.5) * rows.sum(axis=0).clip(min=1) / seen.sum(axis=0)

    def risks(rates: Array) -> Array:
        surviving = np.cumprod(1 - rates[1].clip(0, 1), axis=2)[..., :-2]
        each = rates[0, ..., 0] + (rates[0, ..., 1:-1] * surviving).sum(axis=2)
        return came.sum(axis=(1, 2)) @ each / came.sum()

    return risks(overall + kept * (own - overall)) - risks(own)
