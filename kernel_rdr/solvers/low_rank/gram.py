"""Ridge regression on r features, as two passes over the rows and r x r algebra between them.

With `X = S phi(inputs)`, both passes take any part of the rows, given that part's rows of Q.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.computing import block_size
from kernel_rdr.devices import EPS, to_device
from kernel_rdr.solvers.dual import require_finite
from kernel_rdr.solvers.half_products import add_lower_gram_
from kernel_rdr.solvers.held_out import (
    Clusters,
    RowReader,
    by_row,
    columns_by_ridge,
    leave_out_low_rank,
)
from kernel_rdr.solvers.low_rank.landmarks import LandmarkFeatures
from kernel_rdr.solvers.problem import Precision, Problem, rounding_level

_GPU_ROWS = 2**17


def block_rows(device: torch.device, rank: int) -> int:
    """How many rows of features to hold at once. On a CPU, they should stay in the cache."""
    if device.type == "cpu":
        return 4096 if rank < 400 else 2048
    return block_size(device, 3 * 8 * rank, _GPU_ROWS)


def sums(features: LandmarkFeatures, problem: Problem, projected: Tensor) -> Tensor:
    """For the reduced X: the lower half of `X'X`, then `Q'X` and `projected' X`, (r + q + k, r)."""
    rank, thin = len(features), torch.cat([problem.trend, projected], dim=1)
    total = projected.new_zeros(rank + thin.shape[1], rank)
    for rows in blocks(len(projected), block_rows(problem.device, rank)):
        x = features.reduced(problem.inputs[rows])
        add_lower_gram_(total[:rank], x.mul_(problem.scale[rows]) if problem.weighted else x)
        total[rank:].addmm_(thin[rows].T, x)
    return total


class Gram:
    """`matrix = X'P X` and `on_trend = Q'X`, from `squares = X'X`.

    The features were computed to the relative precision `eps`, and then multiplied by a matrix
    that can magnify rounding by `amplification`.
    """

    def __init__(
        self, squares: Tensor, on_trend: Tensor, eps: float = EPS, amplification: float = 1.0
    ) -> None:
        require_finite(squares)
        self.on_trend, self._eps, self._amplification = on_trend, eps, amplification
        self.trace = float(squares.trace())
        self.cutoff = rounding_level(len(squares), self.trace)
        self.matrix = squares - on_trend.T @ on_trend

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.eigh(self.matrix)

    def factor(self, ridge: float | Array) -> "InverseFactor":
        """One ridge takes a Cholesky factor, and an array of one a response takes `spectrum`."""
        ridges, least = np.atleast_1d(ridge), float(np.min(ridge))
        if not np.ndim(ridge) and least > self.cutoff:
            identity = torch.eye(len(self.matrix), dtype=torch.float64, device=self.matrix.device)
            lower, failure = torch.linalg.cholesky_ex(self.matrix + least * identity)
            if not failure:
                upper = torch.linalg.solve_triangular(lower.T, identity, upper=True)
                precision = self._precision(least, least)
                return InverseFactor(self.on_trend, upper, None, ridges, precision)
        values, vectors = self.spectrum
        shifted = values[:, None] + to_device(ridges, values.device)
        shifted = shifted.where(shifted > self.cutoff, torch.inf)
        precision = self._precision(least, float(shifted.min()))
        return InverseFactor(self.on_trend, vectors, shifted.reciprocal(), ridges, precision)

    def _precision(self, ridge: float, least: float) -> Precision:
        """Whitening amplifies the kernel's rounding, and so does a small `least` eigenvalue."""
        trace = float(self.matrix.trace()) + len(self.matrix) * ridge
        noise = self._eps * (abs(trace) / least) ** 0.5
        return Precision(1e3 * EPS, self.cutoff / least + 10 * (noise + EPS * self._amplification))


class InverseFactor(NamedTuple):
    """`R diag(gains_j) R' = (X'P X + ridges_j I)^+`, for the `rotation` R and gains, (r, j).

    Without gains, they are all 1 and R is upper triangular.
    """

    on_trend: Tensor
    rotation: Tensor
    gains: Tensor | None
    ridges: Array
    precision: Precision

    def rotated(self, moments: Tensor) -> Tensor:
        """From `X'P response` to the coefficients on `X R`."""
        values = self.rotation.T @ moments
        return values if self.gains is None else self.gains * values

    def hat(self, moments: Tensor) -> "RotatedFit":
        on_trend = self.on_trend @ self.rotation
        return RotatedFit(on_trend, self.rotated(moments), self.gains, self.ridges)


class RotatedFit(NamedTuple):
    """What the second pass needs: `Q'X R`, and the fit's coefficients on the columns of `P X R`."""

    on_trend: Tensor
    coefficients: Tensor
    gains: Tensor | None
    ridges: Array

    def residuals(
        self, features: RowReader, trend: Tensor, clusters: Clusters | None, projected: Tensor
    ) -> tuple[Tensor, Tensor]:
        """In sample and held out. `features(rows)` gives those rows of `X R`, to be overwritten."""
        residuals = torch.empty_like(projected)
        block = block_rows(trend.device, len(self.coefficients))
        held_out = torch.empty_like(projected)

        def fitted(rows: slice | Tensor) -> Tensor:
            x = features(rows)
            if trend.shape[1]:
                x.addmm_(trend[rows], self.on_trend, alpha=-1)
            residuals[rows] = projected[rows] - (self.coefficients.T @ x.T).T
            return x

        if clusters is None:
            for span in blocks(len(projected), block):
                x = fitted(span).square_()
                leverages = x.sum(dim=1, keepdim=True) if self.gains is None else x @ self.gains
                leverages += trend[span].square().sum(dim=1, keepdim=True)
                held_out[span] = by_row(residuals[span], 1 - leverages)
            return residuals, held_out
        for j, columns in columns_by_ridge(self.ridges):  # Blocks take a pass for each ridge.

            def root(rows: slice | Tensor, j: int = j) -> Tensor:
                x = fitted(rows)
                x = x if self.gains is None else x.mul_(self.gains[:, j].sqrt())
                return torch.cat([trend[rows], x], dim=1)

            held_out[:, columns] = leave_out_low_rank(residuals, root, clusters, block)[:, columns]
        return residuals, held_out
