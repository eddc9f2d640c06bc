"""Systems that take a different ridge for each column, from one eigendecomposition."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.rows.parts import PerPart, whole
from kernel_rdr.solvers.cholesky import Cholesky
from kernel_rdr.solvers.held_out import by_row, leave_out_low_rank
from kernel_rdr.solvers.low_rank import block_rows
from kernel_rdr.solvers.nystrom import LowRankSystem
from kernel_rdr.solvers.problem import Precision, Problem, Representer, Solution, Solver
from kernel_rdr.solvers.spectral import SpectralSystem, columns_by_ridge


@dataclass(frozen=True)
class Eigendecomposition(Solver):
    """Gives Cholesky's answers for every ridge, at the cost of about twenty factorisations."""

    def prepare(self, problem: Problem) -> "ExactPath":
        return ExactPath(problem)

    def memory(self, rows: int, stages: int) -> float:
        return 8.0 * rows**2 * (stages + 2)


class ExactPath(SpectralSystem):
    solver = Cholesky()

    def degrees_of_freedom(self, ridges: Array) -> Array:
        """The trace of the hat matrix at each ridge."""
        smoother = self.factor(ridges)
        unfitted = smoother.unfitted.sum(dim=0) - self.problem.trend.shape[1] * smoother.surplus
        return len(self.values) - to_host(unfitted)


class LowRankPath:
    """A low-rank system in the eigenbasis of its Gram matrix: `gram = V diag(values) V'`."""

    def __init__(self, system: LowRankSystem) -> None:
        self.system, self.problem = system, system.problem
        self.features, self.solver, self.report = system.features, system.solver, system.report
        self.values, self.vectors = torch.linalg.eigh(system.gram.matrix)

    def factor(self, ridges: float | Array, last: bool = False) -> "LowRankPathSmoother":
        return LowRankPathSmoother(self, ridges)

    def degrees_of_freedom(self, ridges: Array) -> Array:
        return self.problem.trend.shape[1] + to_host(self.values @ self.factor(ridges).inverse)


class LowRankPathSmoother:
    precision = Precision(0, 0)  # No identity is checked on a path.

    def __init__(self, path: LowRankPath, ridges: float | Array) -> None:
        self.system, self.problem, self.vectors = path.system, path.problem, path.vectors
        self.ridges = np.atleast_1d(ridges)
        self.cutoff = self.system.gram.cutoff
        shifted = path.values[:, None] + to_device(self.ridges, self.problem.device)
        self.inverse = shifted.reciprocal().where(shifted > self.cutoff, 0.0)

    def regress(self, response: PerPart[Tensor]) -> Solution:
        response = whole(response)
        system, problem, trend = self.system, self.problem, self.problem.trend
        projected = problem.project(response)
        rotated = self.inverse * (self.vectors.T @ system.moments(projected))
        coefficients = self.vectors @ rotated
        whitener, on_trend = (
            system.features.whitener @ self.vectors,
            system.gram.on_trend @ self.vectors,
        )

        def features(rows: slice | Tensor) -> Tensor:
            """Some rows of `P X V`."""
            points = problem.inputs[rows if isinstance(rows, slice) else to_host(rows)]
            x = (system.features.sections.dense(points) @ whitener).mul_(problem.scale[rows])
            return x.addmm_(trend[rows], on_trend, alpha=-1)

        residuals, held_out = torch.empty_like(projected), torch.empty_like(projected)
        for span in blocks(len(response), block_rows(problem.device)):
            x = features(span)
            residuals[span] = projected[span] - x @ rotated
            leverages = x.square_() @ self.inverse + trend[span].square().sum(dim=1, keepdim=True)
            held_out[span] = by_row(residuals[span], 1 - leverages)
        if problem.clusters is not None:  # Blocks of the hat matrix take a pass for each ridge.
            for j, columns in columns_by_ridge(self.ridges):

                def root(rows: slice | Tensor, j: int = j) -> Tensor:
                    return torch.cat(
                        [trend[rows], features(rows) * self.inverse[:, j].sqrt()], dim=1
                    )

                held_out[:, columns] = leave_out_low_rank(
                    residuals[:, columns], root, problem.clusters
                )
        unpenalised = trend.T @ response - system.gram.on_trend @ coefficients
        return Solution(coefficients, unpenalised, residuals, held_out)

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Representer:
        rotated = self.vectors.T @ (coefficients - self.system.gram.on_trend.T @ trend)
        return self.system.representer(self.vectors @ (self.inverse * rotated), trend)
