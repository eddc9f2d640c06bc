"""Which treatment levels a functional asks for, and which rows have them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.stage import Stage
from kernel_rdr.tables.sample import Sample


def assignment(stage: Stage, points: Points) -> tuple[list[int], Array]:
    """The c discrete treatment columns that `points` set, and their values there.

    The values are (1, c) if all points agree, and otherwise (len(points), c).
    """
    if points.values is None:
        columns, values = list(stage.discrete), points.base[:, stage.discrete]
    else:
        columns, values, discrete = list(points.columns), points.values, set(stage.discrete)
        if not discrete.issuperset(columns):
            values = values[:, [j in discrete for j in columns]]
            columns = [j for j in columns if j in discrete]
    return columns, values[:1] if (values == values[:1]).all() else values


def row_labels(values: Array) -> Array:
    """A number from 0 for each row of (n, c), the same for equal rows."""
    labels = np.zeros(len(values), dtype=int)
    for column in values.T:
        codes, distinct = pd.factorize(column)
        labels = pd.factorize(labels * len(distinct) + codes)[0]
    return labels


def distinct_rows(values: Array) -> Array:
    """The different rows of (n, c), in the order in which they first appear."""
    if (values == values[:1]).all():
        return values[:1]
    return values[np.diff(np.maximum.accumulate(row_labels(values)), prepend=-1) > 0]


def having(stage: Stage, columns: Sequence[int], level: Array) -> Array:
    """A mask of the rows with these values. One column rules out most, before all are read."""
    found = np.ones(len(stage.inputs), dtype=bool)
    if len(columns):
        first = len(level) - 1 - int(np.abs(level[::-1]).argmax())
        found = stage.inputs[:, columns[first]] == level[first]
    if len(columns) > 1:
        found[found] = (stage.inputs[np.ix_(found, np.array(columns))] == level).all(axis=1)
    return found


def is_mean(design: Design, chain: int) -> bool:
    """Whether a chain is a mean of the outcome, as against a signed sum of such."""
    if any(chain in risks for risks in design.risk_curves):
        return True
    if design.coefficients[chain] or any(stage.varies_by_row(chain) for stage in design.stages):
        return False
    signs = [stage.signs[:, chain] for stage in design.stages]
    return all(one.min() >= 0 and np.isclose(one.sum(), 1) for one in signs)


def followers(part: DesignPart, chain: int) -> Iterator[Array | None]:
    """For each stage, a mask of the rows whose treatments so far are those that the chain sets.

    A group's chain counts only that group's rows. The mask is None where following has no
    meaning: for a dose, or for a signed sum.
    """
    settings: list[tuple[set[str], Array]] = []
    for before, stage in zip(part.samples, part.stages, strict=False):
        used = np.flatnonzero(stage.signs[:, chain])
        columns, values = assignment(stage, stage.points[used[0] if used.size else 0])
        own = _rows_among(stage.rows, before)
        if len(used) != 1 or not columns or (len(values) > 1 and (own < 0).any()):
            settings = []
            yield None
            continue
        labels = set(map(stage.labels.__getitem__, columns))
        # A policy sets one period at a time, so an earlier one counts while the stage holds it.
        held = set(stage.labels) - labels if (own >= 0).all() else set()
        settings = [(names, mask[own]) for names, mask in settings if names <= held]
        wanted = values if len(values) == 1 else values[own]
        follows = (stage.inputs[:, columns] == wanted).all(axis=1) & stage.peers(chain)
        settings.append((labels, follows))
        yield np.all([mask for _, mask in settings], axis=0)


def _rows_among(rows: Sample, others: Sample) -> Array:
    """Where each of `rows` lies among `others`, or -1."""
    lookup = np.full(len(rows.source.index), -1)
    if rows.source is others.source:
        lookup[others.positions] = np.arange(len(others))
    return lookup[rows.positions]
