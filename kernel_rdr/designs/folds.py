"""One split of the units, which all stages share."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.assignment import assignment, row_labels
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.sample import Source
from kernel_rdr.errors import InputError, count

_LEAST_CLUSTERS = 50


def check_folds(design: Design, folds: Any, repeats: Any) -> None:
    for name, value, least in (
        ("folds", 2 if folds is None else folds, 2),
        ("repeats", repeats, 1),
    ):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(
                f"{name}={value!r} is out of range. Pass a whole number, {least} or more."
            )
    if folds is None:
        if repeats > 1:
            raise InputError("repeats counts splits into folds. Pass folds too, or leave it out.")
        return
    for sample in design.samples:
        if (units := len(np.unique(sample.units))) < folds:
            noun = "row" if sample.clusters is None else "cluster"
            raise InputError(
                f"folds={folds} is more than the {count(units, noun)} that one stage or the target "
                f"has in {sample.source.name}. Pass fewer folds."
            )


def split(design: Design, folds: int, generator: np.random.Generator) -> list[Array]:
    """A fold for each row of each of `design.samples`.

    Units are lined up by the rarest group that they belong to, and dealt out in turn. So a
    treatment level, or a regime's path, is spread as evenly as its few units allow.
    """
    dealt: dict[Source, Array] = {}
    for source in dict.fromkeys(sample.source for sample in design.samples):
        groups = sorted(filter(len, _groups(design, source)), key=len)
        rarest = np.full(max((group[-1] for group in groups), default=0) + 1, -1)
        for rank in reversed(range(len(groups))):
            rarest[groups[rank]] = rank
        units = generator.permutation(np.flatnonzero(rarest >= 0))
        dealt[source] = np.zeros_like(rarest)
        dealt[source][units[rarest[units].argsort(kind="stable")]] = np.arange(len(units)) % folds
    return [dealt[sample.source][sample.units] for sample in design.samples]


def _groups(design: Design, source: Source) -> Iterator[Array]:
    """Sorted units: those of each sample, of each level, and of each path that is asked for."""
    for sample in design.samples:
        if sample.source is source:
            yield np.unique(sample.units)
    for stage in design.stages:
        if stage.rows.source is not source:
            continue
        units = stage.rows.units
        for column in stage.discrete:
            levels = row_labels(stage.inputs[:, [column]])
            yield from (np.unique(units[levels == level]) for level in np.unique(levels))
        for points in stage.points:
            columns, values = assignment(stage, points)
            if len(columns) > 1 and len(values) == 1:
                on_path = (stage.inputs[:, columns] == values).all(axis=1)
                if on_path.any():
                    yield np.unique(units[on_path])


def thinned(design: Design, most: int, generator: np.random.Generator) -> Design:
    """The design on about `most` rows of each source, in whole clusters if they are small."""
    kept: dict[Source, Array] = {}
    for source in dict.fromkeys(sample.source for sample in design.samples):
        units = np.full(len(source.index), -1)
        for sample in design.samples:
            if sample.source is source:
                units[sample.positions] = sample.units
        rows = generator.permutation(np.flatnonzero(units >= 0))
        kept[source] = np.zeros(len(units), dtype=bool)
        kept[source][rows[cluster_order(units[rows], most, generator)[:most]]] = True
    return design._subset([kept[sample.source][sample.positions] for sample in design.samples])


def cluster_order(labels: Array, most: int, generator: np.random.Generator) -> Array:
    """Positions by cluster, at random. Large clusters are cut short, so `most` rows hold enough."""
    codes, distinct = pd.factorize(labels)
    codes = generator.permutation(len(distinct))[codes]
    rank = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    return np.lexsort((codes, rank >= most // min(len(distinct), _LEAST_CLUSTERS)))
