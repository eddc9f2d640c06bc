"""One run of the recursion, without the checks and warnings of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from kernel_rdr.arrays import Array
from kernel_rdr.computing import computing
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.fitting.subsets import by_subset
from kernel_rdr.fitting.worker_copy import WorkerCopy
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.model import Settings, TuningReport
from kernel_rdr.recursion import PreparedStage, Regression, RowResults, Weighting, recurse
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import PerPart


@dataclass(frozen=True, eq=False)
class FitRunner:
    """Runs the recursion, as often as a fit needs, on the same rows, device and seed.

    `workers` is a cluster that may help with rows that are in memory.
    """

    dataset: DesignRows
    device: torch.device
    seed: int
    workers: Client | None = None

    @cached_property
    def contexts(self) -> list[StageContext]:
        stages = range(len(self.dataset.design.stages))
        return [StageContext(self.dataset, t, self.device, self.seed) for t in stages]

    @computing
    def run(
        self, settings: Sequence[Settings], tunings: Sequence[TuningReport] | None = None
    ) -> FitRecord:
        """Check every stage's settings, and then tune and solve each stage in its turn.

        If the `tunings` of an earlier run are given, nothing is tuned again.
        """
        if self.dataset.design.stages[0].subsets:
            return by_subset(self.contexts[0], settings[0], tunings, FitRunner)
        places = list(map(self._place, settings, self.contexts))
        chosen = [one.checked(place) for one, place in zip(settings, places, strict=True)]
        reports = dict(enumerate(tunings or ()))

        def prepare(t: int, response: PerPart[Array]) -> PreparedStage:
            if t not in reports:
                handover = reports.get(t + 1, TuningReport()).handover
                chosen[t], reports[t] = chosen[t].tune(self.contexts[t], response, handover)
            stage = chosen[t].prepare(places[t])
            return stage if places[t] is self.contexts[t] else self._copy.gathering(stage, t)

        dataset = self.dataset
        regressions, weightings = recurse(prepare, len(chosen), dataset.outcome, dataset.population)
        done = zip(chosen, self.contexts, regressions, weightings, strict=True)
        fits = [replace(s.stage_fit(c, r, w), tuning=reports[c.position]) for s, c, r, w in done]
        passes = collected(dataset, regressions, weightings)
        return FitRecord(dataset, fits, passes, self.device, self.seed)

    def _place(self, settings: Settings, context: StageContext) -> StageContext:
        """Choose where a stage is solved: with the rows, or on a copy that the workers hold."""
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
        lambda part, *own: RowResults(part.outcomes, [s.offset for s in part.stages], *own),
        rows.zip([one.generated for one in regressions]),
        rows.zip([one.residuals for one in regressions]),
        rows.zip([one.held_out for one in regressions]),
        rows.zip([dataset.population, *(one.weights for one in weightings)]),
    )
