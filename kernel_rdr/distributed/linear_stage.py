"""A linear stage on shards. Each part sends the R of its dictionary and response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Stage
from kernel_rdr.designs.draws import Census
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.distributed.shards import Column, Shards
from kernel_rdr.distributed.stage import ShardedStage, shares
from kernel_rdr.errors import InputError
from kernel_rdr.models.balance import Balance
from kernel_rdr.models.dictionary import Dictionary
from kernel_rdr.models.linear_solves import LinearSolves
from kernel_rdr.models.linear_stage import held_out_residuals
from kernel_rdr.models.model import Context
from kernel_rdr.solvers.least_squares import stacked_factor


class ShardedLinearStage(ShardedStage):
    """`model` is this stage's own `Linear`."""

    basis: Dictionary

    def __init__(self, model: Any, shards: Shards, context: Context) -> None:
        super().__init__(shards, context)
        expansion = model.expansion(context)
        scaling = self._standardizing(expansion)
        self.model = model
        self.basis = Dictionary(expansion, scaling, model.trend, model.standardize)
        self._penalties = model.penalties(self.basis)
        for side in self._penalties:
            if side.by_row if isinstance(side, Balance) else side.tuned:
                raise InputError(
                    f"{side} needs all rows in one place, and these are in a Dask frame. Give the "
                    "penalty a number, or fit a sample such as frame.sample(frac=0.01).compute()."
                )

    def _solve(self, response: Column) -> tuple[Tensor, Callable[[Stage, Array], Array]]:
        rows = _Rows(
            self.census, self.basis, self._level(response) * bool(self.basis.intercept.any())
        )
        both, p = (
            self.shards.total(rows.factor, response, combine=stacked_factor),
            len(self.basis.free),
        )
        factor, projected = both[:p, :p], both[:p, p:]
        self._solves = LinearSolves(factor, self.basis, self._penalties, self.context.position)
        solution, constant, roots = self._solves.regress(projected)
        span = self._solves.span  # Q is never formed: its columns are those of `s Phi R^+`.
        roots = [(chains, span.solve(root)) for chains, root in roots]
        coefficients = self._device(solution) + self._device(constant) * rows.level
        return coefficients, partial(rows.residuals, self._device(solution), roots)

    def _represent(self, target: Tensor) -> tuple[Tensor, Tensor]:
        coefficients = self._solves.represent(to_host(target))[0]
        return self._device(coefficients), self._device(self._solves.unreached(to_host(target)))

    def _implied(self, target: Tensor) -> Tensor:
        return self._device(self._solves.implied(to_host(target))[0])

    def _described(self) -> dict[str, Any]:
        return self._solves.described(self.model, self.census.rows)

    def _device(self, values: Array) -> Tensor:
        return to_device(np.ascontiguousarray(values), self.device)


@dataclass(frozen=True, eq=False)
class _Rows:
    census: Census
    dictionary: Dictionary
    level: Tensor

    def factor(self, stage: Stage, response: Array) -> Array:
        _, columns, scaled = self._scaled(stage, response)
        return stacked_factor([to_host(torch.cat([columns, scaled], dim=1))])

    def residuals(
        self, solution: Tensor, roots: list[tuple[slice, Array]], stage: Stage, response: Array
    ) -> Array:
        scale, columns, scaled = self._scaled(stage, response)
        residuals = scaled - columns @ solution
        held_out = held_out_residuals(stage.rows, residuals, columns, roots)
        return to_host(torch.stack([residuals, held_out]) / scale)

    def _scaled(self, stage: Stage, response: Array) -> tuple[Tensor, Tensor, Tensor]:
        scale = to_device(shares(self.census, stage), self.level.device).sqrt()[:, None]
        centred = to_device(response, scale.device) - self.level
        return scale, scale * self.dictionary.dense(stage.inputs), scale * centred
