"""Centring and scaling columns, applied to each block as it reaches the device."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.devices import EPS, laid_out_as, to_device
from kernel_rdr.rows.parts import Rows

_CACHED = 2**17  # So many values stay in the cache.


@dataclass(frozen=True, eq=False)
class Scaling:
    """`(z - centre) / spread`, both of shape (d,)."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def standardizing(
        cls, rows: Rows[tuple[Array, Array]], first: Array, device: torch.device
    ) -> "Scaling":
        """Build the scaling to weighted mean 0 and variance 1. A constant column is only centred.

        Each part holds values, (n, d), and their shares of the total weight, (n, 1) or (n, d).
        `first` is any one row: measured from there, a constant column is exactly zero.
        """
        centre = first + rows.total(partial(_moment, first, 1))
        spread = np.sqrt(rows.total(partial(_moment, centre, 2)))
        varies = spread > 8 * EPS * np.abs(centre)
        return cls(to_device(centre, device), to_device(np.where(varies, spread, 1.0), device))

    @classmethod
    def identity(cls, width: int, device: torch.device) -> "Scaling":
        return cls(to_device(np.zeros(width), device), to_device(np.ones(width), device))

    def except_for(self, columns: list[int]) -> "Scaling":
        """Return a copy of this scaling that leaves the given columns unchanged."""
        if not columns:
            return self
        kept = to_device(np.isin(np.arange(len(self.centre)), columns), self.device) > 0
        return Scaling(self.centre.masked_fill(kept, 0), self.spread.masked_fill(kept, 1))

    @property
    def device(self) -> torch.device:
        return self.centre.device

    def __call__(self, points: Array | Tensor) -> Tensor:
        return (to_device(points, self.device) - self.centre).div_(self.spread)


@dataclass(frozen=True, eq=False)
class TrimmedScaling(Scaling):
    """Scaling that replaces values outside `low` to `high`, both (d,), by the column's centre."""

    low: Tensor
    high: Tensor
    trims: bool

    def __call__(self, points: Array | Tensor) -> Tensor:
        values = to_device(points, self.device)
        standard = torch.sub(values, self.centre, out=laid_out_as(values, values.shape[1]))
        standard.div_(self.spread)
        if self.trims:
            standard.masked_fill_((values < self.low) | (values > self.high), 0)
        return standard


def _moment(origin: Array, power: int, part: tuple[Array, Array]) -> Array:
    """`sum_i shares_i (values_i - origin)^power`, of shape (d,)."""
    (values, shares), total = part, np.zeros(len(origin))
    for rows in blocks(len(values), 1 + _CACHED // max(len(origin), 1)):
        total += np.einsum("ij,ij->j", shares[rows], (values[rows] - origin) ** power)
    return total
