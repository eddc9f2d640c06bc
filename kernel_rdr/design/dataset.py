"""A design's rows where they lie, and the few totals that every part has to know."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.design.far_values import FarColumn, far_values
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.stage import Stage, StageSubsets
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import InMemory, PerPart, Rows, in_memory
from kernel_rdr.rows.sharded import Sharded
from kernel_rdr.tables.draws import SampleSize


@dataclass(frozen=True, eq=False)
class DesignRows:
    """`design` has the columns and the estimands. The rows that count are those of `rows`.

    The two differ for a Dask frame, whose design holds a pilot, and for a training set, which
    keeps the encoding of all the rows.
    """

    design: Design
    rows: Rows[DesignPart]

    @classmethod
    def of(cls, design: Design, client: Client | None = None) -> "DesignRows":
        if design.plan is None:
            return cls(design, InMemory(design))
        rows = design.plan.rows(client)
        return cls(design, rows.over(rows.keep(lambda part: part)))

    def series(self, parts: PerPart[pd.Series], frames: Sequence[str], name: str) -> pd.Series:
        """One series of the frames' own kind, from each part's values for the rows of these."""
        if self.design.plan is None or not isinstance(self.rows, Sharded):
            return in_memory(parts)
        return self.design.plan.series(self.rows, parts, frames, name)

    @cached_property
    def sizes(self) -> list[SampleSize]:
        """Of the population, and then of each stage's rows."""
        parts = self.rows.each(lambda part: list(map(SampleSize.of, part.samples)))
        return list(map(SampleSize.joined, zip(*parts, strict=True)))

    @cached_property
    def far(self) -> list[list[FarColumn]]:
        """For each stage, the columns that have far values."""
        stages = enumerate(self.design.stages)
        return [far_values(one, self.stage_rows(t), self.sizes[t + 1]) for t, one in stages]

    @cached_property
    def subset_shares(self) -> Array:
        """(k,): for a stage with `subsets`, the share of its rows' weight that each chain has."""
        size = self.sizes[1]
        return self.stage_rows(0).total(
            lambda stage: size.shares(stage.rows) @ cast(StageSubsets, stage.subsets).by_chain
        )

    def stage_rows(self, t: int) -> Rows[Stage]:
        return self.rows.map(lambda part: part.stages[t])

    @property
    def outcome(self) -> PerPart[Array]:
        """`Y`, of shape (n_T, k)."""
        return self.rows.lazily(lambda part: part.outcomes)

    @cached_property
    def population(self) -> PerPart[Array]:
        """`eta_0`, of shape (n_0, k). Each column sums to one, unless it is a coefficient's."""
        weights = self.rows.lazily(partial(_population, self.sizes[0]))
        if self.design.population_weights is None:
            return weights
        totals = self.rows.total(lambda part, own: own.sum(axis=0), weights)
        # A training set may have no row of a small group.
        totals = np.where((totals == 0) | self.design.coefficients, 1, totals)
        return self.rows.lazily(lambda part, own: own / totals, weights)

    def subset(self, masks: PerPart[Sequence[Array]]) -> "DesignRows":
        """The rows that `masks` marks, with one mask for each of a part's samples."""
        return DesignRows(self.design, self.rows.over(self.rows.keep(DesignPart.subset, masks)))


def _population(size: SampleSize, part: DesignPart) -> Array:
    shares = size.shares(part.population)[:, None]
    if part.population_weights is None:
        return np.broadcast_to(shares, (len(shares), len(part.chains)))
    return np.multiply(shares, part.population_weights, order="F")
