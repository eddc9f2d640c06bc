"""A kernel matrix that exists one cache-sized tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points
from kernel_rdr.devices import blocks
from kernel_rdr.kernels.formulas import Fused, formula_for
from kernel_rdr.kernels.modules import Module
from kernel_rdr.kernels.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Kernel:
    """`k(x, y) = module(scaling(x), scaling(y))`."""

    module: Module
    scaling: Scaling


class Sections:
    """The functions `k(., centre_j)`, evaluated at any points: `K[i, j] = k(point_i, centre_j)`.

    `centres` is (m, d). Points stay on the host, and go to the device a block at a time.
    """

    def __init__(self, kernel: Kernel, centres: Array) -> None:
        self.centres, self._scaling = centres, kernel.scaling
        scaled = kernel.scaling(centres)
        self._formula = formula_for(kernel.module, origin=scaled.mean(dim=0))
        self._right = self._formula.right(scaled)
        if scaled.device.type != "cpu":
            self._tile = (4096, 4096)  # Enough work to hide the cost of launching it.
        elif isinstance(self._formula, Fused):
            self._tile = (256, 512)  # The buffers stay in the level 2 cache.
        else:
            self._tile = (512, 1024)  # A call to GPyTorch has a high fixed cost.

    def __len__(self) -> int:
        return len(self.centres)

    def tiles(
        self, points: Points | Array, stop: int | None = None
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield `(rows, columns, K[rows, columns])` for the first `stop` columns, or all.

        Each tile is overwritten by the next.
        """
        columns = list(blocks(len(self) if stop is None else stop, self._tile[1]))
        height = self._tile[0] * self._tile[1] // columns[0].stop
        scratch = self._right.new_empty(3 * min(height, len(points)) * columns[0].stop)
        for batch in blocks(len(points), 32 * height):
            left = self._formula.left(self._scaling(points[batch]))
            for part in blocks(len(left), height):
                rows = slice(batch.start + part.start, batch.start + part.stop)
                for span in columns:
                    yield rows, span, self._formula.tile(left[part], self._right[span], scratch)

    def dense(self, points: Points | Array, stop: int | None = None) -> Tensor:
        """`K[:, :stop]`."""
        matrix = self._right.new_empty(len(points), len(self) if stop is None else stop)
        for rows, columns, tile in self.tiles(points, stop):
            matrix[rows, columns] = tile
        return matrix

    # Both products put the thin factor on the left, which BLAS does two to three times as fast.

    def matmul(self, points: Points | Array, coefficients: Tensor) -> Tensor:
        """`K @ coefficients`: (m, k) to (len(points), k)."""
        thin = coefficients.T.contiguous()
        product = thin.new_zeros(len(thin), len(points))
        for rows, columns, tile in self.tiles(points):
            product[:, rows].addmm_(thin[:, columns], tile.T)
        return product.T

    def rmatmul(self, points: Points | Array, weights: Tensor) -> Tensor:
        """`K' @ weights`: (len(points), k) to (m, k)."""
        thin = weights.T.contiguous()
        product = torch.zeros(len(thin), len(self), dtype=thin.dtype, device=thin.device)
        for rows, columns, tile in self.tiles(points):
            product[:, columns].addmm_(thin[:, rows], tile)
        return product.T
