"""Centring and scaling columns, applied to each block as it reaches the device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.devices import EPS, blocks, to_device

_ROWS = 65_536


@dataclass(frozen=True, eq=False)
class Scaling:
    """`(z - centre) / spread`, both of shape (d,). `varies` marks the columns that do."""

    centre: Tensor
    spread: Tensor
    varies: Tensor

    @classmethod
    def standardizing(cls, inputs: Array, weights: Array, device: torch.device) -> "Scaling":
        """To weighted mean 0 and variance 1. A constant column is only centred."""
        shares, first = weights / weights.sum(), inputs[0]

        def mean(of: Callable[[Array], Array]) -> Any:
            parts = blocks(len(inputs), _ROWS)
            return sum(np.einsum("i,ij->j", shares[rows], of(inputs[rows])) for rows in parts)

        # Measured from the first row, a constant column is exactly zero.
        centre = first + mean(lambda block: block - first)
        spread = np.sqrt(mean(lambda block: (block - centre) ** 2))
        varies = spread > 8 * EPS * np.abs(centre)
        return cls(
            to_device(centre, device),
            to_device(np.where(varies, spread, 1.0), device),
            torch.as_tensor(varies, device=device),
        )

    def identity(self) -> "Scaling":
        """A scaling of the same columns that changes nothing."""
        return Scaling(torch.zeros_like(self.centre), torch.ones_like(self.spread), self.varies)

    @property
    def device(self) -> torch.device:
        return self.centre.device

    def __call__(self, points: Array | Tensor) -> Tensor:
        return (to_device(points, self.device) - self.centre) / self.spread
