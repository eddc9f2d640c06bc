"""The lower half of a square matrix, stored as blocks of rows, and its Cholesky algebra.

This takes half the storage of a dense matrix, and does nearly all the work in large matrix
products. Each step is short, so the user can interrupt between steps.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kernel_rdr.progress import advance


class Triangle:
    """A symmetric or lower-triangular (n, n) matrix.

    Each of `strips` is a block of rows, stored up to and including its full square on the diagonal.
    """

    def __init__(self, strips: list[Tensor]) -> None:
        self.strips = strips

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        """Each strip, with the rows that it holds."""
        return ((slice(s.shape[1] - len(s), s.shape[1]), s) for s in self.strips)

    def __len__(self) -> int:
        return self.strips[-1].shape[1]

    def clone(self) -> "Triangle":
        return Triangle([strip.clone() for strip in self.strips])

    def trace(self) -> Tensor:
        return torch.stack([strip[:, rows].trace() for rows, strip in self]).sum()

    def dense(self) -> Tensor:
        """(n, n), with zeros above the diagonal blocks."""
        matrix = self.strips[0].new_zeros(len(self), len(self))
        for rows, strip in self:
            matrix[rows, : rows.stop] = strip
        return matrix

    def symmetric_matmul(self, values: Tensor) -> Tensor:
        """`A @ values` for a symmetric A: (n, k) to (n, k)."""
        thin = values.T.contiguous()
        product = torch.zeros_like(thin)
        for rows, strip in self:
            product[:, rows].addmm_(thin[:, : rows.stop], strip.T)
            product[:, : rows.start].addmm_(thin[:, rows], strip[:, : rows.start])
        return product.T

    def symmetric_subtract_(self, left: Tensor, right: Tensor) -> None:
        """`A -= left right' + right left'`, both (n, q)."""
        one, other = torch.cat([left, right], dim=1), torch.cat([right, left], dim=1)
        for rows, strip in self:
            strip.addmm_(one[rows], other[: rows.stop].T, alpha=-1)

    def cholesky_(self, ridge: float) -> bool:
        """Overwrite A by L, where `L L' = A + ridge I`. False if that is not positive definite."""
        failures = []
        for i, (rows, strip) in enumerate(self):
            for columns, above in Triangle(self.strips[:i]):
                block, done = strip[:, columns], slice(columns.start)
                block.addmm_(strip[:, done], above[:, done].T, alpha=-1)
                block.copy_(solve_triangular(above[:, columns].T, block, upper=True, left=False))
            block, done = strip[:, rows], slice(rows.start)
            block.addmm_(strip[:, done], strip[:, done].T, alpha=-1).diagonal().add_(ridge)
            factor, failure = torch.linalg.cholesky_ex(block)
            block.copy_(factor)
            failures.append(failure)
            advance()
        return not torch.stack(failures).any()

    def cholesky_solve(self, values: Tensor) -> Tensor:
        """`(L L')^-1 values`, by substitution forwards and then backwards: (n, k) to (n, k)."""
        x = values.T.clone(memory_format=torch.contiguous_format)
        for rows, strip in self:
            x[:, rows].addmm_(x[:, : rows.start], strip[:, : rows.start].T, alpha=-1)
            x[:, rows] = solve_triangular(strip[:, rows].T, x[:, rows], upper=True, left=False)
        for rows, strip in reversed(list(self)):
            x[:, rows] = solve_triangular(strip[:, rows], x[:, rows], upper=False, left=False)
            x[:, : rows.start].addmm_(x[:, rows], strip[:, : rows.start], alpha=-1)
        return x.T

    def inverse_strips(self, scale: float) -> Iterator[Tensor]:
        """The strips of `scale * L^-1`, in n^3 / 3 flops. One exists at a time."""
        for i, (rows, strip) in enumerate(self):
            x = torch.zeros_like(strip)
            x[:, rows].diagonal().fill_(scale)
            for columns, above in reversed(list(Triangle(self.strips[: i + 1]))):
                block = solve_triangular(above[:, columns], x[:, columns], upper=False, left=False)
                x[:, columns] = block
                x[:, : columns.start].addmm_(block, above[:, : columns.start], alpha=-1)
            yield x
