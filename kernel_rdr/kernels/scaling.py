"""Centring and scaling columns, applied to each block as it reaches the device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.devices import EPS, blocks, to_device

_ROWS = 65_536


def moment(inputs: Array, shares: Array, origin: Array, power: int) -> Array:
    """`sum_i shares_i (inputs_i - origin)^power`, of shape (d,)."""
    total = np.zeros(len(origin))
    for rows in blocks(len(inputs), _ROWS):
        total += np.einsum("i,ij->j", shares[rows], (inputs[rows] - origin) ** power)
    return total


@dataclass(frozen=True, eq=False)
class Scaling:
    """`(z - centre) / spread`, both of shape (d,). `varies` marks the columns that do."""

    centre: Tensor
    spread: Tensor
    varies: Tensor

    @classmethod
    def standardizing(cls, inputs: Array, weights: Array, device: torch.device) -> "Scaling":
        """To weighted mean 0 and variance 1. A constant column is only centred."""
        return cls.from_moments(partial(moment, inputs, weights / weights.sum()), inputs[0], device)

    @classmethod
    def from_moments(
        cls, about: Callable[[Array, int], Array], first: Array, device: torch.device
    ) -> "Scaling":
        """The same, when `about(origin, power)` is the mean of `(z - origin)^power`."""
        # Measured from one of the rows, a constant column is exactly zero.
        centre = first + about(first, 1)
        spread = np.sqrt(about(centre, 2))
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
