"""How the estimates depend on the bandwidth and the penalties."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.devices import free_memory, resolve_device, to_device
from kernel_rdr.errors import EstimationWarning, InputError
from kernel_rdr.fitting import check_call
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.model import Context
from kernel_rdr.progress import progress_bar
from kernel_rdr.solvers.cholesky import Cholesky
from kernel_rdr.solvers.paths import Eigendecomposition
from kernel_rdr.studies import grid as grids
from kernel_rdr.studies.bandwidth_result import BandwidthStudy, least
from kernel_rdr.studies.grid import Grid
from kernel_rdr.studies.sweep import SweptStage, batches, sweep

COLUMNS = [
    *("estimand", "bandwidth", "penalty", "riesz_penalty"),
    *("plug_in", "balancing", "estimate", "std_error"),
    *("loo_error", "degrees_of_freedom", "imbalance", "effective_sample_size", "rho_product"),
    "status",
]


def bandwidth_study(
    design: Design,
    bandwidths: Any = None,
    penalties: Any = None,
    *,
    riesz_penalties: Any = None,
    kernel: Any = None,
    trend: Any = "treatments",
    standardize: Any = True,
    solver: Any = "auto",
    device: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> BandwidthStudy:
    """Fit a design at every bandwidth and penalty, with one decomposition a stage and bandwidth.

    Parameters
    ----------
    design : Design
    bandwidths : numbers, optional
        Lengthscales, on standardised inputs. The default is six, from a quarter of the last
        stage's median distance to eight times it.
    penalties : numbers, optional
        The default is thirteen, from 1e-8 to 1.
    riesz_penalties : numbers, optional
        Crossed with `penalties`. By default each cell's Riesz penalty equals its penalty.
    kernel : GPyTorch kernel, optional
        Every lengthscale in a copy of it is set to the bandwidth. The default is an RBF.
    solver : "auto", Cholesky or Nystrom
        "auto" is exact for a stage of up to 5,000 rows, and of rank 1,000 beyond.
    trend, standardize, device, seed, progress
        As in `KernelRidge` and `fit`.
    """
    check_call(design, seed)
    device, depth = resolve_device(device), len(design.stages)
    given = KernelRidge(kernel, trend=trend, standardize=standardize, solver=solver)
    stages = [
        replace(
            one,
            kernel=grids.checked_kernel(one.kernel),
            solver=grids.study_solver(one.solver, len(stage.inputs), depth, device),
        )
        for one, stage in zip(given.split(depth), design.stages, strict=True)
    ]
    if bandwidths is None:
        bandwidths = grids.default_bandwidths(design.stages[-1], bool(stages[-1].standardize), seed)
    grid = Grid(
        grids.axis("bandwidths", bandwidths, positive=True),
        grids.axis("penalties", grids.DEFAULT_PENALTIES if penalties is None else penalties),
        None if riesz_penalties is None else grids.axis("riesz_penalties", riesz_penalties),
        stages,
    )
    with (
        progress_bar(len(grid.bandwidths) * (2 * depth - 1), progress, "Studying") as bar,
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        work = _Work(design, grid, device, int(seed), bar.update)
        frame = work.cells()
        study = BandwidthStudy(design, grid, given, frame, work.search(frame))
    for message in study.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return study


class _Work:
    def __init__(
        self,
        design: Design,
        grid: Grid,
        device: torch.device,
        seed: int,
        advance: Callable[[int], object],
    ) -> None:
        self.design, self.grid, self.device, self.advance = design, grid, device, advance
        depth = range(len(design.stages))
        self.contexts = [Context(design, t, device, seed, lambda: advance(0)) for t in depth]
        self._kept: dict[tuple[int, float], SweptStage] = {}

    def stage(self, t: int, bandwidth: float) -> SweptStage:
        """Kept for the search that follows the cells, if there is one and memory allows."""
        if (t, bandwidth) in self._kept:
            return self._kept[t, bandwidth]
        model = self.grid.stage_model(t, bandwidth, penalty=1.0)
        if isinstance(model.solver, Cholesky):
            model = replace(model, solver=Eigendecomposition())
        stage, depth = SweptStage(model, self.contexts[t]), len(self.contexts)
        if depth > 1 and 32 * (depth + 2) * stage.path.vectors.numel() < free_memory(self.device):
            self._kept[t, bandwidth] = stage
        return stage

    def cells(self) -> pd.DataFrame:
        rows = [
            {**row, "bandwidth": bandwidth}
            for bandwidth in self.grid.bandwidths
            for row in self._one_bandwidth(bandwidth)
        ]
        frame = pd.DataFrame(rows, columns=COLUMNS)
        if not (frame["status"] == "ok").any():
            raise InputError(f"Every cell of the study {frame['status'][0]}")
        return frame

    def _one_bandwidth(self, bandwidth: float) -> Iterator[dict[str, Any]]:
        penalties, riesz = self.grid.cells
        stages = []
        try:
            for t in range(len(self.contexts)):
                stages.append(self.stage(t, bandwidth))
                self.advance(1)
        except Exception as error:  # The caller's kernel may raise anything.
            yield from self._failed(penalties, riesz, error)
            return
        values = len(self.design.chains) * max(map(len, self.design.samples))
        for part in batches(len(penalties), values, len(stages), self.device):
            yield from self._swept(stages, penalties[part], riesz[part])

    def _swept(
        self, stages: list[SweptStage], penalties: Array, riesz: Array
    ) -> Iterator[dict[str, Any]]:
        try:
            rows = sweep(self.design, stages, penalties, riesz, self.contexts[0])
        except Exception as error:
            if len(penalties) == 1:
                yield from self._failed(penalties, riesz, error)
            else:  # Find the cells at fault, and keep the others.
                for j in range(len(penalties)):
                    yield from self._swept(stages, penalties[[j]], riesz[[j]])
        else:
            yield from ({**row, "status": "ok"} for row in rows)

    def _failed(self, penalties: Array, riesz: Array, error: Exception) -> Iterator[dict[str, Any]]:
        status = f"failed: {str(error).partition(chr(10))[0] or type(error).__name__}"
        for penalty, delta in zip(penalties, riesz, strict=True):
            for name in self.design.estimands:
                yield {
                    "estimand": name,
                    "penalty": penalty,
                    "riesz_penalty": delta,
                    "status": status,
                }

    def search(self, frame: pd.DataFrame) -> Array:
        """Held-out errors, (T, bandwidths, penalties), with every later stage at its best.

        A cell's own earlier errors could not be compared: smoothing the last stage too much
        makes an easy response for the one before.
        """
        grid, depth = self.grid, len(self.contexts)
        last = frame.groupby(["bandwidth", "penalty"])["loo_error"].min().to_numpy()
        errors = np.full((depth, len(grid.bandwidths), len(grid.penalties)), np.nan)
        errors[-1] = last.reshape(errors.shape[1:])
        outcome = to_device(self.design.outcome, self.device)
        response = outcome[:, None].expand(-1, len(self.design.chains))
        for t in reversed(range(depth - 1)):
            if np.isnan(errors[t + 1]).all():
                break
            row, column = least(errors[t + 1])
            penalty = grid.penalties[[column]]
            later = self.stage(t + 1, grid.bandwidths[row]).at(penalty, penalty)
            response = later.regress(response).generated
            for row, usable in enumerate(np.isfinite(errors[-1])):
                if usable.any():
                    stage = self.stage(t, grid.bandwidths[row])
                    errors[t, row, usable] = stage.errors(grid.penalties[usable], response)
                self.advance(1)
        return errors
