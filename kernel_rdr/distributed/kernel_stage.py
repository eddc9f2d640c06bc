"""A low-rank kernel stage on shards. Each part sends one r x r sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from kernel_rdr.distributed.stage import ShardedStage
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.models.candidates import candidates
from kernel_rdr.models.kernel_basis import KernelBasis
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.kernel_stage import described
from kernel_rdr.models.model import Context
from kernel_rdr.models.trend import Trend
from kernel_rdr.models.tuning_rows import Pool
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.landmarks import Whitened
from kernel_rdr.solvers.least_squares import stacked_factor
from kernel_rdr.solvers.low_rank import Gram, Hat, Root, sums
from kernel_rdr.solvers.nystrom import Nystrom
from kernel_rdr.solvers.problem import Precision, Problem


class ShardedKernelStage(ShardedStage):
    """It tunes on the same rows, and finds the same landmarks, as a `KernelStage` would."""

    basis: KernelBasis

    def __init__(self, model: KernelRidge, shards: Shards, context: Context) -> None:
        super().__init__(shards, context)
        self._standard = self._standardizing(np.asarray)
        self.model: Any = model.with_own_kernel(self.stage, self._standard, context)
        self._precision = Precision(0, 0)

    def _solve(self, response: Column) -> tuple[Tensor, Callable[[Stage, Array], Array]]:
        features = self._prepare(response)
        kernel, trend = self.basis.kernel, self.basis.trend
        rows = _Rows(self.census, kernel, trend, self._level(response) * trend.constant)
        along = to_device(self.shards.total(rows.along_trend, response), self.device)
        total = to_device(
            self.shards.total(partial(rows.sums, features, along), response), self.device
        )
        self._gram = Gram(features, total, len(along), torch.finfo(kernel.dtype).eps)
        smooth, unpenalised, hat = self._root(self.model.penalty).solve(self._gram.moments, along)
        coefficients = self.basis.stacked(smooth, unpenalised)
        self.basis.split(coefficients)[1][:1] += rows.level
        return coefficients, partial(rows.residuals, hat, along)

    def _prepare(self, response: Column) -> Whitened:
        """Make every choice, and with them the basis."""
        context, stage, standard, seed = (
            self.context,
            self.stage,
            self._standard,
            self.context.draw_seed,
        )
        pools = partial(self.shards.each, partial(Pool.of, self.census, seed), response)
        model, self._notes = self.model.tuned(stage, standard, context, self.census.rows, pools)
        solver: Any = (model.solver if isinstance(model.solver, Nystrom) else Nystrom()).filled(
            seed
        )
        self.model, kernel = replace(model, solver=solver), model.bound_kernel(standard)
        draw = partial(candidates, stage, self.shards.each)
        features = Whitened(kernel, draw, solver.rank, solver.seed, context.pulse)
        trend = Trend(model.trend, stage, standard)
        factor = self.shards.total(
            partial(_trend_factor, self.census, trend), combine=stacked_factor
        )
        trend.orthonormalize(to_device(factor, self.device))
        self.basis = KernelBasis(kernel, features, trend)
        return features

    def _represent(self, target: Tensor) -> tuple[Tensor, Tensor]:
        return self._adjoint(self.model.riesz_penalty, target), self.basis.unreached(target)

    def _implied(self, target: Tensor) -> Tensor:
        return self._adjoint(self.model.penalty, target)

    def _adjoint(self, penalty: float, target: Tensor) -> Tensor:
        smooth, trend = self.basis.for_solver(target)
        smooth = self._root(penalty).adjoint(smooth, trend)
        return self.census.rows * self.basis.stacked(smooth, trend - self._gram.on_trend @ smooth)

    def _root(self, penalty: float) -> Root:
        root = self._gram.factor(self.census.rows * penalty)
        self._precision = self._precision.worse(root.precision)
        return root

    def _described(self) -> dict[str, Any]:
        details = {**self._gram.features.report(), "shards": len(self.shards.parts), **self._notes}
        fields = described(self.model, self.stage, self.census.rows, details)
        return {**fields, "precision": self._precision}


@dataclass(frozen=True, eq=False)
class _Rows:
    """Turns a part into its rows of the whole `Problem`. `along` is `Q' response` over all."""

    census: Census
    kernel: Kernel
    trend: Trend
    level: Tensor

    def along_trend(self, stage: Stage, response: Array) -> Array:
        problem, scaled = self._posed(stage, response)
        return to_host(problem.trend.T @ scaled)

    def sums(self, features: Whitened, along: Tensor, stage: Stage, response: Array) -> Array:
        problem, scaled = self._posed(stage, response)
        return to_host(sums(features, problem, scaled - problem.trend @ along))

    def residuals(self, hat: Hat, along: Tensor, stage: Stage, response: Array) -> Array:
        problem, scaled = self._posed(stage, response)
        if stage.rows.clusters is not None:
            problem = replace(problem, clusters=Clusters(stage.rows.clusters, problem.device))
        both = hat.residuals(problem, scaled - problem.trend @ along)
        return to_host(torch.stack(both) / problem.scale)

    def _posed(self, stage: Stage, response: Array) -> tuple[Problem, Tensor]:
        scale = to_device(_scale(self.census, stage), self.level.device)
        q = scale * self.trend(stage.inputs) @ self.trend.to_basis
        scaled = scale * (to_device(response, scale.device) - self.level)
        return Problem(self.kernel, stage.inputs, scale, q, None), scaled


def _scale(census: Census, stage: Stage) -> Array:
    return np.sqrt(stage.rows.raw_weights / (census.weight / census.rows))[:, None]


def _trend_factor(census: Census, trend: Trend, stage: Stage) -> Array:
    return stacked_factor([_scale(census, stage) * to_host(trend(stage.inputs))])
