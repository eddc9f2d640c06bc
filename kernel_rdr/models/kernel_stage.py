"""A stage of kernel ridge regression, under any solver."""

from collections.abc import Mapping
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.kernels.modules import kernel_name
from kernel_rdr.models.layout import Layout
from kernel_rdr.models.model import StageFit, StageReport, pull_back, relative, through_functional
from kernel_rdr.models.penalties import Ridge
from kernel_rdr.models.trend import Trend
from kernel_rdr.recursion import Regression
from kernel_rdr.solvers.problem import Features, Precision, Representer, Smoother, System

if TYPE_CHECKING:
    from kernel_rdr.models.kernel_ridge import KernelRidge


class KernelBasis:
    """A solver's features, followed by the columns of the trend."""

    def __init__(self, kernel: Kernel, features: Features, trend: Trend) -> None:
        self.kernel, self.features, self.trend = kernel, features, trend
        self.free = np.arange(len(features) + len(trend.to_basis)) >= len(features)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of a (p, k) tensor that belong to the kernel, and to the trend."""
        return values[: len(self.features)], values[len(self.features) :]

    def dense(self, points: Points) -> Tensor:
        return torch.cat([self.features.dense(points), self.trend(points)], dim=1)

    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        smooth = None if coefficients is None else self.split(coefficients)[0]
        values, moments = self.features.products(points, smooth, weights)
        trend = self.trend(points)
        if coefficients is not None:
            values.addmm_(trend, self.split(coefficients)[1])
        return values, moments if weights is None else torch.cat([moments, trend.T @ weights])

    def kernel_matrix(self, points: Points, inputs: Array) -> Tensor:
        return Sections(self.kernel, inputs).dense(points)


class KernelStage:
    """Regresses with `(K_p + n penalty)^-1`, and balances with `(K_p + n riesz_penalty)^-1`.

    `model` is this stage's own, with every choice made. The first stage is given `eta_0` as
    `population`, so one evaluation at its counterfactual points serves both passes.
    """

    def __init__(
        self,
        stage: Stage,
        model: "KernelRidge",
        layout: Layout,
        kernel: Kernel,
        system: System,
        population: Tensor | None,
        tuning: Mapping[str, Any],
    ) -> None:
        self.stage, self.model, self.layout, self.system = stage, model, layout, system
        self.basis = KernelBasis(kernel, system.features, layout.trend)
        penalties: Any = (model.penalty, model.riesz_penalty)
        self.ridge, self.riesz_ridge = (len(stage.inputs) * penalty for penalty in penalties)
        self._population, self._tuning = population, tuning
        self._shared: Smoother | None = None
        self._target: Tensor | None = None
        self._riesz_coefficients: Tensor | None = None
        self._precision = Precision(0, 0)

    def swept(self, system: Any, penalties: Array, riesz_penalties: Array) -> "KernelStage":
        """This stage with its chains repeated for each pair of penalties.

        `system` solves the same problem, and takes a ridge for each column.
        """
        other, chains = copy(self), self.stage.signs.shape[1]
        other.stage, other.system = copy(self.stage), system
        other.stage.signs = np.tile(self.stage.signs, len(penalties))
        other.ridge = len(self.stage.inputs) * penalties.repeat(chains)
        other.riesz_ridge = len(self.stage.inputs) * riesz_penalties.repeat(chains)
        if self._population is not None:
            other._population = self._population[:, :1].expand(-1, chains * len(penalties))
        return other

    def regress(self, response: Tensor) -> Regression:
        trend, scale = self.layout.trend, self.layout.scale
        same = np.array_equal(self.ridge, self.riesz_ridge)
        smoother = self.system.factor(self.ridge, last=same)
        self._shared = smoother if same else None
        level = trend.level(response)
        solution = smoother.regress(scale * (response - level))
        unpenalised = trend.to_basis @ solution.trend
        unpenalised[:1] += level
        self._coefficients = torch.cat([solution.coefficients, unpenalised])
        self._precision = smoother.precision
        generated, target = through_functional(
            self.stage, self.basis, self._coefficients, self._population
        )
        self._target = None if self._population is None else target
        return Regression(generated, solution.residuals / scale, solution.held_out / scale)

    def balance(self, weights: Tensor) -> Tensor:
        smoother = self._shared or self.system.factor(self.riesz_ridge, last=True)
        self._shared = None
        target = (
            pull_back(self.stage, self.basis, weights) if self._target is None else self._target
        )
        unreached = self.layout.trend.null.T @ self.basis.split(target)[1]
        self._unidentified = relative(unreached, weights)
        eta, function = self._represent(smoother, target)
        if function is not None:
            stacked = torch.cat([function[0], self.layout.trend.to_basis @ function[1]])
            self._riesz_coefficients = len(eta) * stacked
        self._precision = self._precision.worse(smoother.precision)
        return self.layout.scale * eta

    def outcome_weights(self, target: Tensor) -> Tensor:
        smoother = self.system.factor(self.ridge, last=True)
        return self.layout.scale * self._represent(smoother, target).weights

    def summary(self) -> StageFit:
        model: Any = self.model
        details = {**self.system.report(), **self._tuning}
        report = StageReport(
            rows=len(self.stage.inputs),
            columns=tuple(self.stage.labels),
            solver=str(details.pop("solver")),
            kernel=kernel_name(model.kernel),
            penalty=model.penalty,
            riesz_penalty=model.riesz_penalty,
            convergence=details,
        )
        return StageFit(
            model=model,
            report=report,
            penalties=(Ridge(model.penalty), Ridge(model.riesz_penalty)),
            basis=self.basis,
            coefficients=self._coefficients,
            riesz_coefficients=self._riesz_coefficients,
            unidentified=self._unidentified,
            precision=self._precision,
        )

    def _represent(self, smoother: Smoother, target: Tensor) -> Representer:
        smooth, trend = self.basis.split(target)
        return smoother.adjoint(smooth, self.layout.trend.to_basis.T @ trend)
