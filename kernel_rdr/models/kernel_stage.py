"""A stage of kernel ridge regression, under any solver."""

from collections.abc import Mapping
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Stage
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import kernel_name
from kernel_rdr.models.kernel_basis import ExactRepresenter, KernelBasis
from kernel_rdr.models.layout import Layout
from kernel_rdr.models.model import (
    Combination,
    Function,
    StageFit,
    StageReport,
    pull_back,
    relative,
    through_functional,
)
from kernel_rdr.models.penalties import Ridge
from kernel_rdr.recursion import Regression
from kernel_rdr.solvers.problem import Precision, Smoother, System

if TYPE_CHECKING:
    from kernel_rdr.models.kernel_ridge import KernelRidge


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
        self._coefficients = self.basis.stacked(solution.coefficients, solution.trend)
        self.basis.split(self._coefficients)[1][:1] += level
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
        self._unidentified = relative(self.basis.unreached(target), weights)
        eta, function = smoother.adjoint(*self.basis.for_solver(target))
        self._precision = self._precision.worse(smoother.precision)
        n, weighted = len(eta), self.layout.scale * eta
        self.representer: Function
        if function is not None:
            self._riesz_coefficients = n * self.basis.stacked(*function)
            self.representer = Combination(self.basis, self._riesz_coefficients)
        elif np.all(self.riesz_ridge > smoother.cutoff):
            penalty = self.riesz_ridge / n
            self.representer = ExactRepresenter(self.stage, self.basis, weights, weighted, penalty)
        else:  # Without a ridge, it is the interpolant of the weights.
            solution = smoother.regress(n * eta)
            self.representer = Combination(self.basis, self.basis.stacked(*solution[:2]))
        return weighted

    def outcome_weights(self, target: Tensor) -> Tensor:
        smoother = self.system.factor(self.ridge, last=True)
        return self.layout.scale * smoother.adjoint(*self.basis.for_solver(target)).weights

    def summary(self) -> StageFit:
        details = {**self.system.report(), **self._tuning}
        return StageFit(
            **described(self.model, self.stage, len(self.stage.inputs), details),
            basis=self.basis,
            coefficients=self._coefficients,
            riesz_coefficients=self._riesz_coefficients,
            representer=self.representer,
            unidentified=self._unidentified,
            precision=self._precision,
        )


def described(model: Any, stage: Stage, rows: int, details: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `StageFit` that follow from a `KernelRidge` whose choices are made."""
    report = StageReport(
        rows=rows,
        columns=tuple(stage.labels),
        solver=str(details.pop("solver")),
        kernel=kernel_name(model.kernel),
        penalty=model.penalty,
        riesz_penalty=model.riesz_penalty,
        convergence=details,
    )
    penalties = (Ridge(model.penalty), Ridge(model.riesz_penalty))
    return {"model": model, "report": report, "penalties": penalties}
