"""`fit`: prepare the stages, run the recursion, build the result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import torch

from kernel_rdr.arrays import changed
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.devices import resident, resolve_device
from kernel_rdr.doubts import Doubt, warn
from kernel_rdr.errors import InputError, argument, count
from kernel_rdr.fitting.cross_fit import cross_fitted
from kernel_rdr.fitting.folds import check_folds
from kernel_rdr.fitting.ranks import run_until_settled
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.fitting.thresholds import rerun_at_quantiles
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.memory import SMALLER, require_memory, within_memory
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.model import Model, StageFit
from kernel_rdr.progress import progress_bar, reporting
from kernel_rdr.results.assessment import assess
from kernel_rdr.results.result import Result
from kernel_rdr.rows.graphs import Client, check_client

_VALUES_A_ROW = 6


def fit(
    design: Design,
    model: Model | None = None,
    *,
    folds: int | None = None,
    repeats: int = 1,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
) -> Result:
    """Estimate every estimand of a design: plug-in, balancing and doubly robust.

    Parameters
    ----------
    design : Design
        From a design function such as `treatment_effect`, or a `Design`.
    model : KernelRidge, Linear or Learner, optional
        The default, `KernelRidge()`, tunes itself.
    folds : int, optional
        Cross-fit: each unit's predictions and residuals come from a fit to the other folds. The
        model is tuned once, on all rows. The default estimates in sample, except that a `Learner`
        takes five folds.
    repeats : int
        Average over this many splits into folds.
    device : str or torch.device, optional
        The default is CUDA if there is one, and otherwise the CPU.
    seed : int
        Fixes every random choice. Global random state is neither read nor changed.
    progress : bool, optional
        The default shows a bar on a terminal or in a notebook when the work is long.
    client : dask.distributed.Client, optional
        Its workers share the rows of a low-rank fit, and the folds. A design on a Dask frame
        uses Dask's default scheduler if there is none.

    Warns
    -----
    EstimationWarning
        For each reason to doubt the answer. The printed result repeats them.
    """
    result = quiet_fit(design, model, folds, repeats, device, seed, progress, client)
    warn(result.doubts)
    return result


@within_memory("The fit")
def quiet_fit(
    design: Design,
    model: Model | None,
    folds: int | None = None,
    repeats: int = 1,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = False,
    client: Client | None = None,
) -> Result:
    """Do the work of `fit`, and leave its warnings in the result."""
    model = KernelRidge() if model is None else model
    check_call(design, seed, client)
    if not isinstance(model, Model):
        raise InputError(
            f"model={model!r} is not a model. Pass an instance, such as KernelRidge(), or "
            "KernelRidge(kernel)."
        )
    design = model.encoded(design)
    _require_room(design)
    folds = model.folds if folds is None else folds
    check_folds(design, folds, repeats)

    settings, doubts = model.split(len(design.stages)), [*model.review(design), *_detached(model)]
    device, dataset = resolve_device(device), DesignRows.of(design, client)
    workers = client if dataset.rows.in_memory else None
    read = [x for one in design.stages for x in (one.inputs, *(at.base for at in one.points))]
    on_device = resident(read if dataset.rows.in_memory and not client else (), device)
    with on_device, progress_bar(1, progress, "Fitting") as bar, reporting("Fitting", bar):
        runner = FitRunner(dataset, device, int(seed), workers)
        record = run_until_settled(runner, settings)
        runner, record = rerun_at_quantiles(runner, record, client)
        record = cross_fitted(runner, record, folds, repeats)
    refit = partial(_refit, replace(runner, workers=None), record.fits, (folds, repeats))
    record = changed(record, doubts=[*doubts, *record.doubts], refit=refit)
    return Result(record, model.joined([one.settings for one in record.fits]), assess(record))


def _refit(
    runner: FitRunner, fits: Sequence[StageFit], split: tuple, rows: DesignRows
) -> FitRecord:
    """Repeat a fit on other rows, with the same settings and the same folds and repeats."""
    runner = FitRunner(rows, runner.device, runner.seed)
    return cross_fitted(runner, runner.run([fit.resumed for fit in fits]), *split)


def _detached(model: Model) -> Iterator[Doubt]:
    for name in model.detached:
        yield Doubt(
            "detached_penalty",
            f"{name} requires a gradient, but fit uses only its value, and returns plain numbers. "
            "For estimates with gradients, call kernel_rdr.functional.estimate.",
        )


def _require_room(design: Design) -> None:
    """Each chain keeps several values for each row of each stage, and has a covariance with all."""
    chains, rows = len(design.chains), sum(len(stage.inputs) for stage in design.stages)
    extent = f"{count(chains, 'mean')} on {count(len(design.population), 'row')}"
    require_memory("The fit", 8.0 * chains * (_VALUES_A_ROW * rows + 2 * chains), extent, SMALLER)


def check_call(design: object, seed: int, client: Client | None) -> None:
    check_client(client)
    if not isinstance(design, Design):
        raise InputError(
            f"This takes a design, not a {type(design).__name__}. Build one first, as in "
            "treatment_effect(data, outcome=..., treatment=..., covariates=...)."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(
            argument("seed", seed) + " is not a seed. Pass a whole number, zero or more."
        )
