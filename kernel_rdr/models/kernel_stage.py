"""A stage of kernel ridge regression, under any solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.kernels.modules import Module, kernel_name
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.model import StageFit, StageReport, apply_functional, pull_back
from kernel_rdr.models.trend import Trend
from kernel_rdr.recursion import Regression
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.problem import Problem, Smoother, System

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


@dataclass(frozen=True, eq=False)
class KernelFunction:
    """`f(z) = k(z, centres) coefficients + F(z) trend_coefficients + level`."""

    kernel: Kernel
    sections: Sections
    trend: Trend
    coefficients: Tensor
    trend_coefficients: Tensor
    level: Tensor

    def __call__(self, points: Points, chains: Any) -> Tensor:
        smooth = self.sections.matmul(points, self.coefficients[:, chains])
        return smooth + self.trend(points) @ self.trend_coefficients[:, chains] + self.level[chains]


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
        self._tuning = tuning
        penalties: Any = (model.penalty, model.riesz_penalty)
        self.ridge, self.riesz_ridge = (len(stage.inputs) * penalty for penalty in penalties)
        self._shared: Smoother | None = None

    def regress(self, response: Tensor) -> Regression:
        trend, scale = self.layout.trend, self.layout.scale
        same = self.ridge == self.riesz_ridge
        smoother = self.system.factor(self.ridge, last=same)
        self._shared = smoother if same else None
        level = trend.level(response)
        solution = smoother.regress(scale * (response - level))
        self.function = KernelFunction(
            Kernel(self.model.kernel, self.layout.scaling),
            self.system.sections,
            trend,
            solution.coefficients,
            trend.to_basis @ solution.trend,
            level,
        )
        generated = apply_functional(self.stage, self.function, response.device)
        return Regression(generated, solution.residuals / scale, solution.held_out / scale)

    def balance(self, weights: Tensor) -> Tensor:
        smoother = self._shared or self.system.factor(self.riesz_ridge, last=True)
        self._shared = None
        return self._represent(smoother, pull_back(self.stage, weights, self._moments), weights)

    def augment(self, before: Tensor, eta: Tensor) -> Tensor:
        """The mirror recursion: `w_t = eta_t + H (K_M' w_{t-1} - K_p eta_t)`, with the trend."""
        target = pull_back(self.stage, before, self._moments)
        target -= self._moments(Points(self.stage.inputs), eta)
        return eta + self._represent(self.system.factor(self.ridge, last=True), target, before)

    def summary(self) -> StageFit:
        details = {**self.system.report(), **self._tuning}
        report = StageReport(
            rows=len(self.stage.inputs),
            columns=tuple(self.stage.labels),
            solver=str(details.pop("solver")),
            kernel=kernel_name(self.model.kernel),
            penalty=self.model.penalty,
            riesz_penalty=self.model.riesz_penalty,
            convergence=details,
        )
        return StageFit(self.model, report, self.function, self._unidentified)

    def _moments(self, points: Points, weights: Tensor) -> Tensor:
        """`[k(points, centres), F(points)]' weights`."""
        smooth = self.system.sections.rmatmul(points, weights)
        return torch.cat([smooth, self.layout.trend(points).T @ weights])

    def _represent(self, smoother: Smoother, target: Tensor, weights: Tensor) -> Tensor:
        trend, centres = self.layout.trend, len(self.system.sections)
        self._unidentified = trend.null.T @ target[centres:] / weights.abs().sum(dim=0)
        scaled = smoother.adjoint(target[:centres], trend.to_basis.T @ target[centres:])
        return self.layout.scale * scaled
