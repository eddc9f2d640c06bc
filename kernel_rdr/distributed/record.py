"""The record of a fit to a Dask frame. Whatever has a value for each row stays on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.partitioned import PartitionedDesign
from kernel_rdr.devices import to_host
from kernel_rdr.diagnostics.overlap import MOST_ROWS, Gap, cells, gaps
from kernel_rdr.distributed.shards import Column, Shards
from kernel_rdr.distributed.stage import ShardedStage
from kernel_rdr.errors import InputError
from kernel_rdr.recursion import Passes
from kernel_rdr.results.inference import Inference, least_clusters
from kernel_rdr.results.record import Record, averaged, weight_series
from kernel_rdr.results.shares import Shares
from kernel_rdr.solvers.least_squares import stacked_factor

T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class ShardedRecord(Record):
    """`passes`, and each of those in `crossed`, is a column of `Passes`."""

    shards: Shards
    stages: Sequence[ShardedStage]

    @cached_property
    def _estimates(self) -> Array:
        """(repeats, 3, k)."""
        return self._total(lambda part, *all: np.stack([to_host(one.estimates) for one in all]))

    @cached_property
    def values(self) -> Array:
        return self._estimates.mean(axis=0)

    @cached_property
    def inference(self) -> Inference:
        shares = partial(_shares, self._estimates[:, 1])
        totals = self._total(lambda *part: shares(None, *part).totals)
        centred = partial(shares, totals)
        parts = self.shards.each(lambda *part: _summary(centred(*part)), *self._columns)
        roots, blinds = zip(*parts, strict=True)
        blind = [
            (np.vstack([rows for rows, _ in sample]), np.max([size for _, size in sample], axis=0))
            for sample in zip(*blinds, strict=True)
        ]
        clustered = {s.source: s.clusters is not None for s in self.design.samples}
        clusters = least_clusters(totals, clustered.values())
        return Inference(stacked_factor(roots), clusters, blind, partial(self._influence, centred))

    @cached_property
    def gaps(self) -> dict[tuple[int, int], Gap]:
        design: Any = self.design
        sizes = {name: scan.usable for name, scan in design.scans.items()}
        return gaps(design, self.shards.each(partial(_cells, design.pilot, sizes)))

    def each(self, statistic: Callable[[Design, list[Array]], T]) -> list[T]:
        return self.shards.each(lambda part, *all: statistic(part, _weights(all)), *self._columns)

    def row_weights(self, t: int, combination: Array, augmented: bool) -> Any:
        series = partial(weight_series, t, combination)
        if augmented:
            found = self.shards.lazily(lambda part, *w: series(part, w), *self._augmented_columns)
        else:
            found = self.shards.lazily(
                lambda part, *all: series(part, _weights(all)), *self._columns
            )
        return self._series(found, [self.design.stages[t].rows.source.name], "weight")

    def require_rows(self, purpose: str) -> None:
        raise InputError(
            f"{purpose} needs all rows in one place, and these are in a Dask frame. Fit "
            "result.model to a sample of them, such as frame.sample(frac=0.01).compute()."
        )

    @cached_property
    def _augmented_columns(self) -> list[Column]:
        if self.crossed is not None:
            self.require_rows("With folds, weights(augmented=True)")

        def eta(t: int) -> Column:
            return self.shards.lazily(
                lambda part, passes: to_host(passes.weights[t]), self._columns[0]
            )

        found = [eta(0)]
        for t, stage in enumerate(self.stages, start=1):
            found.append(stage.augmented(found[-1], eta(t)))
        return found

    @property
    def _columns(self) -> Sequence[Any]:
        return self.reported

    def _total(self, work: Callable) -> Any:
        return self.shards.total(work, *self._columns)

    def _influence(self, shares: Callable[..., Shares], gradient: Array) -> Any:
        def own(*part: Any) -> pd.Series:
            return max(shares(*part).by_source(gradient).values(), key=len)

        design: Any = self.design
        return self._series(
            self.shards.lazily(own, *self._columns), list(design.scans), "influence"
        )

    def _series(self, parts: Column, frames: Sequence[str], name: str) -> Any:
        """The parts that come from these frames, as a Dask series."""
        assert isinstance(self.design, PartitionedDesign)
        scan, ours = (
            self.design.scans[frames[0]],
            [n in frames for n, _ in self.design.partitions()],
        )
        meta = pd.Series([], scan.index, dtype=float, name=name)
        divisions = scan.divisions if len(frames) == 1 else None
        return dd.from_delayed(list(compress(parts, ours)), meta, divisions, verify_meta=False)


def _weights(repeats: Sequence[Passes]) -> list[Array]:
    return list(averaged(one.weights for one in repeats))


def _shares(plug_ins: Array, totals: Array | None, part: Design, *repeats: Passes) -> Shares:
    """A part's, centred if the totals of all parts are known."""
    pairs = zip(repeats, plug_ins, strict=True)
    values = averaged(one.influence(one.outcome.new_tensor(centre)) for one, centre in pairs)
    shares = Shares(part.samples, values, _weights(repeats))
    if totals is not None:
        shares.centre(totals)
    return shares


def _summary(shares: Shares) -> tuple[Array, list[tuple[Array, Array]]]:
    return shares.root(), shares.blind


def _cells(pilot: Design, sizes: dict[str, int], part: Design) -> Any:
    """Each part draws in proportion to its share of its frame."""
    share = max(len(sample) / sizes[sample.source.name] for sample in part.samples)
    return cells(part, 1 + int(MOST_ROWS * share), pilot)
