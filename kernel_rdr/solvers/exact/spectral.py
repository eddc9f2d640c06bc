"""One eigendecomposition, which serves every ridge and gives the pseudoinverse at zero."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.memory import require_memory
from kernel_rdr.solvers.dual import DualSmoother, Projected
from kernel_rdr.solvers.held_out import LEVERAGE_ONE, by_row, columns_by_ridge, leave_out
from kernel_rdr.solvers.problem import NYSTROM, Problem, Solver

_CUSOLVER_ROWS = 20_000
_INDEFINITE = 1e-6  # Matern-1/2 through GPyTorch is off by 4e-8, so allow more than rounding.


@dataclass(frozen=True)
class Eigendecomposition(Solver):
    """Gives Cholesky's answers for every ridge, at the cost of about twenty factorisations."""

    def prepare(self, problem: Problem) -> "SpectralSystem":
        return SpectralSystem(problem)

    def memory(self, rows: int, stages: int) -> float:
        return 8.0 * rows**2 * (stages + 2)


class SpectralSystem:
    """`A = V diag(values) V'`."""

    solver = Eigendecomposition()

    def __init__(self, problem: Problem) -> None:
        self.problem, self.features = problem, Sections(problem.kernel, problem.inputs)
        n = len(problem.inputs)
        remedy = "Pass a larger penalty, or " + NYSTROM + "."
        require_memory("The pseudoinverse", 24.0 * n**2, f"{n:,} rows", remedy, problem.device)
        projected = Projected(problem, self.features)
        self.kernel_trend, self.level = projected.kernel_trend, projected.level
        rounding, matrix = projected.cutoff, projected.matrix.dense().T
        del projected
        values, self.vectors = _eigh_(matrix)
        least, greatest = values[[0, -1]].tolist()
        if -least > max(_INDEFINITE * greatest, rounding):
            raise InputError(
                f"The kernel is not positive semi-definite on these inputs: its eigenvalues run "
                f"from {least:.3g} to {greatest:.3g}. Choose another kernel."
            )
        self.cutoff = max(rounding, -2 * least)
        self.values = values.clamp(min=0)

    def factor(self, ridge: float | Array, last: bool = False) -> "SpectralSmoother":
        """`ridge` is one number, or an array with a ridge for each column of the response."""
        return SpectralSmoother(self, ridge)

    def degrees_of_freedom(self, ridges: Array) -> Array:
        """The trace of the hat matrix at each ridge."""
        smoother = self.factor(ridges)
        unfitted = smoother.unfitted.sum(dim=0) - self.problem.trend.shape[1] * smoother.surplus
        return len(self.values) - to_host(unfitted)

    def report(self) -> dict[str, object]:
        return {"solver": "pseudoinverse", "rank": int((self.values > self.cutoff).sum())}


class SpectralSmoother(DualSmoother):
    """Solves in the eigenbasis, as multiplying by a dense pseudoinverse loses half the digits."""

    def __init__(self, system: SpectralSystem, ridge: float | Array) -> None:
        self.vectors, self.ridges = system.vectors, np.atleast_1d(ridge)
        ridges = to_device(self.ridges, system.problem.device)
        shifted = system.values[:, None] + ridges
        kept = shifted > system.cutoff
        self.inverse = shifted.reciprocal().where(kept, 0.0)
        # I - hat = V diag(unfitted) V' - surplus Q Q'
        self.unfitted = (ridges / shifted).where(kept, 1.0)
        self.surplus = ridges / (ridges + system.level)
        error = system.cutoff * float(self.inverse.max())
        super().__init__(system.problem, system.kernel_trend, system.cutoff, error)

    def solve(self, values: Tensor) -> Tensor:
        return self.vectors @ (self.inverse * (self.vectors.T @ values))

    def residuals(self, projected: Tensor, solution: Tensor) -> Tensor:
        return self.vectors @ (self.unfitted * (self.vectors.T @ projected))

    def held_out(self, residuals: Tensor, projected: Tensor) -> Tensor:
        trend, clusters = self.problem.trend, self.problem.clusters
        units = self.unfitted.mean(dim=0)
        parts = list(blocks(len(residuals), 256))
        if clusters is None:
            diagonal = -trend.square().sum(dim=1, keepdim=True) * self.surplus
            for part in parts:
                diagonal.addmm_(self.vectors[:, part].square(), self.unfitted[part])
            return by_row(residuals, diagonal, LEVERAGE_ONE * units)

        held_out = torch.empty_like(residuals)
        for j, columns in columns_by_ridge(self.ridges):
            roots = (self.unfitted[part, j, None].sqrt() * self.vectors.T[part] for part in parts)
            less = self.surplus[j].sqrt() * trend
            own = residuals[:, columns]
            held_out[:, columns] = leave_out(own, roots, less, float(units[j]), clusters)
        return held_out


def _eigh_(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose a column-major matrix from its upper half, which LAPACK can do in place."""
    if matrix.device.type != "cpu" and len(matrix) > _CUSOLVER_ROWS:
        try:
            return torch.linalg.eigh(matrix, UPLO="U")
        except RuntimeError:  # Some versions of cuSOLVER refuse a matrix this large.
            values, vectors = _eigh_(matrix.cpu())
            return values.to(matrix.device), matrix.copy_(vectors)
    return torch.linalg.eigh(matrix, UPLO="U", out=(matrix.new_empty(len(matrix)), matrix))
