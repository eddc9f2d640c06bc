"""Ridge regression on r features, as two passes over the rows and r x r algebra between them.

With `X = S phi(inputs)`, both passes take any part of the rows, given that part's rows of Q.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kernel_rdr.arrays import blocks
from kernel_rdr.devices import EPS, to_host
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.solvers.dual import require_finite
from kernel_rdr.solvers.held_out import leave_out_low_rank
from kernel_rdr.solvers.landmarks import Whitened
from kernel_rdr.solvers.panels import add_lower_gram_, symmetric, times_upper_
from kernel_rdr.solvers.problem import Precision, Problem, rounding_level


def block_rows(device: torch.device) -> int:
    return 4096 if device.type == "cpu" else 32_768


def sums(features: Whitened, problem: Problem, projected: Tensor) -> Tensor:
    """The lower half of `X'X`, then `Q'X`, then `projected' X`: (r + q + k, r)."""
    rank, thin = len(features), torch.cat([problem.trend, projected], dim=1)
    total = projected.new_zeros(rank + thin.shape[1], rank)
    for rows in blocks(len(projected), block_rows(problem.device)):
        # Whitening the sum instead of each block would square the condition number.
        x = features.dense(problem.inputs[rows])
        add_lower_gram_(total[:rank], x.mul_(problem.scale[rows]) if problem.weighted else x)
        total[rank:].addmm_(thin[rows].T, x)
    return total


class Gram:
    """`matrix = X'P X` and `on_trend = Q'X`, from the first r + q rows of the total of `sums`."""

    def __init__(self, features: Whitened, total: Tensor, eps: float) -> None:
        rank = len(features)
        require_finite(total[:rank])
        self.features, self._eps = features, eps
        self.on_trend = total[rank:].clone()
        self.cutoff = rounding_level(rank, float(total[:rank].trace()))
        self.matrix = symmetric(total[:rank]) - self.on_trend.T @ self.on_trend

    def factor(self, ridge: float) -> "Root":
        identity = torch.eye(len(self.matrix), dtype=torch.float64, device=self.matrix.device)
        shifted, least = self.matrix + ridge * identity, ridge
        lower, failure = torch.linalg.cholesky_ex(shifted)
        if ridge > self.cutoff and not failure:
            root = torch.linalg.solve_triangular(lower.T, identity, upper=True)
        else:
            values, vectors = torch.linalg.eigh(shifted)
            values = values.where(values > self.cutoff, torch.inf)
            # An RQ factorisation makes this root triangular too.
            root = torch.linalg.qr((vectors * values.rsqrt()).flip(0).T).R.T.flip(0, 1)
            least = float(values.min()) if len(values) else 1.0
        # Whitening amplifies the kernel's rounding, and so does a small ridge.
        noise = self._eps * (float(shifted.trace()) / least) ** 0.5
        error = self.cutoff / least + 10 * (noise + EPS * self.features.amplification)
        return Root(self, root, Precision(1e3 * EPS, error))


class Root(NamedTuple):
    """An upper-triangular `R` with `R R' = (X'P X + ridge I)^+`."""

    gram: Gram
    upper: Tensor
    precision: Precision

    def solve(self, moments: Tensor, along_trend: Tensor) -> tuple[Tensor, Tensor, "Hat"]:
        """`c` and `b` from `X'P response` and `Q' response`, and what the second pass needs."""
        gram, rotated = self.gram, self.upper.T @ moments
        smooth, whitener = self.upper @ rotated, gram.features.whitener @ self.upper
        hat = Hat(gram.features.sections, whitener, gram.on_trend @ self.upper, rotated)
        return smooth, along_trend - gram.on_trend @ smooth, hat

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Tensor:
        """The `c` of the weights `P X c + Q trend`."""
        return self.upper @ (self.upper.T @ (coefficients - self.gram.on_trend.T @ trend))


class Hat(NamedTuple):
    """`P X R = S sections whitener - Q on_trend`, and the fit's coefficients on its columns."""

    sections: Sections
    whitener: Tensor
    on_trend: Tensor
    rotated: Tensor

    def residuals(self, problem: Problem, projected: Tensor) -> tuple[Tensor, Tensor]:
        """Return the in-sample and held-out residuals, from one evaluation of the features."""
        residuals, q = torch.empty_like(projected), len(self.on_trend)

        def root(rows: slice | Tensor) -> Tensor:
            points = problem.inputs[rows if isinstance(rows, slice) else to_host(rows)]
            x = times_upper_(self.sections.dense(points), self.whitener)
            if problem.weighted:
                x.mul_(problem.scale[rows])
            if q:
                x.addmm_(problem.trend[rows], self.on_trend, alpha=-1)
            residuals[rows] = projected[rows] - (self.rotated.T @ x.T).T
            return torch.cat([problem.trend[rows], x], dim=1) if q else x

        block = block_rows(problem.device)
        return residuals, leave_out_low_rank(residuals, root, problem.clusters, block)
