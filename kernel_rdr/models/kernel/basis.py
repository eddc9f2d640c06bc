"""The functions that a kernel stage fits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.models.kernel.orthonormal_trend import OrthonormalTrend
from kernel_rdr.solvers.problem import Features


class KernelBasis:
    """The basis of a kernel stage: a solver's features, followed by the trend's columns."""

    def __init__(self, kernel: Kernel, features: Features, trend_basis: OrthonormalTrend) -> None:
        self.kernel, self.features, self.trend = kernel, features, trend_basis.trend
        self.to_basis, self.null = trend_basis.to_basis, trend_basis.null
        self.device = kernel.scaling.device
        self.free = np.arange(len(features) + len(trend_basis.to_basis)) >= len(features)

    def __len__(self) -> int:
        return len(self.free)

    @property
    def labels(self) -> list[str]:
        smooth = [f"kernel {j}" for j in range(len(self.features))]
        return smooth + [f"trend {j}" for j in range(len(self.to_basis))]

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split a (p, k) tensor into the rows of the kernel and those of the trend."""
        return values[: len(self.features)], values[len(self.features) :]

    def stacked(self, smooth: Tensor, trend: Tensor) -> Tensor:
        """Turn a solver's `c` and `b` into coefficients on the basis."""
        return torch.cat([smooth, self.to_basis @ trend])

    def for_solver(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a target on the basis into the solver's terms.

        This is the transpose of `stacked`.
        """
        smooth, trend = self.split(target)
        return smooth, self.to_basis.T @ trend

    def unreached(self, target: Tensor) -> Array:
        """Return a target's part along the combinations of the trend that vanish on the rows."""
        return to_host(self.null.T @ self.split(target)[1])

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


@dataclass(frozen=True, eq=False)
class ExactRepresenter:
    """The Riesz representer of an exact solver, which is no combination of the stage's basis:

        alpha(z) = (sum_j before_j m(k(z, .))_j - sum_i eta_i k(z, Z_i)) / penalty + F(z) b.

    `before` is `eta_{t-1}`. `penalty` is positive, and may have a value for each column.
    """

    stage: Stage
    basis: KernelBasis
    before: Array
    eta: Tensor
    penalty: float | Array

    def __call__(self, points: Points) -> Array:
        return to_host(self._smooth(points).addmm_(self.basis.trend(points), self._on_trend))

    @cached_property
    def _on_trend(self) -> Tensor:
        """Solve for `b` on the stage's rows, where `alpha` is known to be `n eta / weights`."""
        trend, to_basis, stage = self.basis.trend, self.basis.to_basis, self.stage
        scale = to_device(stage.rows.weights, self.eta.device).sqrt()[:, None]
        rest = len(scale) * self.eta / scale - scale * self._smooth(Points(stage.inputs))
        return to_basis @ ((scale * trend(stage.inputs) @ to_basis).T @ rest)

    def _smooth(self, points: Points) -> Tensor:
        device, stage = self.eta.device, self.stage
        total = -self.basis.features.products(points, self.eta, None)[0]
        for centres, c in stage.terms:
            sections = Sections(self.basis.kernel, centres[:])
            total += sections.products(points, to_device(c * self.before, device), None)[0]
        return total / to_device(self.penalty, device)
