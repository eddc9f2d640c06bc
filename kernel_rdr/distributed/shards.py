"""A design's rows in parts, and work that runs where each part lies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.draws import Census
from kernel_rdr.designs.sample import Source
from kernel_rdr.graphs import computed, literal, persisted, reduced, tasks

#: A delayed value for each part.
Column = Sequence[Any]

_PART_ROWS = 500_000


@dataclass(frozen=True, eq=False)
class Shards:
    """Each of `parts` is a delayed `Design` that splits no cluster.

    Work is called with a part, or with that part's `stage` if one is set, and then with the
    part's value in each of some columns.
    """

    parts: Column
    client: Any
    stage: int | None = None

    def at(self, stage: int) -> "Shards":
        return replace(self, stage=stage)

    def lazily(self, work: Callable, *columns: Column) -> Column:
        if self.stage is not None:
            work = partial(_at_stage, work, self.stage)
        return tasks(work, self.parts, *columns, client=self.client)

    def keep(self, work: Callable, *columns: Column) -> Column:
        """The results stay on the workers."""
        return persisted(self.client, self.lazily(work, *columns))

    def each(self, work: Callable, *columns: Column) -> list[Any]:
        """The results come here."""
        return computed(self.client, self.lazily(work, *columns))

    def total(self, work: Callable, *columns: Column, combine: Callable = sum) -> Any:
        """The results are combined on the workers, and one comes here."""
        return computed(self.client, [reduced(combine, self.lazily(work, *columns))])[0]

    @cached_property
    def census(self) -> list[Census]:
        """Of the population, and then of each stage's rows."""
        parts = self.each(lambda part: list(map(Census.of, part.samples)))
        return list(map(Census.joined, zip(*parts, strict=True)))


def dealt(design: Design, client: Any) -> tuple[Shards, list[list[Array]]]:
    """A design from this process's memory, and each part's row numbers in each of its samples."""
    rows = max(map(len, design.samples))
    count = max(2 * sum(client.nthreads().values()), -(-rows // _PART_ROWS))
    homes = [sample.units % count for sample in design.samples]
    # Row labels would travel whole with each part.
    bare = {s.source: Source(s.source.name, pd.RangeIndex(0)) for s in design.samples}
    parts, numbers = [], []
    for home in range(count):
        parts.append(design._subset([own == home for own in homes]))
        numbers.append([np.flatnonzero(own == home) for own in homes])
        for sample in parts[-1].samples:
            sample.source = bare[sample.source]
    return Shards(persisted(client, list(map(literal, parts))), client), numbers


def _at_stage(work: Callable, stage: int, part: Design, *values: Any) -> Any:
    return work(part.stages[stage], *values)
