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
from kernel_rdr.inference.uncertainty import critical_value
from kernel_rdr.kernels.modules import Module
from kernel_rdr.models.kernel.default.learning import LEAST_RIDGE_SHARE
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.kernel.stage_settings import RIESZ_SHARE
from kernel_rdr.models.model import PerStage
from kernel_rdr.progress import progress_bar
from kernel_rdr.rows.graphs import Client, spread
from kernel_rdr.solvers.problem import Solver
from kernel_rdr.studies.bandwidth_result import BandwidthStudy
from kernel_rdr.studies.bandwidth_work import BandwidthWork
from kernel_rdr.studies.grid import Grid, study_runner
from kernel_rdr.studies.sweep import Sweep

COLUMNS = [
    *("estimand", "bandwidth", "penalty", "riesz_penalty"),
    *("plug_in", "balancing", "estimate", "std_error"),
    *("loo_error", "degrees_of_freedom", "imbalance", "effective_sample_size", "rho_product"),
    *("status", "lower", "upper", "rank", "kernel_missed"),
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
    relative: bool = False,
    level: float = 0.95,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
) -> BandwidthStudy:
    """Fit a design at every bandwidth and penalty, decomposing each stage once per bandwidth.

    The parameters that are not listed here are those of `KernelRidge` and `fit`.

    Parameters
    ----------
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
        "auto" is exact for a stage of up to 5,000 rows if memory allows, and otherwise starts at
        rank 1,000. A cell that has not settled is fitted again at twice the rank, up to the limit
        of `Nystrom`. If it still has not, or if you fix the rank, its `status` says so.
    relative : bool
        A bandwidth then multiplies the kernel's own lengthscales, so their ratios are kept. The
        default bandwidths are from a quarter to eight.
    level : float
        That of the intervals.
    client : dask.distributed.Client, optional
        Each bandwidth runs as one Dask task. With a Dask frame, the workers share its rows instead.
    """
    check_call(design, seed, client)
    given = KernelRidge(kernel, trend=trend, standardize=standardize, solver=solver)
    critical_value(np.inf, level)
    runner = study_runner(design, resolve_device(device), int(seed), client)
    grid = Grid.of(runner, given, bandwidths, penalties, riesz_penalties, relative)
    design, depth = runner.dataset.design, len(design.stages)
    linear = design.estimands.keys() - design.variants.keys()
    names = [one.name for one in design.question.estimands if one.shown or one.name in linear]
    with progress_bar(len(grid.bandwidths) * depth + depth - 1, progress, "Studying") as bar:
        work = BandwidthWork(runner, grid, names, partial(Sweep.diagnosed, level=level))

        def across(task: Callable, bandwidths: Sequence) -> Iterator:
            for done in spread(client if design.plan is None else None, task, bandwidths):
                bar.update()
                yield done

        rows = [row for cells in across(work.cells, list(grid.bandwidths)) for row in cells]
        frame = pd.DataFrame(rows, columns=[*COLUMNS, "doublings"])
        if frame["status"].str.startswith("failed").all():
            raise InputError(f"Every cell of the study {frame['status'][0]}")
        errors, chosen = _search(work, frame, across)
        study = BandwidthStudy(runner.dataset, grid, given, frame, level, errors, chosen)
    warn(study.doubts)
    return study


def _search(
    work: BandwidthWork, frame: pd.DataFrame, across: Callable
) -> tuple[Array, list[tuple[int, int]]]:
    """Held-out errors, (T, bandwidths, penalties), and the place of each stage's best cell.

    Each stage is judged with every later one at its best. The errors of earlier stages cannot be
    compared across cells as they stand, because smoothing the last stage too much gives the stage
    before it a response that is easy to predict. Such a response may have no noise at all, so its
    ridge has the floor that the default model gives it, or the weights would be wild.
    """
    grid, sizes, response = work.grid, work.dataset.sizes[1:], work.dataset.outcome
    last = frame.groupby(["bandwidth", "penalty"])["loo_error"].min().to_numpy()
    errors = np.full((len(sizes), len(grid.bandwidths), len(grid.penalties)), np.nan)
    errors[-1] = last.reshape(errors.shape[1:])
    usable, chosen = np.isfinite(errors[-1]), list[tuple[int, int]]()
    cells = [(one, grid.penalties[own]) for one, own in zip(grid.bandwidths, usable, strict=True)]
    for t in reversed(range(len(sizes))):
        floor = 0.0
        if chosen:
            later = partial(work.generated, t + 1, grid.penalties[[chosen[0][1]]], response)
            [response] = across(later, [grid.bandwidths[chosen[0][0]]])
            found = across(partial(work.errors, t, response), cells)
            errors[t][usable] = np.concatenate(list(found))
            last_ridge = grid.penalties[chosen[-1][1]] * sizes[-1].rows
            floor = RIESZ_SHARE * LEAST_RIDGE_SHARE * last_ridge / sizes[t].rows
        allowed = np.where(grid.penalties > (1 - 1e-9) * floor - 1e-300, errors[t], np.nan)
        if np.isnan(allowed).all():
            return errors, []
        row, column = np.unravel_index(np.nanargmin(allowed), allowed.shape)
        chosen.insert(0, (int(row), int(column)))
    return errors, chosen
