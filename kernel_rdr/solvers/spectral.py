"""One eigendecomposition, which serves every ridge and gives the pseudoinverse at zero."""

import torch
from torch import Tensor

from kernel_rdr.devices import blocks
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.solvers.dual import DualSmoother, Projected
from kernel_rdr.solvers.held_out import leave_out
from kernel_rdr.solvers.problem import Problem, require_memory

_INDEFINITE = 1e-6  # Matern-1/2 through GPyTorch is off by 4e-8, so allow more than rounding.


class SpectralSystem:
    """`A = V diag(values) V'`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.features = problem, Sections(problem.kernel, problem.inputs)
        n = len(problem.inputs)
        remedy = "Pass a larger penalty, or solver=Nystrom()."
        require_memory("The pseudoinverse", 24.0 * n**2, n, problem.device, remedy)
        projected = Projected(problem, self.features)
        self.kernel_trend, self.level = projected.kernel_trend, projected.level
        rounding, matrix = projected.cutoff, projected.matrix.dense().T
        del projected
        # A column-major output lets LAPACK work in place.
        values, self.vectors = torch.linalg.eigh(
            matrix, UPLO="U", out=(matrix.new_empty(len(matrix)), matrix)
        )
        least, greatest = values[[0, -1]].tolist()
        if -least > max(_INDEFINITE * greatest, rounding):
            raise InputError(
                f"The kernel is not positive semi-definite on these inputs: its eigenvalues run "
                f"from {least:.3g} to {greatest:.3g}. Choose another kernel."
            )
        self.cutoff = max(rounding, -2 * least)
        self.values = values.clamp(min=0)

    def factor(self, ridge: float, last: bool = False) -> "SpectralSmoother":
        return SpectralSmoother(self, ridge)

    def report(self) -> dict[str, object]:
        return {"solver": "pseudoinverse", "rank": int((self.values > self.cutoff).sum())}


class SpectralSmoother(DualSmoother):
    """Applied in the eigenbasis: multiplying by a dense pseudoinverse loses half the digits."""

    def __init__(self, system: SpectralSystem, ridge: float) -> None:
        self.vectors, self.level = system.vectors, system.level
        shifted = system.values + ridge
        kept = shifted > system.cutoff
        self.inverse = shifted.reciprocal().where(kept, 0.0)[:, None]
        self.unfitted = (ridge / shifted).where(kept, 1.0)[:, None]
        error = system.cutoff * float(self.inverse.max())
        super().__init__(system.problem, system.kernel_trend, ridge, error)

    def solve(self, values: Tensor) -> Tensor:
        return self.vectors @ (self.inverse * (self.vectors.T @ values))

    def residuals(self, projected: Tensor, solution: Tensor) -> Tensor:
        return self.vectors @ (self.unfitted * (self.vectors.T @ projected))

    def held_out(self, residuals: Tensor, projected: Tensor) -> Tensor:
        roots = (
            self.unfitted[part].sqrt() * self.vectors.T[part]
            for part in blocks(len(residuals), 512)
        )
        less = (self.ridge / (self.ridge + self.level)) ** 0.5 * self.problem.trend
        return leave_out(residuals, roots, less, float(self.unfitted.mean()), self.problem.clusters)
