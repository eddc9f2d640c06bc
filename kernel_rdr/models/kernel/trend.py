"""The columns that a stage leaves unpenalised."""

from dataclasses import dataclass

from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.designs.stage import Stage
from kernel_rdr.kernels.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Trend:
    """`F(z)`: a constant and some standardised columns of z, or nothing at all."""

    constant: bool
    columns: list[int]
    standard: Scaling

    @classmethod
    def of(cls, kind: str | None, stage: Stage, standard: Scaling) -> "Trend":
        columns = {"treatments": stage.treatments, "linear": range(len(stage.labels))}
        return cls(kind is not None, list(columns.get(kind or "", ())), standard)

    def __call__(self, points: Points | Array) -> Tensor:
        """`F(points)`, of shape (len(points), p)."""
        values = self.standard.centre.new_ones(len(points), self.constant + len(self.columns))
        if self.columns:
            for rows in blocks(len(points), 65_536):
                values[rows, 1:] = self.standard(points[rows])[:, self.columns]
        return values
