"""The columns that a stage leaves unpenalised."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.computing import block_size
from kernel_rdr.design.stage import Stage, StageGroups
from kernel_rdr.devices import sent, to_device
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.context import StageContext

_LEAST_ROWS = 5


@dataclass(frozen=True, eq=False)
class Trend:
    """The unpenalised columns `F(z)`: a constant and some standardised inputs, or none at all.

    Each of `groups` gets its own copy of these columns, so that its effect is not shrunk towards
    that of the other groups. For the same reason they are also multiplied by each of `modifiers`.
    The columns in `shared` have one coefficient for all rows.
    """

    constant: bool
    columns: list[int]
    standard: Scaling
    groups: StageGroups | None = None
    modifiers: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()

    @classmethod
    def of(cls, kind: str | None, stage: Stage, standard: Scaling) -> "Trend":
        numbers = sorted({*range(len(stage.labels))} - stage.coded.keys())
        columns = {"treatments": stage.treatments, "linear": numbers}
        return cls(kind is not None, list(columns.get(kind or "", ())), standard)

    @classmethod
    def of_default(cls, kind: str | None, context: StageContext, inputs: FeatureMap) -> "Trend":
        """Build the default kernel's trend, with the modifiers and each group that has both arms.

        The default kernel's scaling keeps outlying doses out of the trend too.
        """
        trend, modifiers = cls.of(kind, context.stage, inputs.scaling), context.stage.modifiers
        shared = (j for j in inputs.unpenalised if j not in (*trend.columns, *modifiers))
        trend = replace(trend, modifiers=modifiers, shared=tuple(shared) if trend.constant else ())
        if not (groups := context.stage.groups) or not trend.constant:
            return trend
        middle = context.stage.inputs[:, context.stage.treatments].mean(axis=0)
        least = context.rows.total(partial(_sides, middle)).min(axis=1)
        enough = least >= _LEAST_ROWS
        enough[least.argmax()] = False  # This group and the small ones use the common columns.
        groups = groups._replace(values=groups.values[enough])
        return replace(trend, groups=groups) if enough.any() else trend

    def __call__(self, points: Points | Array) -> Tensor:
        """Return `F(points)`, of shape (len(points), p)."""
        values = self.standard.centre.new_ones(len(points), self.constant + len(self.columns))
        factors = values.new_empty(len(points), len(self.modifiers))
        shared = values.new_empty(len(points), len(self.shared))
        used = self.columns or self.modifiers or self.shared
        height = block_size(values.device, 24 * len(self.standard.centre), 65_536) if used else 1
        for rows in blocks(len(points) if used else 0, height):
            standard = self.standard(sent(points, rows, values.device))
            shared[rows] = standard[:, self.shared]
            values[rows, 1:], factors[rows] = standard[:, self.columns], standard[:, self.modifiers]
        if self.groups is not None:
            members = to_device(self.groups.members(points[:]), values.device)
            factors = torch.cat([members, factors], dim=1)
        if not factors.shape[1] and not self.shared:
            return values
        products = (factors[:, :, None] * values[:, None]).flatten(1)
        return torch.cat([values, products, shared], dim=1)


def _sides(middle: Array, part: Stage) -> Array:
    """Count each group's rows: in all, above each treatment's `middle`, and not above it."""
    assert part.groups is not None
    above = part.inputs[:, part.treatments] > middle
    sides = np.column_stack([np.ones(len(above)), above, ~above])
    return part.groups.members(part.inputs).T @ sides
