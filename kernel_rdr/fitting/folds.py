"""Splits the units (rows, or clusters if there are any) into folds that all stages share."""

from collections.abc import Iterator

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.assignment import assignment, row_labels
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.errors import InputError, argument, count
from kernel_rdr.solvers.problem import whole_number
from kernel_rdr.tables.sample import SampleOrigin


def check_folds(
    design: Design, folds: int | None, repeats: int, remedy: str = "Pass fewer folds."
) -> None:
    for name, value, least in (("folds", folds, 2), ("repeats", repeats or 0, 1)):
        whole_number(name, str(value) if isinstance(value, bool) else value, least)
    if folds is None:
        if repeats > 1:
            raise InputError("repeats counts splits into folds. Pass folds too, or leave it out.")
        return
    for sample in design.samples:
        if (units := len(np.unique(sample.units))) < folds:
            noun = "row" if sample.clusters is None else "cluster"
            raise InputError(
                argument("folds", folds)
                + f" is more than the {count(units, noun)} that one stage or the target has in "
                f"{sample.source.name}. " + remedy
            )


def splits(
    folds: int, repeats: int, seed: int, part: DesignPart, number: int | None
) -> list[list[Array]]:
    """For each repeat, `split` all rows, or the part with this number."""
    if number is None:
        generator = np.random.default_rng(seed)
        return [split(part, folds, generator) for _ in range(repeats)]
    # Each part starts at a different fold, or the rarest units of all parts would go to fold 0.
    own = (split(part, folds, np.random.default_rng([seed, r, number])) for r in range(repeats))
    return [[(labels + number) % folds for labels in one] for one in own]


def split(part: DesignPart, folds: int, generator: np.random.Generator) -> list[Array]:
    """Give a fold to each row of each of `part.samples`.

    Units are lined up by the rarest group that they belong to, and dealt out in turn. So a
    treatment level, or a regime's path, is spread as evenly as its few units allow.
    """
    dealt: dict[SampleOrigin, Array] = {}
    for source in dict.fromkeys(sample.source for sample in part.samples):
        groups = sorted(filter(len, _groups(part, source)), key=len)
        rarest = np.full(max((group[-1] for group in groups), default=0) + 1, -1)
        for rank in reversed(range(len(groups))):
            rarest[groups[rank]] = rank
        units = generator.permutation(np.flatnonzero(rarest >= 0))
        dealt[source] = np.zeros_like(rarest)
        dealt[source][units[rarest[units].argsort(kind="stable")]] = np.arange(len(units)) % folds
    return [dealt[sample.source][sample.units] for sample in part.samples]


def _groups(part: DesignPart, source: SampleOrigin) -> Iterator[Array]:
    """Yield the sorted units of each sample, each discrete level, and each regime's fixed path."""
    for sample in part.samples:
        if sample.source is source:
            yield np.unique(sample.units)
    for stage in part.stages:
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
