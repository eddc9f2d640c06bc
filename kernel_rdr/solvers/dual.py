"""What the exact solvers share: a coefficient for each row, and the trend projected out.

The symbols are those of `problem.py`. With K scaled by S on both sides, let
`A = P K P + level * Q Q'`. Then

    c = (A + ridge I)^-1 P response,        b = Q' (response - K c).

The `level` term changes neither c nor b, and keeps the trend's directions from having the smallest
eigenvalues of A. At ridge zero the formulas hold with a pseudoinverse, as the limit of small
ridges.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from kernel_rdr.arrays import blocks
from kernel_rdr.devices import EPS
from kernel_rdr.errors import InputError, argument
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.problem import Precision, Problem, Representer, Solution
from kernel_rdr.solvers.triangle import Triangle


def kernel_triangle(problem: Problem, sections: Sections) -> Triangle:
    """`S K S`. Symmetry halves the evaluations."""
    scale, strips = problem.scale, []
    for rows in blocks(len(scale), 512 if scale.device.type == "cpu" else 4096):
        strip = sections.dense(problem.inputs[rows], stop=rows.stop)
        if problem.weighted:
            strip.mul_(scale[rows]).mul_(scale[: rows.stop].T)
        strips.append(strip)
    return Triangle(strips)


class Projected:
    """The matrix A, with `K Q` (n, q) and the size below which an eigenvalue is rounding."""

    def __init__(self, problem: Problem, sections: Sections) -> None:
        self.matrix, trend = kernel_triangle(problem, sections), problem.trend
        total, self.kernel_trend = self.matrix.trace(), self.matrix.symmetric_matmul(trend)
        require_finite(total, self.kernel_trend)
        trace = float(total)
        self.level = trace / len(trend) if trace > 0 else 1.0
        self.cutoff = problem.rounding(trace)
        if trend.shape[1]:
            half = (trend @ (trend.T @ self.kernel_trend) + self.level * trend) / 2
            self.matrix.symmetric_subtract_(trend, self.kernel_trend - half)


def require_finite(*values: Tensor) -> None:
    if not all(torch.isfinite(value).all() for value in values):
        raise InputError(
            "The kernel matrix has values that are not finite. Check the kernel's parameters, "
            "or pass " + argument("standardize", True) + "."
        )


class DualSmoother(ABC):
    """The formulas above, given a way to apply `(A + ridge I)^-1`."""

    def __init__(self, problem: Problem, kernel_trend: Tensor, cutoff: float, error: float) -> None:
        self.problem, self.kernel_trend, self.cutoff = problem, kernel_trend, cutoff
        self.precision = Precision(residual=1e3 * EPS, error=error + 1e3 * EPS)

    @abstractmethod
    def solve(self, values: Tensor) -> Tensor:
        """`(A + ridge I)^-1 values`."""

    @abstractmethod
    def held_out(self, residuals: Tensor, projected: Tensor) -> Tensor: ...

    @abstractmethod
    def residuals(self, projected: Tensor, solution: Tensor) -> Tensor: ...

    def regress(self, response: PerPart[Tensor]) -> Solution:
        response = in_memory(response)
        projected = self.problem.project(response)
        solution = self.problem.project(self.solve(projected))
        residuals = self.residuals(projected, solution)
        trend = self.problem.trend.T @ response - self.kernel_trend.T @ solution
        held_out = self.held_out(residuals, projected)
        return Solution(self.problem.scale * solution, trend, residuals, held_out)

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Representer:
        project = self.problem.project
        unbalanced = project(self.problem.scale * coefficients - self.kernel_trend @ trend)
        return Representer(self.problem.trend @ trend + project(self.solve(unbalanced)))
