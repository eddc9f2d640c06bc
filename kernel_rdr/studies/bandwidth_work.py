"""What a study does at one bandwidth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.computing import computing
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.kernels.modules import copied
from kernel_rdr.memory import free_memory
from kernel_rdr.models.kernel.stage_settings import KernelSettings
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.exact.spectral import Eigendecomposition
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem
from kernel_rdr.studies.grid import Grid
from kernel_rdr.studies.sweep import Sweep, SweptStage, batches, repeated

UNSETTLED = "not settled"
_TOLERANCE = 0.2  # In standard errors.
_NEGLIGIBLE = 0.1  # Degrees of freedom.
Row = dict[str, Any]


class BandwidthWork:
    """Each public method is one task, which may run on another machine.

    A cell has a row for each of the `names`, which `describe` fills in from a `Sweep`.
    """

    def __init__(
        self,
        runner: FitRunner,
        grid: Grid,
        names: Sequence[str],
        describe: Callable[[Sweep, Sequence[str]], list[Row]],
    ) -> None:
        self.dataset, self.grid, self.names, self.describe = runner.dataset, grid, names, describe
        self.device, self.contexts = runner.device, runner.contexts
        self._checked: dict[int, KernelSettings] = {}
        self._repeated: dict[int, DesignRows] = {}
        self._kept: dict[tuple[int, float], SweptStage] = {}

    def _stage(self, t: int, bandwidth: float, doublings: int = 0) -> SweptStage:
        """Decompose stage t. If there are several stages and memory allows, cache it for reuse."""
        solver, depth = self.grid.solver(t, doublings), len(self.contexts)
        first = solver == self.grid.solver(t, 0)
        if first and (t, bandwidth) in self._kept:
            return self._kept[t, bandwidth]
        if t not in self._checked:
            given = self.grid.stage_settings(t, bandwidth, 1, 1)
            self._checked[t] = given.checked(self.contexts[t])
        kernel, alone = self._checked[t].kernel, depth == 1 and isinstance(solver, Cholesky)
        kernel = self.grid.set_(kernel if alone else copied(kernel), t, bandwidth)
        solver = Eigendecomposition() if isinstance(solver, Cholesky) else solver
        settings = replace(self._checked[t], kernel=kernel, solver=solver)
        stage = SweptStage(settings, self.contexts[t])
        if first and depth > 1 and 32 * (depth + 2) * stage.rank**2 < free_memory(self.device):
            self._kept[t, bandwidth] = stage
        return stage

    @computing
    def cells(self, bandwidth: float) -> list[Row]:
        """A row for each pair of penalties and each estimand.

        Low-rank cells are compared with the same at half the rank. Those that have not settled are
        fitted again at twice the rank, for as long as the grid allows.
        """
        found: dict[int, list[Row]] = {}
        left: Array = np.arange(len(self.grid.cells[0]))
        coarse: list[SweptStage] = []
        for doublings in range(self.grid.doublings + 1):
            try:
                stages = self._stages(bandwidth, doublings)
                if not coarse and self._in_doubt(stages, left).any():
                    coarse = self._stages(bandwidth, doublings - 1)
            except Exception as error:  # The caller's kernel may raise anything.
                found = {cell: self._failed(cell, error) for cell in left} | found
                break
            for part in batches(len(left), self.dataset, self.device):
                for cell, rows in self._swept(stages, coarse, left[part]):
                    found[cell] = [row | {"doublings": doublings} for row in rows]
            left = np.array([cell for cell in left if found[cell][0]["status"] == UNSETTLED])
            coarse = stages
            if not len(left):
                break
        return [row | {"bandwidth": bandwidth} for cell in sorted(found) for row in found[cell]]

    @computing
    def generated(
        self, t: int, penalty: Array, response: PerPart[Array], bandwidth: float
    ) -> PerPart[Array]:
        """The response that stage t, at one penalty, hands to the stage before."""
        stage = self._stage(t, bandwidth).at(self.dataset, penalty, penalty)
        return stage.regress(response).generated

    @computing
    def errors(self, t: int, response: PerPart[Array], cell: tuple[float, Array]) -> Array:
        """Stage t's held-out error at a bandwidth and some penalties."""
        bandwidth, penalties = cell
        return (
            self._stage(t, bandwidth).errors(penalties, response) if len(penalties) else penalties
        )

    def _stages(self, bandwidth: float, doublings: int) -> list[SweptStage]:
        return [self._stage(t, bandwidth, doublings) for t in range(len(self.contexts))]

    def _in_doubt(self, stages: list[SweptStage], cells: Array) -> Array:
        """Mark the cells in which what the landmarks miss could add any degrees of freedom."""
        least = np.minimum(*self.grid.cells)[cells]
        low_rank = ((s, s.path) for s in stages if isinstance(s.path, LowRankSystem))
        missed = (stage.missed * path.gram.trace / stage.rows for stage, path in low_rank)
        return max(missed, default=0.0) > _NEGLIGIBLE * least

    def _sweep(self, stages: list[SweptStage], cells: Array) -> Sweep:
        if len(cells) not in self._repeated:
            self._repeated[len(cells)] = repeated(self.dataset, len(cells))
        return Sweep(self._repeated[len(cells)], stages, *(own[cells] for own in self.grid.cells))

    def _swept(
        self, stages: list[SweptStage], coarse: list[SweptStage], cells: Array
    ) -> Iterator[tuple[int, list[Row]]]:
        try:
            sweep, unsettled = self._sweep(stages, cells), self._in_doubt(stages, cells)
            rows = self.describe(sweep, self.names)
            if unsettled.any():
                unsettled &= sweep.change_from(self._sweep(coarse, cells)) > _TOLERANCE
        except Exception as error:
            if len(cells) == 1:
                yield cells[0], self._failed(cells[0], error)
            for j in range(len(cells)) if len(cells) > 1 else ():  # Find the cells at fault.
                yield from self._swept(stages, coarse, cells[[j]])
            return
        spans = blocks(len(rows), len(self.names))
        for cell, doubted, own in zip(cells, unsettled, spans, strict=True):
            yield cell, [row | {"status": UNSETTLED if doubted else "ok"} for row in rows[own]]

    def _failed(self, cell: int, error: Exception) -> list[Row]:
        """A full GPU is no fault of a cell. `computing` tries again with smaller blocks."""
        if isinstance(error, torch.cuda.OutOfMemoryError):
            raise error
        penalty, riesz = (own[cell] for own in self.grid.cells)
        row = {"penalty": penalty, "riesz_penalty": riesz, "status": failure(error), "doublings": 0}
        return [{"estimand": name} | row for name in self.names]


def failure(error: Exception) -> str:
    """The `status` of a fit that raised this error."""
    return "failed: " + (str(error).partition("\n")[0] or type(error).__name__)
