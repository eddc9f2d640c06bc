"""`fit`: prepare the stages, run the recursion, build the result."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch

from kernel_rdr.designs.design import Design
from kernel_rdr.devices import resolve_device, to_device
from kernel_rdr.errors import EstimationWarning, InputError
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.model import Context, Model
from kernel_rdr.progress import progress_bar
from kernel_rdr.recursion import recurse
from kernel_rdr.results.record import Record
from kernel_rdr.results.result import Result
from kernel_rdr.settling import settled


def fit(
    design: Design,
    model: Model | None = None,
    *,
    device: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Result:
    """Estimate every estimand of a design: plug-in, balancing and doubly robust.

    Parameters
    ----------
    design : Design
        From `treatment_effect`, `time_varying`, `mediation`, `surrogate` or `Design`.
    model : KernelRidge or Linear, optional
        The default, `KernelRidge()`, tunes itself.
    device : str or torch.device, optional
        The default is CUDA if there is one, and otherwise the CPU.
    seed : int
        Fixes every random choice. Global random state is neither read nor changed.
    progress : bool, optional
        The default shows a bar on a terminal or in a notebook when the work is long.

    Warns
    -----
    EstimationWarning
        For each reason to doubt the answer. The printed result repeats them.
    """
    model = KernelRidge() if model is None else model
    check_call(design, seed)
    if not isinstance(model, Model):
        raise InputError(
            f"model={model!r} is not a model. Pass an instance, such as KernelRidge()."
        )

    device, seed = resolve_device(device), int(seed)
    with progress_bar(3 * len(design.stages), progress, "Fitting") as bar:

        def again(chosen: Model, description: str) -> Record:
            bar.update(-bar.n)
            bar.set_description_str(description, refresh=False)
            return run(design, chosen, device, seed, bar.update)

        record = settled(run(design, model, device, seed, bar.update), model, again)
    result = Result(record, model)
    for message in result.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return result


def check_call(design: Any, seed: Any) -> None:
    if not isinstance(design, Design):
        raise InputError(
            f"This takes a design, not a {type(design).__name__}. Build one first, as in "
            "treatment_effect(data, outcome=..., treatment=..., covariates=...)."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed={seed!r} is not a seed. Pass a whole number, zero or more.")


@torch.inference_mode(False)
@torch.no_grad()
def run(
    design: Design,
    model: Model,
    device: torch.device,
    seed: int,
    advance: Callable[[int], object] = lambda steps: None,
) -> Record:
    """One run of the recursion, without the checks and warnings of `fit`."""
    models, doubts = model.split(len(design.stages)), model.review(design)
    contexts = [Context(design, t, device, seed, lambda: advance(0)) for t in range(len(models))]
    preparations = [
        one.preparation(stage, context)
        for one, stage, context in zip(models, design.stages, contexts, strict=True)
    ]
    outcome = to_device(design.outcome, device)[:, None].expand(-1, len(design.chains))
    passes, stages = recurse(preparations, outcome, contexts[0].population, lambda: advance(1))
    return Record(design, [stage.summary() for stage in stages], passes, device, seed, doubts)
