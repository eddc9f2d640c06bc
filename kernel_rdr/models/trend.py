"""The columns that a stage leaves unpenalised."""

import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.devices import blocks
from kernel_rdr.kernels.scaling import Scaling

TRENDS = ("treatments", "constant", "linear", None)
_RANK = 1e-10  # Relative singular value below which standardised columns are collinear.


class Trend:
    """`F(z)`: a constant and some standardised columns of z, or nothing at all.

    Attributes
    ----------
    to_basis : Tensor of shape (p, q)
        `scale * F(inputs) @ to_basis` is orthonormal on the stage's rows.
    null : Tensor of shape (p, p - q)
        The combinations of F's columns that vanish on the rows.
    """

    def __init__(self, kind: str | None, stage: Stage, scaling: Scaling) -> None:
        everything = range(stage.inputs.shape[1])
        self.columns = list(
            {"treatments": stage.treatments, "linear": everything}.get(kind or "", ())
        )
        self.constant, self._scaling = kind is not None, scaling

    def orthonormalize(self, weighted: Tensor) -> Tensor:
        """Set both attributes from `scale * F(inputs)`, or from the R of its QR factorisation.

        Returns `weighted @ to_basis`.
        """
        short = len(weighted) < weighted.shape[1]
        left, values, right = torch.linalg.svd(weighted, full_matrices=short)
        rank = int((values > _RANK * values[:1]).sum())
        self.to_basis, self.null = right[:rank].T / values[:rank], right[rank:].T
        return left[:, :rank].contiguous()

    def __call__(self, points: Points | Array) -> Tensor:
        """`F(points)`, of shape (len(points), p)."""
        values = self._scaling.centre.new_ones(len(points), self.constant + len(self.columns))
        if self.columns:
            for rows in blocks(len(points), 65_536):
                values[rows, 1:] = self._scaling(points[rows])[:, self.columns]
        return values

    def level(self, response: Tensor) -> Tensor:
        """An offset, (k,), for the constant to take, so a constant outcome leaves exact zeros."""
        return response.median(dim=0).values * self.constant
