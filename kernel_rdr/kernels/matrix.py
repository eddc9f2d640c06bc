"""A kernel matrix that is computed one tile, or cache-sized block, at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.computing import block_size, computing
from kernel_rdr.devices import empty, sent
from kernel_rdr.kernels.default.kernel import DefaultKernel
from kernel_rdr.kernels.formulas import Fused, formula_for
from kernel_rdr.kernels.modules import Module, bytes_per_entry, has_fast_products, multiply
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.progress import advance

_GPU_TILE = 4096, 4096
_COPIES = 6  # Mapping a block of points takes about so many copies of it.


@dataclass(frozen=True, eq=False)
class Kernel:
    """`k(x, y) = module(scaling(x), scaling(y))`, evaluated in `dtype` and summed in float64."""

    module: Module
    scaling: Scaling
    dtype: torch.dtype = torch.float64
    _tiles: dict[bool, tuple[int, int]] = field(default_factory=dict, init=False, repr=False)

    @property
    def maps(self) -> tuple[Callable[[Any], Tensor], Callable[[Any], Tensor]]:
        """Two maps of the points: to the tile formula's inputs, and to the linear term's."""
        if type(self.module) is DefaultKernel:
            return self.module.tile_inputs, self.module.features.linear
        return self.scaling, self.scaling

    def tile(self, fused: bool, point: Tensor) -> tuple[int, int]:
        """The shape of a tile. `point`, (1, d), is any input that the module accepts."""
        on_cpu = point.device.type == "cpu"
        if fused and on_cpu:
            # The scratch space stays in the cache. A tall tile is shared among the threads by rows
            # in the matrix product too, so no thread has to fetch what another wrote.
            return 1024, 256
        if fused not in self._tiles:
            # A call to GPyTorch, or a launch on a GPU, has a high fixed cost to hide.
            rows, columns = (512, 1024) if on_cpu else _GPU_TILE
            each = 3 * 8 if fused else bytes_per_entry(self.module, point)
            entries = block_size(point.device, each, rows * columns)
            while rows * columns > entries and rows > 16:
                rows, columns = rows // 2, columns // 2
            self._tiles[fused] = rows, columns
        return self._tiles[fused]

    def batches(self, rows: int, most: int) -> Iterator[slice]:
        """Split some points into batches of up to `most`, which fit on the device once mapped."""
        linear = len(self.module.weights) if type(self.module) is DefaultKernel else 0
        each = 8 * _COPIES * max(len(self.scaling.centre), linear)
        return blocks(rows, block_size(self.scaling.device, each, min(most, max(rows, 1))))

    @computing
    def diagonal(self, points: Array) -> Tensor:
        """Each `k(point, point)`."""
        smooth, flat = self.maps
        formula, variance = formula_for(self.module, smooth(points[:1]), self.dtype)
        if not isinstance(formula, Fused):  # From small blocks: not every `diag=True` works.
            parts = (points[rows] for rows in blocks(len(points), 256))
            return torch.cat([Sections(self, one).dense(one).diagonal().clone() for one in parts])
        values = empty((len(points),), self.scaling.device).fill_(formula.diagonal)
        if variance is not None:
            for rows in self.batches(len(points), 4096):
                values[rows] += (flat(points[rows]).square_() * variance).sum(dim=1)
        return values


class Sections:
    """The functions `k(., centre_j)`, evaluated at any points: `K[i, j] = k(point_i, centre_j)`.

    `centres` is (m, d). Points stay on the host, and go to the device a block at a time.
    """

    @computing
    def __init__(self, kernel: Kernel, centres: Array) -> None:
        self.centres, (self._smooth, self._flat), self._dtype = centres, kernel.maps, kernel.dtype
        self._batches = kernel.batches
        scaled, self._device = self._smooth(centres), kernel.scaling.device
        self._formula, variance = formula_for(kernel.module, scaled, kernel.dtype)
        # A linear term has low rank already, so it is applied apart from the tiles.
        self._linear = None if variance is None else self._flat(centres) * variance
        self._right = self._formula.right(scaled).to(kernel.dtype)
        self.fused = isinstance(self._formula, Fused)
        self._tile = kernel.tile(self.fused, scaled[:1])
        #: The module, if it has a fast product of its own. That is used in float64 only.
        fast = kernel.dtype == torch.float64 and has_fast_products(kernel.module)
        self.fast = kernel.module if fast else None
        if self.fast is not None:  # Such a kernel's cost goes by the rows of a block alone.
            self._tile = 256, 8192

    def __len__(self) -> int:
        return len(self.centres)

    def _tiles(
        self, points: Points | Array, stop: int | None = None
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield `(rows, columns, K[rows, columns])` for the first `stop` columns, or all.

        The linear term is left out. Each tile is overwritten by the next.
        """
        width = math.ceil(len(self) / max(math.ceil(len(self) / self._tile[1]), 1))
        spans = list(blocks(len(self), width or 1) if stop is None else blocks(stop, self._tile[1]))
        if not spans:
            return
        columns = [(span, self._right[span]) for span in spans]
        height = min(self._tile[0] * self._tile[1] // spans[0].stop, len(points)) or 1
        scratch = self._right.new_empty(3 * height * spans[0].stop)
        for batch in self._batches(len(points), 32 * height):
            scaled = self._smooth(sent(points, batch, self._device))
            left = self._formula.left(scaled).to(self._dtype)
            for part in blocks(len(left), height):
                rows, some = slice(batch.start + part.start, batch.start + part.stop), left[part]
                for span, right in columns:
                    yield rows, span, self._formula.tile(some, right, scratch).double()
            advance(len(left) * spans[-1].stop)

    @computing
    def dense(self, points: Points | Array, stop: int | None = None) -> Tensor:
        """`K[:, :stop]`."""
        matrix = empty((len(points), len(self) if stop is None else stop), self._device)
        for rows, columns, tile in self._tiles(points, stop):
            matrix[rows, columns] = tile
        if self._linear is not None:
            for rows in self._batches(len(points), len(points)):
                flat = self._flat(sent(points, rows, self._device))
                matrix[rows].addmm_(flat, self._linear[:stop].T)
        return matrix

    @computing
    def products(
        self, points: Points | Array, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`K @ coefficients` and `K' @ weights`, from one evaluation of K.

        They are (len(points), k) and (m, k), with no columns for an argument that is None.
        """
        # With the thin factor on the left, BLAS is two to three times as fast.
        right, left = (None if x is None else x.T.contiguous() for x in (coefficients, weights))
        values = empty((0 if right is None else len(right), len(points)), self._device).zero_()
        moments = empty((0 if left is None else len(left), len(self)), self._device).zero_()
        for rows in () if self.fast is None else self._batches(len(points), 65_536):
            scaled = self._smooth(points[rows])
            if right is not None:
                values[:, rows] = multiply(self.fast, scaled, self._right, right.T).T
            if left is not None:
                moments += multiply(self.fast, self._right, scaled, left[:, rows].T).T
        for rows, columns, tile in self._tiles(points) if self.fast is None else ():
            if right is not None:
                values[:, rows].addmm_(right[:, columns], tile.T)
            if left is not None:
                moments[:, columns].addmm_(left[:, rows], tile)
        if self._linear is not None:
            most = 1 + 4 * math.prod(self._tile) // self._linear.shape[1]
            for rows in self._batches(len(points), most):
                scaled = self._flat(sent(points, rows, self._device))
                if right is not None:
                    values[:, rows].addmm_(right @ self._linear, scaled.T)
                if left is not None:
                    moments.addmm_(left[:, rows] @ scaled, self._linear.T)
        return values.T, moments.T

    @computing
    def symmetric_matmul(self, values: Tensor) -> Tensor:
        """`K @ values` at the centres themselves, evaluating only the lower half."""
        if self.fast is not None:
            return self.products(self.centres, values, None)[0]
        thin = values.T.contiguous()
        product = torch.zeros_like(thin)
        for strip in blocks(len(self), self._tile[1]):
            own, result = thin[:, strip], product[:, strip]
            for rows, columns, tile in self._tiles(self.centres[strip], stop=strip.stop):
                result[:, rows].addmm_(thin[:, columns], tile.T)
                if columns != strip:
                    product[:, columns].addmm_(own[:, rows], tile)
        if self._linear is not None:
            product.addmm_(thin @ self._linear, self._flat(self.centres).T)
        return product.T
