"""Copies an in-memory design to a Dask cluster, for the stages that run faster there."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, changed
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.recursion import PreparedStage, Regression, Weighting
from kernel_rdr.rows.graphs import Client, literal, persisted
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.rows.sharded import Sharded, pieces
from kernel_rdr.tables.sample import SampleOrigin

_PART_ROWS = 500_000


class WorkerCopy:
    """A copy of the rows on the workers, with methods to send and fetch values for those rows.

    `sample` is a position among the design's samples: 0 for the population, and t + 1 for stage t.
    """

    def __init__(self, design: Design, client: Client) -> None:
        most = max(map(len, design.samples))
        count = max(2 * sum(client.nthreads().values()), -(-most // _PART_ROWS))
        homes = [sample.units % count for sample in design.samples]
        # Drop the row labels, or every part would carry a copy of all of them.
        bare = {s.source: SampleOrigin(s.source.name, pd.RangeIndex(0)) for s in design.samples}
        unlabelled = design.with_samples(lambda sample: changed(sample, source=bare[sample.source]))
        parts = [unlabelled.subset([own == home for own in homes]) for home in range(count)]
        self._numbers = [[np.flatnonzero(own == home) for home in range(count)] for own in homes]
        sent = persisted(client, [*map(literal, parts)])
        self.rows: Sharded[DesignPart] = Sharded(pieces(sent), client)
        self.dataset = DesignRows(design, self.rows)

    def gathering(self, stage: PreparedStage, position: int) -> PreparedStage:
        """Wrap a stage that runs on the workers so that it takes and returns whole arrays."""
        return _Gathering(stage, position, self)

    def scattered(self, values: PerPart[Array], sample: int) -> PerPart[Array]:
        return self.rows.sent([in_memory(values)[rows] for rows in self._numbers[sample]])

    def gathered(self, values: PerPart[Array], sample: int) -> Array:
        stacked = np.concatenate(self.rows.each(lambda part, own: own, values))
        found = np.empty_like(stacked)
        found[np.concatenate(self._numbers[sample])] = stacked
        return found


@dataclass(frozen=True, eq=False)
class _Gathering(PreparedStage):
    """A stage that runs on the workers, and takes and returns whole arrays in this process."""

    stage: PreparedStage
    t: int
    copy: WorkerCopy

    def regress(self, response: PerPart[Array]) -> Regression:
        found = self.stage.regress(self.copy.scattered(response, self.t + 1))
        return found._replace(
            generated=self.copy.gathered(found.generated, self.t),
            residuals=self.copy.gathered(found.residuals, self.t + 1),
            held_out=self.copy.gathered(found.held_out, self.t + 1),
        )

    def balance(self, weights: PerPart[Array]) -> Weighting:
        found = self.stage.balance(self.copy.scattered(weights, self.t))
        return found._replace(weights=self.copy.gathered(found.weights, self.t + 1))
