"""What a study does at one bandwidth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch

from kernel_rdr.arrays import Array
from kernel_rdr.computing import computing
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.kernels.modules import copied
from kernel_rdr.memory import free_memory
from kernel_rdr.models.kernel.settings import KernelSettings
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.exact.spectral import Eigendecomposition
from kernel_rdr.studies.grid import Grid, set_bandwidth_
from kernel_rdr.studies.sweep import Sweep, SweptStage, batches, repeated


class BandwidthWork:
    """Each public method is one task, which may run on another machine.

    A cell has a row for each of the `names`, which `describe` fills in from a `Sweep`.
    """

    def __init__(
        self,
        runner: FitRunner,
        grid: Grid,
        names: Sequence[str],
        describe: Callable[[Sweep, Sequence[str]], list[dict[str, object]]],
    ) -> None:
        self.design, self.grid, self.names, self.describe = (
            runner.dataset.design,
            grid,
            names,
            describe,
        )
        self._checked: dict[int, KernelSettings] = {}
        self._repeated: dict[int, DesignRows] = {}
        self.device, self.contexts = runner.device, runner.contexts
        self._kept: dict[tuple[int, float], SweptStage] = {}

    def _stage(self, t: int, bandwidth: float) -> SweptStage:
        """Decompose stage t. If there are several stages and memory allows, cache it for reuse."""
        if (t, bandwidth) in self._kept:
            return self._kept[t, bandwidth]
        if t not in self._checked:
            self._checked[t] = self.grid.stages[t].checked(self.contexts[t])
        kernel, depth = self._checked[t].kernel, len(self.contexts)
        kernel = set_bandwidth_(copied(kernel) if depth > 1 else kernel, bandwidth)
        settings = replace(self._checked[t], kernel=kernel, penalty=1.0, riesz_penalty=1.0)
        if isinstance(settings.solver, Cholesky):
            settings = replace(settings, solver=Eigendecomposition())
        stage = SweptStage(settings, self.contexts[t])
        if depth > 1 and 32 * (depth + 2) * len(stage.path.values) ** 2 < free_memory(self.device):
            self._kept[t, bandwidth] = stage
        return stage

    @computing
    def cells(self, bandwidth: float) -> list[dict[str, object]]:
        """A row for each pair of penalties and each estimand."""
        return [{**row, "bandwidth": bandwidth} for row in self._one_bandwidth(bandwidth)]

    @computing
    def generated(self, t: int, penalty: Array, response: Array, bandwidth: float) -> Array:
        """The response that stage t, at one penalty, hands to the stage before."""
        stage = self._stage(t, bandwidth).at(self.contexts[t].dataset, penalty, penalty)
        return in_memory(stage.regress(response).generated)

    @computing
    def errors(self, t: int, response: Array, cell: tuple[float, Array]) -> Array:
        """Stage t's held-out error at a bandwidth and some penalties."""
        bandwidth, penalties = cell
        return (
            self._stage(t, bandwidth).errors(penalties, response) if len(penalties) else penalties
        )

    def _one_bandwidth(self, bandwidth: float) -> Iterator[dict[str, object]]:
        penalties, riesz = self.grid.cells
        try:
            stages = [self._stage(t, bandwidth) for t in range(len(self.contexts))]
        except Exception as error:  # The caller's kernel may raise anything.
            _unless_out_of_memory(error)
            yield from self._failed(penalties, riesz, error)
            return
        values = len(self.design.chains) * max(map(len, self.design.samples))
        for part in batches(len(penalties), values, len(stages), self.device):
            yield from self._swept(stages, penalties[part], riesz[part])

    def _swept(
        self, stages: list[SweptStage], penalties: Array, riesz: Array
    ) -> Iterator[dict[str, object]]:
        try:
            if (cells := len(penalties)) not in self._repeated:
                self._repeated[cells] = repeated(self.design, cells)
            sweep = Sweep(self.design, self._repeated[cells], stages, penalties, riesz)
            rows = self.describe(sweep, self.names)
        except Exception as error:
            _unless_out_of_memory(error)
            if len(penalties) == 1:
                yield from self._failed(penalties, riesz, error)
            else:  # Find the cells at fault, and keep the others.
                for j in range(len(penalties)):
                    yield from self._swept(stages, penalties[[j]], riesz[[j]])
        else:
            yield from ({**row, "status": "ok"} for row in rows)

    def _failed(
        self, penalties: Array, riesz: Array, error: Exception
    ) -> Iterator[dict[str, object]]:
        status = failure(error)
        for penalty, delta in zip(penalties, riesz, strict=True):
            for name in self.names:
                cell = {"penalty": penalty, "riesz_penalty": delta}
                yield {"estimand": name, **cell, "status": status}


def failure(error: Exception) -> str:
    """The `status` of a fit that raised this error."""
    return "failed: " + (str(error).partition("\n")[0] or type(error).__name__)


def _unless_out_of_memory(error: Exception) -> None:
    """A full GPU is no fault of a cell. `computing` tries again with smaller blocks."""
    if isinstance(error, torch.cuda.OutOfMemoryError):
        raise error
