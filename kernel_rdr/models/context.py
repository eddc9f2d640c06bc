"""What a model is told about one stage of one fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from kernel_rdr import progress
from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.stage import Stage
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.rows.parts import Rows
from kernel_rdr.solvers.choice import Workload
from kernel_rdr.tables.draws import SampleSize


@dataclass(frozen=True, eq=False)
class StageContext:
    """What a model is told about one stage of one fit: its rows, the device and the seed.

    Read names and columns from `stage`, and reach the rows only through `rows`.
    """

    dataset: DesignRows
    position: int
    device: torch.device
    seed: int

    @property
    def stage(self) -> Stage:
        return self.dataset.design.stages[self.position]

    @property
    def rows(self) -> Rows[Stage]:
        return self.dataset.stage_rows(self.position)

    @property
    def size(self) -> SampleSize:
        return self.dataset.sizes[self.position + 1]

    @cached_property
    def standard(self) -> Scaling:
        """The scaling that standardises the stage's inputs."""
        return self.standardizing(np.asarray)

    def standardizing(self, expand: Callable[[Array], Array]) -> Scaling:
        """Return the scaling that standardises `expand(inputs)` in the stage's rows."""
        size = self.size
        parts = self.rows.map(lambda part: (expand(part.inputs), size.shares(part.rows)[:, None]))
        # `stage` may have rows that a training set lacks, so the first row comes from the parts.
        first = np.vstack(self.rows.each(lambda part: part.inputs[:1]))[:1]
        return Scaling.standardizing(parts, expand(first)[0], self.device)

    @property
    def workload(self) -> Workload:
        """The sizes that the choice of a solver depends on."""
        design, sizes = self.dataset.design, (self.size.rows, len(self.stage.inputs))
        stages = self.position + 1, len(design.stages)
        return Workload(*sizes, design.plan is None, *stages, self.device)

    def start(self, task: str, work: float) -> None:
        """Show a task of this stage on the progress bar."""
        progress.start(f"stage {self.position}: {task}", work)

    def generator(self) -> np.random.Generator:
        """Return this stage's random numbers. They are drawn on the host, alike for any device."""
        return np.random.default_rng([self.seed, self.position])

    @property
    def draw_seed(self) -> int:
        return int(self.generator().integers(2**31))
