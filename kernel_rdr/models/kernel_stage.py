"""A stage of kernel ridge regression, under any solver."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.kernels.modules import Module, kernel_name
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.model import StageFit, StageReport, apply_functional, pull_back, relative
from kernel_rdr.models.penalties import Ridge
from kernel_rdr.models.trend import Trend
from kernel_rdr.recursion import Regression
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.problem import Precision, Problem, Smoother, System

if TYPE_CHECKING:
    from kernel_rdr.models.kernel_ridge import KernelRidge


class Layout:
    """A stage's rows as a kernel solver sees them: everything but the kernel.

    `rows` selects some of them, for tuning. The scaling always comes from all.
    """

    def __init__(
        self,
        stage: Stage,
        trend: str | None,
        standardize: bool,
        standard: Scaling,
        rows: Any = None,
    ) -> None:
        sample = stage.rows if rows is None else stage.rows[rows]
        self.inputs: Array = stage.inputs if rows is None else stage.inputs[rows]
        self.standard, self.scaling = standard, standard if standardize else standard.identity()
        self.scale = to_device(sample.weights, standard.device).sqrt()[:, None]
        self.trend = Trend(trend, stage, standard, self.inputs, self.scale)
        self.clusters = sample.clusters

    def problem(self, module: Module) -> Problem:
        clusters = None if self.clusters is None else Clusters(self.clusters, self.scale.device)
        kernel = Kernel(module, self.scaling)
        return Problem(kernel, self.inputs, self.scale, self.trend.basis, clusters)


class KernelBasis:
    """A solver's functions `k(., centre_j)`, followed by the columns of the trend."""

    def __init__(self, kernel: Kernel, sections: Sections, trend: Trend) -> None:
        self.kernel, self.sections, self.trend = kernel, sections, trend
        self.free = np.arange(len(sections) + len(trend.to_basis)) >= len(sections)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of a (p, k) tensor that belong to the kernel, and to the trend."""
        return values[: len(self.sections)], values[len(self.sections) :]

    def dense(self, points: Points) -> Tensor:
        return torch.cat([self.sections.dense(points), self.trend(points)], dim=1)

    def matmul(self, points: Points, coefficients: Tensor) -> Tensor:
        smooth, trend = self.split(coefficients)
        return self.sections.matmul(points, smooth) + self.trend(points) @ trend

    def rmatmul(self, points: Points, weights: Tensor) -> Tensor:
        return torch.cat([self.sections.rmatmul(points, weights), self.trend(points).T @ weights])

    def kernel_matrix(self, points: Points, inputs: Array) -> Tensor:
        return Sections(self.kernel, inputs).dense(points)


class KernelStage:
    """Regresses with `(K_p + n penalty)^-1`, and balances with `(K_p + n riesz_penalty)^-1`.

    `model` is this stage's own, with every choice made.
    """

    def __init__(
        self,
        stage: Stage,
        model: "KernelRidge",
        layout: Layout,
        system: System,
        tuning: Mapping[str, Any],
    ) -> None:
        self.stage, self.model, self.layout, self.system = stage, model, layout, system
        self.basis = KernelBasis(
            Kernel(model.kernel, layout.scaling), system.sections, layout.trend
        )
        self._tuning = tuning
        penalties: Any = (model.penalty, model.riesz_penalty)
        self.ridge, self.riesz_ridge = (len(stage.inputs) * penalty for penalty in penalties)
        self._shared: Smoother | None = None
        self._precision = Precision(0, 0)

    def regress(self, response: Tensor) -> Regression:
        trend, scale = self.layout.trend, self.layout.scale
        same = self.ridge == self.riesz_ridge
        smoother = self.system.factor(self.ridge, last=same)
        self._shared = smoother if same else None
        level = trend.level(response)
        solution = smoother.regress(scale * (response - level))
        unpenalised = trend.to_basis @ solution.trend
        unpenalised[:1] += level
        self._coefficients = torch.cat([solution.coefficients, unpenalised])
        self._precision = smoother.precision
        generated = apply_functional(self.stage, self.basis, self._coefficients)
        return Regression(generated, solution.residuals / scale, solution.held_out / scale)

    def balance(self, weights: Tensor) -> Tensor:
        smoother = self._shared or self.system.factor(self.riesz_ridge, last=True)
        self._shared = None
        target = pull_back(self.stage, self.basis, weights)
        unreached = self.layout.trend.null.T @ self.basis.split(target)[1]
        self._unidentified = relative(unreached, weights)
        eta = self._weights(smoother, target)
        self._precision = self._precision.worse(smoother.precision)
        return eta

    def outcome_weights(self, target: Tensor) -> Tensor:
        return self._weights(self.system.factor(self.ridge, last=True), target)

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
            riesz_coefficients=None,
            unidentified=self._unidentified,
            precision=self._precision,
        )

    def _weights(self, smoother: Smoother, target: Tensor) -> Tensor:
        smooth, trend = self.basis.split(target)
        return self.layout.scale * smoother.adjoint(smooth, self.layout.trend.to_basis.T @ trend)
