"""`fit`: prepare the stages, run the recursion, build the result."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch

from kernel_rdr.crossfitting.riesz_tuning import with_riesz_penalties
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.folds import check_folds
from kernel_rdr.designs.partitioned import PartitionedDesign
from kernel_rdr.devices import resolve_device
from kernel_rdr.engines import Advance, Engine
from kernel_rdr.errors import EstimationWarning, InputError
from kernel_rdr.graphs import check_client
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.model import Context, Model
from kernel_rdr.progress import progress_bar
from kernel_rdr.results.record import Record
from kernel_rdr.results.result import Result
from kernel_rdr.settling import carry_notes, settled


def fit(
    design: Design,
    model: Model | None = None,
    *,
    folds: int | None = None,
    repeats: int = 1,
    device: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
) -> Result:
    """Estimate every estimand of a design: plug-in, balancing and doubly robust.

    Parameters
    ----------
    design : Design
        From `treatment_effect`, `time_varying`, `mediation`, `surrogate` or `Design`.
    model : KernelRidge or Linear, optional
        The default, `KernelRidge()`, tunes itself.
    folds : int, optional
        Cross-fit: each unit's residuals and weights come from a fit to the other folds. The
        model is tuned once, on all rows. The default estimates in sample.
    repeats : int
        Average over so many splits into folds.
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
    for message in result.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return result


def quiet_fit(
    design: Design,
    model: Model | None,
    folds: int | None = None,
    repeats: int = 1,
    device: Any = None,
    seed: int = 0,
    progress: bool | None = False,
    client: Any = None,
) -> Result:
    """`fit`, with its warnings left in the result."""
    model = KernelRidge() if model is None else model
    check_call(design, seed, client)
    if not isinstance(model, Model):
        raise InputError(
            f"model={model!r} is not a model. Pass an instance, such as KernelRidge()."
        )
    check_folds(design, folds, repeats)

    engine = _engine(design, resolve_device(device), int(seed), client)
    with (
        progress_bar(3 * len(design.stages), progress, "Fitting") as bar,
        torch.inference_mode(False),
        torch.no_grad(),
    ):

        def start(description: str, steps: int) -> Advance:
            bar.total = steps
            bar.update(-bar.n)
            bar.set_description_str(description, refresh=False)
            return bar.update

        def again(chosen: Model, description: str) -> Record:
            return engine.run(chosen, start(description, 3 * len(design.stages)))

        def first() -> Record:
            record = again(model, "Fitting")
            return record if folds is None else _for_new_rows(record, model, again)

        record = settled(first(), model, again)
        if folds is not None:
            chosen = model.joined([one.model for one in record.fits])
            advance = start("Cross-fitting", folds * repeats)
            record = engine.cross_fitted(record, chosen, int(folds), int(repeats), advance)
    return Result(record, model)


def _engine(design: Design, device: torch.device, seed: int, client: Any) -> Engine:
    if client is None and not isinstance(design, PartitionedDesign):
        return Engine(design, device, seed)
    from kernel_rdr.distributed.engines import GatheringEngine, PartitionedEngine

    kind = PartitionedEngine if isinstance(design, PartitionedDesign) else GatheringEngine
    return kind(design, device, seed, client)


def _for_new_rows(record: Record, model: Model, run: Callable[[Model, str], Record]) -> Record:
    """The fit again, with any tuned Riesz penalty chosen to serve at rows that it has not seen."""
    asked, fits = model.split(len(record.fits)), record.fits
    open_stages = [t for t, one in enumerate(asked) if one.tunes_riesz_penalty]
    if not open_stages:
        return record
    context = Context(record.design, 0, record.device, record.seed)
    models = with_riesz_penalties(fits, open_stages, context)
    del record
    return carry_notes(run(model.joined(models), "Fitting the weights"), fits)


def check_call(design: Any, seed: Any, client: Any) -> None:
    check_client(client)
    if not isinstance(design, Design):
        raise InputError(
            f"This takes a design, not a {type(design).__name__}. Build one first, as in "
            "treatment_effect(data, outcome=..., treatment=..., covariates=...)."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed={seed!r} is not a seed. Pass a whole number, zero or more.")
