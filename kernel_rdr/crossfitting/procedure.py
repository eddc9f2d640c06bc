"""From a fit on all rows, whose choices are made, to a cross-fitted one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.crossfitting.held_out import Learned, held_out_passes, levelled
from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.folds import split
from kernel_rdr.devices import to_device
from kernel_rdr.errors import Doubt, listing
from kernel_rdr.models.model import Model
from kernel_rdr.results.doubts import unreached
from kernel_rdr.results.record import CrossFit, Record
from kernel_rdr.running import run

#: Applies a function to each of some items, in order, wherever it likes.
Spread = Callable[[Callable, Sequence], Iterator]


def cross_fitted(record: Record, model: Model, folds: int, repeats: int, spread: Spread) -> Record:
    design, generator = record.design, np.random.default_rng(record.seed)
    splits = [split(design, folds, generator) for _ in range(repeats)]
    training = [[own != fold for own in labels] for labels in splits for fold in range(folds)]
    found = spread(partial(_learn, design, model, record.device, record.seed), training)
    shares = [to_device(s.weights / len(s), record.device)[:, None] for s in design.samples]

    repeated, unidentified = [], []
    for labels in splits:
        learned = [next(found) for _ in range(folds)]
        unidentified += [one.unidentified for stages in learned for one in stages]
        passes = held_out_passes(design, labels, learned, shares, record.passes.weights)
        sums = [eta.sum(dim=0) for eta in passes.weights]
        wanted = [eta.sum(dim=0) for eta in record.passes.weights]
        repeated.append(levelled(passes, shares, shortfalls(record, wanted, sums)))
    doubts = [*record.doubts, *lost_in_folds(record, unidentified)]
    return replace(record, crossed=CrossFit(folds, splits, repeated), doubts=doubts)


def shortfalls(record: Record, wanted: Sequence[Tensor], sums: Sequence[Tensor]) -> list[Tensor]:
    """Where a trend makes the weights sum to one in sample, held-out weights are made to as well.

    Otherwise the balancing estimate would move with the outcome's origin.
    """
    has_trend = [False, *(fit.basis.free.any() for fit in record.fits)]
    return [(a - b) * bool(on) for a, b, on in zip(wanted, sums, has_trend, strict=True)]


def lost_in_folds(record: Record, unidentified: Sequence[Tensor]) -> Iterator[Doubt]:
    anyway = unreached(record.design, torch.cat([fit.unidentified for fit in record.fits]))
    lost = unreached(record.design, torch.cat(list(unidentified)))
    if names := tuple(name for name in lost if name not in anyway):
        yield Doubt(
            f"Some training set does not identify {listing(names)}: a treatment level or a "
            "category occurs in one fold only. Merge rare levels, or leave folds out.",
            names,
        )


def _learn(
    design: Design, model: Model, device: torch.device, seed: int, training: Sequence[Array]
) -> list[Learned]:
    fits = run(design._subset(training), model, device, seed, whole=design).fits
    return [Learned(fit.regression, fit.representer, fit.unidentified) for fit in fits]
