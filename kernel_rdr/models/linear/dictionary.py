"""A finite dictionary of functions, from a formula or from the stage's own columns."""

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.computing import block_size, computing
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.linear.formula import Expansion

_ROWS = 131_072


class Additive:
    """The default dictionary: a constant, every column, and each treatment times each modifier."""

    def __init__(self, stage: Stage) -> None:
        self._pairs = [(i, j) for i in stage.treatments for j in stage.modifiers]
        products = (f"{stage.labels[i]}:{stage.labels[j]}" for i, j in self._pairs)
        self.labels = ["Intercept", *stage.labels, *products]
        position = np.arange(len(self.labels)) - 1
        self.constant, self.linear = position < 0, np.isin(position, range(len(stage.labels)))
        self.treatments = np.isin(position, stage.treatments)

    def __call__(self, points: Array) -> Array:
        products = (points[:, i] * points[:, j] for i, j in self._pairs)
        return np.column_stack([np.ones(len(points)), points, *products])


class Dictionary:
    """A linear model's p features `phi(z)`, as a `Basis`.

    Standardising gives each column variance 1 on the stage's rows. It centres the columns only if
    there is an intercept, so the span never changes. The mask `intercept` marks that column if it
    is unpenalised, and `free` marks all unpenalised columns.
    """

    def __init__(
        self,
        expansion: Expansion | Additive,
        scaling: Scaling,
        trend: str | None,
        standardize: bool,
    ) -> None:
        """Mark the unpenalised columns. `scaling` standardises those of the expansion."""
        self._expansion, self.labels = expansion, expansion.labels
        self.free = self.intercept = expansion.constant & (trend is not None)
        if trend in ("treatments", "linear"):
            self.free = self.free | getattr(expansion, trend)
        centred = to_device(~expansion.constant & expansion.constant.any(), scaling.device)
        scaling = Scaling(scaling.centre * centred, scaling.spread)
        self._scaling = scaling if standardize else Scaling.identity(len(self.free), scaling.device)
        self.device = scaling.device

    def __len__(self) -> int:
        return len(self.free)

    def dense(self, points: Points | Array, rows: slice = slice(None)) -> Tensor:
        return self._scaling(self._expansion(points[rows]))

    @computing
    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        plain = isinstance(self._expansion, Additive) and len(self) == 1 + points.base.shape[1]
        alike = points.values is not None and len(points.values) == 1
        if plain and alike and len(points) and len(points.columns) > 8:
            return self._from_first(points, coefficients, weights)
        values, moments = [], []
        for rows in blocks(max(len(points), 1), block_size(self.device, 3 * 8 * len(self), _ROWS)):
            block = self.dense(points, rows)
            # An empty slice of the block would keep all of it in memory.
            no_values, no_moments = (
                block.new_empty(len(block), 0),
                block.new_empty(len(self.free), 0),
            )
            values.append(no_values if coefficients is None else block @ coefficients)
            moments.append(no_moments if weights is None else block.T @ weights[rows])
        return torch.cat(values), torch.stack(moments).sum(dim=0)

    def _from_first(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Points that set many columns alike differ from their first only in the few others."""
        kept = np.setdiff1d(range(len(self) - 1), points.columns)
        first, at = self.dense(points, slice(1)), (1 + kept).tolist()
        steps = to_device(points.base[:, kept] - points.base[0, kept], self.device)
        steps = steps / self._scaling.spread[at]
        values, moments = steps[:, :0], first.T[:, :0]
        if coefficients is not None:
            values = torch.addmm(first @ coefficients, steps, coefficients[at])
        if weights is not None:
            moments = first.T * weights.sum(dim=0)
            moments[at] += steps.T @ weights
        return values, moments

    def kernel_matrix(self, points: Points, inputs: Array) -> Tensor:
        return self.dense(points) @ self.dense(inputs).T
