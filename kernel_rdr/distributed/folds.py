"""Cross-fitting on shards. Each part splits its own units, and each fold is a sharded fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from kernel_rdr.crossfitting.held_out import Learned, held_out_passes, levelled
from kernel_rdr.crossfitting.procedure import lost_in_folds, shortfalls
from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.draws import Census
from kernel_rdr.designs.folds import split
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.distributed.record import ShardedRecord
from kernel_rdr.distributed.shards import Shards
from kernel_rdr.recursion import Passes
from kernel_rdr.results.record import CrossFit, Record


def cross_fitted_shards(
    record: ShardedRecord, folds: int, repeats: int, learn: Callable[[Shards], Record]
) -> ShardedRecord:
    shards, census = record.shards, record.shards.census
    in_sample: Any = record.passes
    wanted = list(to_device(shards.total(_sums, in_sample), record.device))
    splits, repeated, unidentified = [], [], []
    for repeat in range(repeats):
        labels = shards.keep(
            partial(_split, folds, (record.seed, repeat)), range(len(shards.parts))
        )
        learned = []
        for fold in range(folds):
            fits = learn(Shards(shards.keep(partial(_training, fold), labels), shards.client)).fits
            learned.append([Learned(f.regression, f.representer, f.unidentified) for f in fits])
            unidentified += [fit.unidentified for fit in fits]
        passes = shards.keep(partial(_held_out, census, learned), labels, in_sample)
        sums = list(to_device(shards.total(_sums, passes), record.device))
        missing = shortfalls(record, wanted, sums)
        splits.append(labels)
        repeated.append(shards.keep(partial(_levelled, census, missing), passes))
    doubts = [*record.doubts, *lost_in_folds(record, unidentified)]
    return replace(record, crossed=CrossFit(folds, splits, repeated), doubts=doubts)


def _split(folds: int, seed: tuple[int, int], part: Design, number: int) -> list[Array]:
    """Each part starts dealing at another fold, or all their rarest units would share the first."""
    labels = split(part, folds, np.random.default_rng([*seed, number]))
    return [(own + number) % folds for own in labels]


def _training(fold: int, part: Design, labels: Sequence[Array]) -> Design:
    return part._subset([own != fold for own in labels])


def _sums(part: Design, passes: Passes) -> Array:
    return np.stack([to_host(eta.sum(dim=0)) for eta in passes.weights])


def _shares(census: Sequence[Census], part: Design, like: Passes) -> list[Tensor]:
    pairs = zip(part.samples, census, strict=True)
    return [to_device(s.raw_weights / c.weight, like.outcome.device)[:, None] for s, c in pairs]


def _held_out(
    census: Sequence[Census], learned: list, part: Design, labels: list[Array], fitted: Passes
) -> Passes:
    return held_out_passes(part, labels, learned, _shares(census, part, fitted), fitted.weights)


def _levelled(census: Sequence[Census], missing: list, part: Design, passes: Passes) -> Passes:
    return levelled(passes, _shares(census, part, passes), missing)
