"""One run of the recursion, without the checks and warnings of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.part import DesignPart
from kernel_rdr.fitting.subsets import by_subset
from kernel_rdr.fitting.worker_copy import WorkerCopy
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.context import Context
from kernel_rdr.models.model import Settings
from kernel_rdr.recursion import PreparedStage, Regression, RowResults, Weighting, recurse
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import PerPart


@dataclass(frozen=True, eq=False)
class FitRunner:
    """What stays the same through all runs of one fit.

    `workers` is a cluster that may help with rows that are in memory.
    """

    dataset: DesignRows
    device: torch.device
    seed: int
    workers: Client | None = None

    @cached_property
    def contexts(self) -> list[Context]:
        depth = range(len(self.dataset.design.stages))
        first = Context(self.dataset, 0, self.device, self.seed)
        return [replace(first, position=t) for t in depth]

    @torch.inference_mode(False)
    @torch.no_grad()
    def run(self, settings: Sequence[Settings]) -> FitRecord:
        """Check every stage's settings, then tune and solve each in its turn."""
        if self.dataset.design.stages[0].subsets:
            return by_subset(self.contexts[0], settings[0], self._run_on)
        places = list(map(self._place, settings, self.contexts))
        chosen = [one.checked(place) for one, place in zip(settings, places, strict=True)]

        def prepare(t: int, response: PerPart[Array]) -> PreparedStage:
            chosen[t] = chosen[t].tuned(self.contexts[t], response)
            stage = chosen[t].prepare(places[t])
            return stage if places[t] is self.contexts[t] else self._copy.gathering(stage, t)

        dataset = self.dataset
        regressions, weightings = recurse(prepare, len(chosen), dataset.outcome, dataset.population)
        stages = zip(chosen, self.contexts, regressions, weightings, strict=True)
        fits = [one.summary(context, back, forth) for one, context, back, forth in stages]
        passes = collected(dataset, regressions, weightings)
        return FitRecord(dataset, fits, passes, self.device, self.seed)

    def _run_on(self, dataset: DesignRows, settings: Settings) -> FitRecord:
        return FitRunner(dataset, self.device, self.seed).run([settings])

    def _place(self, settings: Settings, context: Context) -> Context:
        """Where a stage is solved: with the rows, or on a copy that is dealt to the workers."""
        if self.workers is None or not settings.gains_from_workers(context):
            return context
        return replace(context, dataset=self._copy.dataset)

    @cached_property
    def _copy(self) -> WorkerCopy:
        return WorkerCopy(self.dataset.design, self.workers)


def collected(
    dataset: DesignRows, regressions: Sequence[Regression], weightings: Sequence[Weighting]
) -> PerPart[RowResults]:
    """Gather the per-row results of all stages into one `RowResults` on each part."""
    rows = dataset.rows
    return rows.keep(
        _passes,
        rows.zip([one.generated for one in regressions]),
        rows.zip([one.residuals for one in regressions]),
        rows.zip([one.held_out for one in regressions]),
        rows.zip([dataset.population, *(one.weights for one in weightings)]),
    )


def _passes(part: DesignPart, *values: Any) -> RowResults:
    return RowResults(part.outcomes, [stage.offset for stage in part.stages], *values)
