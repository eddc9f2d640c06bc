"""Randomly pivoted Cholesky: a low-rank factor whose pivots favour the rows it explains least."""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import empty, to_device, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.solvers.dual import require_finite

_PROPOSALS = 160
_INDEFINITE = 1e-2  # Rounding cannot put a residual this share of the largest diagonal below 0.


class PivotedCholesky:
    """`S K S ~ factor' factor`, grown a block at a time, always in float64.

    Pivots are proposed in proportion to the residual diagonal, and each is then accepted with
    the share of its residual that the block's earlier pivots leave. That is the distribution of
    one-at-a-time pivoting, at the speed of matrix products.

    Attributes
    ----------
    pivots : array of shape (r,)
    residual : Tensor of shape (n,)
        The diagonal of `S K S - factor' factor`.
    """

    def __init__(
        self, kernel: Kernel, inputs: Array, scale: Tensor, most: int, generator: Generator
    ) -> None:
        self._kernel, self._inputs = replace(kernel, dtype=torch.float64), inputs
        self._sections, self._scale = Sections(self._kernel, inputs), scale[:, 0]
        self._generator = generator
        self._rows = empty((min(most, len(inputs)), len(inputs)), scale.device)
        self.pivots = np.empty(0, dtype=int)
        self.residual = self._kernel.diagonal(inputs) * self._scale**2
        require_finite(self.residual)
        self.trace, self._largest = float(self.residual.sum()), float(self.residual.max())
        # A residual below this floor is rounding error, or as a pivot would amplify the rounding
        # error in the kernel's values.
        self._floor = to_host(self.residual) * (1e-11 if kernel.dtype == torch.float64 else 1e-6)
        self._latest = self._rows[:0]

    @property
    def factor(self) -> Tensor:
        """The factor built so far, of shape (r, n)."""
        return self._rows[: len(self.pivots)]

    def residual_norm(self) -> float:
        """Estimate the residual matrix's largest eigenvalue from the latest block of pivots."""
        if not len(self._latest):
            return 0.0
        latest = float(torch.linalg.eigvalsh(self._latest @ self._latest.T)[-1])
        return min(latest, float(self.residual.sum()))

    def grow(self, importance: Array | float = 1.0, first: Array | None = None) -> bool:
        """Add a block of pivots, or the rows `first`. False if the factor is full or exact."""
        room, residual = len(self._rows) - len(self.pivots), to_host(self.residual)
        odds = np.where(residual > self._floor, residual, 0) * importance
        if not room or not odds.any():
            return False
        if first is None:
            proposed = self._generator.choice(len(odds), _PROPOSALS, p=odds / odds.sum())
            bars = self._generator.random(_PROPOSALS) * residual[proposed]
        else:
            proposed, bars = first, np.zeros(len(first))

        index = torch.as_tensor(proposed, device=self._rows.device)
        points, scale, known = self._inputs[proposed], self._scale[index], self.factor[:, index]
        among = scale[:, None] * Sections(self._kernel, points).dense(points) * scale
        block = to_host(among.addmm_(known.T, known, alpha=-1))
        # The running diagonal drifts by rounding, and a stale entry would be proposed for ever.
        self.residual[index] = to_device(block.diagonal().clip(min=0), index.device)
        accepted, lower = _accept(block, np.maximum(bars, self._floor[proposed]), room)

        rows = self._rows[len(self.pivots) :][: len(accepted)]
        torch.mul(self._sections.dense(points[accepted]), self._scale, out=rows)
        rows.mul_(scale[accepted, None]).addmm_(known[:, accepted].T, self.factor, alpha=-1)
        triangle = to_device(lower, index.device)
        rows.copy_(torch.linalg.solve_triangular(triangle.T, rows.T, upper=True, left=False).T)
        if self.residual.sub_(rows.square().sum(dim=0)).min() < -_INDEFINITE * self._largest:
            raise InputError(
                "The kernel is not positive semi-definite on these inputs. Choose another kernel."
            )
        self.residual.clamp_(min=0)
        self.residual[index[accepted]] = 0
        self.pivots, self._latest = np.r_[self.pivots, proposed[accepted]], rows
        return True


def _accept(block: Array, bars: Array, room: int) -> tuple[list[int], Array]:
    """Accept each pivot whose residual still exceeds its bar. Return those and their factor."""
    accepted: list[int] = []
    columns = np.zeros_like(block)
    for j in range(len(block)):
        done = columns[: len(accepted)]
        column = block[j, j:] - np.einsum("i,ij->j", done[:, j], done[:, j:])
        if column[0] > bars[j] and len(accepted) < room:
            columns[len(accepted), j:] = column / np.sqrt(column[0])
            accepted.append(j)
    return accepted, columns[: len(accepted), accepted].T
