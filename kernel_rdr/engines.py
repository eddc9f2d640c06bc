"""Where the work of a call is done. `Engine` does it in this process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from kernel_rdr.crossfitting.procedure import cross_fitted
from kernel_rdr.designs.design import Design
from kernel_rdr.graphs import spread
from kernel_rdr.models.model import Model
from kernel_rdr.results.record import Record
from kernel_rdr.running import run

Advance = Callable[[int], object]


@dataclass(frozen=True, eq=False)
class Engine:
    design: Design
    device: torch.device
    seed: int
    client: Any = None

    def run(self, model: Model, advance: Advance) -> Record:
        """One run of the recursion. `advance` is given 3 T steps."""
        return run(self.design, model, self.device, self.seed, advance)

    def cross_fitted(
        self, record: Record, model: Model, folds: int, repeats: int, advance: Advance
    ) -> Record:
        """`advance` is given a step for each fold of each repeat."""

        def counted(work: Callable, items: Sequence) -> Iterator:
            for done in spread(self.client, work, items):
                advance(1)
                yield done

        return cross_fitted(record, model, folds, repeats, counted)
