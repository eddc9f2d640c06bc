"""One run of the recursion on a design, without the checks and warnings of `fit`."""

from collections.abc import Callable
from typing import Any

import torch

from kernel_rdr.designs.design import Design, Stage
from kernel_rdr.devices import to_device
from kernel_rdr.models.model import Context, Model
from kernel_rdr.recursion import recurse
from kernel_rdr.results.record import Record


@torch.inference_mode(False)
@torch.no_grad()
def run(
    design: Design,
    model: Model,
    device: torch.device,
    seed: int,
    advance: Callable[[int], object] = lambda steps: None,
    whole: Design | None = None,
    preparation: Callable[[Model, Stage, Context], Any] = lambda one, *where: one.preparation(
        *where
    ),
) -> Record:
    """`advance` is given 3 T steps. `whole` is the design that this one is a training set of."""
    models, doubts = model.split(len(design.stages)), model.review(design)
    contexts = [
        Context(design, t, device, seed, lambda: advance(0), whole) for t in range(len(models))
    ]
    preparations = list(map(preparation, models, design.stages, contexts))
    outcome = to_device(design.outcome, device)[:, None].expand(-1, len(design.chains))
    passes, stages = recurse(preparations, outcome, contexts[0].population, lambda: advance(1))
    return Record(design, [stage.summary() for stage in stages], passes, device, seed, doubts)
