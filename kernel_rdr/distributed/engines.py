"""Running the recursion with the help of a Dask cluster."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design, Stage
from kernel_rdr.designs.draws import Census
from kernel_rdr.designs.partitioned import PartitionedDesign
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.distributed.folds import cross_fitted_shards
from kernel_rdr.distributed.kernel_stage import ShardedKernelStage
from kernel_rdr.distributed.linear_stage import ShardedLinearStage
from kernel_rdr.distributed.record import ShardedRecord
from kernel_rdr.distributed.shards import Column, Shards, dealt
from kernel_rdr.distributed.stage import ShardedStage
from kernel_rdr.engines import Advance, Engine
from kernel_rdr.errors import InputError
from kernel_rdr.graphs import computed, literal, persisted, tasks
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.model import Context, Model
from kernel_rdr.recursion import Passes, Regression, recurse
from kernel_rdr.results.record import Record
from kernel_rdr.running import run
from kernel_rdr.solvers.auto import beyond_exact
from kernel_rdr.solvers.nystrom import Nystrom


class GatheringEngine(Engine):
    """For a design in memory. Low-rank stages are sharded, and their per-row values come back."""

    def run(self, model: Model, advance: Advance) -> Record:
        return run(self.design, model, self.device, self.seed, advance, None, self._preparation)

    @cached_property
    def _dealt(self) -> tuple[Shards, list[list[Array]]]:
        return dealt(self.design, self.client)

    def _preparation(self, model: Any, stage: Stage, context: Context) -> Callable:
        solver = getattr(model, "solver", None)
        large = solver == "auto" and beyond_exact(len(stage.inputs), self.device)
        if not large and not isinstance(solver, Nystrom):
            return model.preparation(stage, context)
        shards, numbers = self._dealt
        gathered = _Gathered(ShardedKernelStage(model, shards, context), numbers)
        return lambda response: gathered


class _Gathered:
    """A sharded stage that takes and gives whole tensors."""

    def __init__(self, stage: ShardedStage, numbers: list[list[Array]]) -> None:
        self._stage, self.summary, t = stage, stage.summary, stage.context.position
        self._before, self._own = ([part[j] for part in numbers] for j in (t, t + 1))

    def regress(self, response: Tensor) -> Regression:
        columns: Any = self._stage.regress(self._scattered(response, self._own))
        return Regression._make(map(self._whole, columns, (self._before, self._own, self._own)))

    def balance(self, weights: Tensor) -> Tensor:
        return self._whole(self._stage.balance(self._scattered(weights, self._before)), self._own)

    def _scattered(self, values: Tensor, numbers: list[Array]) -> Column:
        return persisted(self._stage.shards.client, [literal(to_host(values)[r]) for r in numbers])

    def _whole(self, column: Column, numbers: list[Array]) -> Tensor:
        stacked = np.concatenate(computed(self._stage.shards.client, column))
        whole = np.empty_like(stacked)
        whole[np.concatenate(numbers)] = stacked
        return to_device(whole, self._stage.device)


class PartitionedEngine(Engine):
    """For a design on Dask frames. Each partition is a shard, and every stage is sharded."""

    @cached_property
    def _shards(self) -> Shards:
        assert isinstance(self.design, PartitionedDesign)
        parts = tasks(self.design.part, *zip(*self.design.partitions(), strict=True))
        return Shards(persisted(self.client, parts), self.client)

    def run(self, model: Model, advance: Advance) -> ShardedRecord:
        for one in model.split(len(self.design.stages)):
            if (solver := getattr(one, "solver", "auto")) != "auto" and type(solver) is not Nystrom:
                raise InputError(
                    f"{type(solver).__name__} needs all rows in one place, and these are in a "
                    "Dask frame. Pass solver=Nystrom(), or compute() the frame first."
                )
        return self._run(model, self._shards, advance)

    def cross_fitted(
        self, record: Record, model: Model, folds: int, repeats: int, advance: Advance
    ) -> Record:
        def learn(training: Shards) -> Record:
            found = self._run(model, training, lambda steps: advance(0))
            advance(1)
            return found

        assert isinstance(record, ShardedRecord)
        return cross_fitted_shards(record, folds, repeats, learn)

    def _run(self, model: Model, shards: Shards, advance: Advance) -> ShardedRecord:
        design, k = self.design, len(self.design.chains)
        models, doubts = model.split(len(design.stages)), model.review(design)
        stages: list[Any] = []
        for t, one in enumerate(models):
            kind: Any = ShardedKernelStage if isinstance(one, KernelRidge) else ShardedLinearStage
            context = Context(design, t, self.device, self.seed, lambda: advance(0))
            stages.append(kind(one, shards, context))
        outcome: Any = shards.lazily(lambda part: np.tile(part.outcome[:, None], k))
        population: Any = shards.lazily(partial(_population, shards.census[0]))
        ready = [partial(lambda stage, response: stage, stage) for stage in stages]
        passes, _ = recurse(ready, outcome, population, lambda: advance(1))
        columns: Any = [*passes.weights[1:], *(one for fit in passes.regressions for one in fit)]
        parts: Any = shards.keep(partial(_passes, shards.census[0], self.device), *columns)
        fits = [stage.summary() for stage in stages]
        return ShardedRecord(
            design, fits, parts, self.device, self.seed, doubts, shards=shards, stages=stages
        )


def _population(census: Census, part: Design) -> Array:
    return np.tile(part.population.raw_weights[:, None] / census.weight, len(part.chains))


def _passes(census: Census, device: torch.device, part: Design, *values: Array) -> Passes:
    """From each stage's weights, and then the three values of each stage's regression."""
    depth, tensors = len(part.stages), [to_device(one, device) for one in values]
    regressions = [Regression(*tensors[at : at + 3]) for at in range(depth, 4 * depth, 3)]
    outcome, population = (
        to_device(column[:, None], device).expand(-1, len(part.chains))
        for column in (part.outcome, part.population.raw_weights / census.weight)
    )
    return Passes(outcome, regressions, [population, *tensors[:depth]])
