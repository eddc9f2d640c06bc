"""How the estimates depend on the bandwidth and the penalties."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.devices import resolve_device
from kernel_rdr.doubts import warn
from kernel_rdr.errors import InputError
from kernel_rdr.fitting.fit import check_call
from kernel_rdr.kernels.modules import Module
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.model import PerStage
from kernel_rdr.progress import progress_bar
from kernel_rdr.rows.graphs import Client, spread
from kernel_rdr.solvers.problem import Solver
from kernel_rdr.studies import grid as grids
from kernel_rdr.studies.bandwidth_result import BandwidthStudy, least
from kernel_rdr.studies.bandwidth_work import BandwidthWork
from kernel_rdr.studies.grid import Grid
from kernel_rdr.studies.sweep import Sweep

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
    kernel: PerStage[Module | None] = None,
    trend: PerStage[str | None] = "treatments",
    standardize: PerStage[bool] = True,
    solver: PerStage[str | Solver] = "auto",
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
) -> BandwidthStudy:
    """Fit a design at every bandwidth and penalty, decomposing each stage once per bandwidth.

    The parameters that are not listed here are those of `KernelRidge` and `fit`.

    Parameters
    ----------
    design : Design
        A design built from a frame in memory or from arrays, not from a Dask frame.
    bandwidths : numbers, optional
        Lengthscales, on standardised inputs. The default is six, from a quarter of the last
        stage's median distance to eight times it.
    penalties : numbers, optional
        The default is thirteen, from 1e-8 to 1.
    riesz_penalties : numbers, optional
        Each is tried with each of `penalties`. A cell is one combination of a bandwidth and the two
        penalties. By default each cell's Riesz penalty equals its penalty.
    kernel : GPyTorch kernel, optional
        Every lengthscale in a copy of it is set to the bandwidth. The default is an RBF.
    solver : "auto", Cholesky or Nystrom
        "auto" is exact for a stage of up to 5,000 rows if memory allows, and otherwise has
        rank 1,000.
    client : dask.distributed.Client, optional
        Each bandwidth runs as one Dask task on the client's workers.
    """
    check_call(design, seed, client)
    given = KernelRidge(kernel, trend=trend, standardize=standardize, solver=solver)
    runner = grids.study_runner(design, resolve_device(device), int(seed))
    grid = Grid.of(runner, given, bandwidths, penalties, riesz_penalties)
    design, depth = runner.dataset.design, len(design.stages)
    names = [name for name in design.estimands if name not in design.variants]
    with progress_bar(len(grid.bandwidths) * depth + depth - 1, progress, "Studying") as bar:
        work = BandwidthWork(runner, grid, names, partial(Sweep.diagnosed, level=0.95))

        def across(task: Callable, bandwidths: Sequence) -> Iterator:
            for done in spread(client, task, bandwidths):
                bar.update()
                yield done

        rows = [row for cells in across(work.cells, list(grid.bandwidths)) for row in cells]
        frame = pd.DataFrame(rows, columns=COLUMNS)
        if not (frame["status"] == "ok").any():
            raise InputError(f"Every cell of the study {frame['status'][0]}")
        study = BandwidthStudy(design, grid, given, frame, _search(work, frame, across))
    warn(study.doubts)
    return study


def _search(work: BandwidthWork, frame: pd.DataFrame, across: Callable) -> Array:
    """Held-out errors, (T, bandwidths, penalties), with every later stage at its best.

    The errors of earlier stages cannot be compared across cells as they stand, because smoothing
    the last stage too much gives the stage before it a response that is easy to predict.
    """
    grid, design = work.grid, work.design
    last = frame.groupby(["bandwidth", "penalty"])["loo_error"].min().to_numpy()
    errors = np.full((len(design.stages), len(grid.bandwidths), len(grid.penalties)), np.nan)
    errors[-1] = last.reshape(errors.shape[1:])
    usable = np.isfinite(errors[-1])
    cells = [(one, grid.penalties[own]) for one, own in zip(grid.bandwidths, usable, strict=True)]
    response = design.outcomes
    for t in reversed(range(len(design.stages) - 1)):
        if np.isnan(errors[t + 1]).all():
            break
        row, column = least(errors[t + 1])
        later = partial(work.generated, t + 1, grid.penalties[[column]], response)
        [response] = across(later, [grid.bandwidths[row]])
        errors[t][usable] = np.concatenate(list(across(partial(work.errors, t, response), cells)))
    return errors
