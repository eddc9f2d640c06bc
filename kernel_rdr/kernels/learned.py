"""The default kernel: a Matern and a linear kernel, on inputs that were learned from the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import empty, side_by_side, to_device
from kernel_rdr.kernels.scaling import Scaling

COSINES = 10


@dataclass(frozen=True, eq=False)
class Fenced(Scaling):
    """Scaling that replaces values outside `low` to `high`, both (d,), by the column's centre."""

    low: Tensor
    high: Tensor
    fenced: bool

    def __call__(self, points: Array | Tensor, columns: slice | list[int] = slice(None)) -> Tensor:
        values = to_device(points, self.device)[:, columns]
        standard = empty(values.shape, self.device)
        torch.sub(values, self.centre[columns], out=standard).div_(self.spread[columns])
        if self.fenced:
            standard.masked_fill_((values < self.low[columns]) | (values > self.high[columns]), 0)
        return standard


class Warp(NamedTuple):
    """A rising map of one of the Matern's inputs: linear between `knots`, and beyond them."""

    position: int
    knots: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        piece = torch.searchsorted(self.knots[1:-1], x.contiguous())
        slopes = self.values.diff() / self.knots.diff()
        return torch.addcmul(self.values[piece], slopes[piece], x - self.knots[piece])


class Curve(NamedTuple):
    """Cosines of one of the Matern's inputs, from `low` to `high`, and constant beyond.

    Under a linear kernel they give that input a smooth effect of its own. A Matern in many inputs
    would need far more rows to learn a sum of such effects.
    """

    position: int
    low: float
    high: float

    def __call__(self, smooth: Tensor) -> Tensor:
        """Return the cosines, (n, COSINES). Those of higher frequency have smaller amplitude."""
        orders = torch.arange(1, COSINES + 1, dtype=smooth.dtype, device=smooth.device)
        angle = (smooth[:, self.position, None] - self.low) * (math.pi / (self.high - self.low))
        return (angle.clamp(0, math.pi) * orders).cos() * orders**-1.5


class Step(NamedTuple):
    """`1[u > threshold]`, or with a positive `width` the logistic `(u - threshold) / width`.

    `u` is the weighted sum of some columns, in their own units. The first weight is 1.
    """

    columns: tuple[int, ...]
    weights: tuple[float, ...]
    threshold: float
    width: float = 0.0

    def position(self, points: Tensor, scaling: Fenced) -> Tensor:
        """Return `u`. A lone column keeps its outliers, so that a step can set them apart."""
        if len(self.columns) == 1:
            return points[:, self.columns[0]]
        columns = list(self.columns)
        usual = scaling.centre[columns] + scaling(points, columns) * scaling.spread[columns]
        return usual @ points.new_tensor(self.weights)

    def __call__(self, points: Tensor, scaling: Fenced) -> Tensor:
        beyond = self.position(points, scaling) - self.threshold
        return torch.sigmoid(beyond / self.width) if self.width else (beyond > 0).double()

    def described(self, labels: Sequence[str]) -> str:
        where = labels[self.columns[0]]
        for j, weight in zip(self.columns[1:], self.weights[1:], strict=True):
            where += f" {'-' if weight < 0 else '+'} {abs(weight):.3g} * {labels[j]}"
        # A gradual step's threshold is rounded to about a tenth of its width.
        digits = -math.floor(math.log10(self.width)) + 1 if self.width else 20
        return f"a step at {where} > {round(self.threshold, digits):z.12g}"


@dataclass(frozen=True, eq=False)
class Inputs:
    """Maps a stage's d columns, in their own units, to the Matern's and linear kernel's inputs.

    The Matern sees the `columns`, standardised or warped, and then the steps. The linear kernel
    sees every standardised column, and then the warps, the curves and the steps.
    """

    scaling: Fenced
    columns: list[int]
    warps: tuple[Warp, ...]
    curves: tuple[Curve, ...] = ()
    steps: tuple[Step, ...] = ()

    def to(self, device: torch.device) -> "Inputs":
        tensors = {
            name: one.to(device) for name, one in vars(self.scaling).items() if name != "fenced"
        }
        warps = (Warp(j, knots.to(device), values.to(device)) for j, knots, values in self.warps)
        return replace(self, scaling=replace(self.scaling, **tensors), warps=tuple(warps))

    def smooth(self, points: Array | Tensor) -> Tensor:
        points = to_device(points, self.scaling.device)
        values = self.scaling(points, self.columns)
        for warp in self.warps:
            values[:, warp.position] = warp(values[:, warp.position])
        # At -1 and 1, a step has the spread of a standardised column.
        return torch.column_stack(
            [values, *(2 * one(points, self.scaling) - 1 for one in self.steps)]
        )

    def linear(self, points: Array | Tensor) -> Tensor:
        standard = self.scaling(points)
        if not (self.warps or self.curves or self.steps):
            return standard
        smooth = self.smooth(points)
        warped = smooth[:, [warp.position for warp in self.warps]]
        curves = (curve(smooth) for curve in self.curves)
        return side_by_side([standard, warped, *curves, smooth[:, len(self.columns) :]])


class LearnedKernel(Kernel):
    """`a Matern52(smooth / lengthscale) + b (weights * linear)' (weights * linear)`.

    It takes a stage's columns as they are, with no standardising. `inputs` maps them to `smooth`
    and `linear`, and `kernels` holds the two terms.
    """

    def __init__(
        self, inputs: Inputs, lengthscales: Tensor, scale: Tensor, variances: Tensor
    ) -> None:
        """`variances` has a value for each linear input."""
        with torch.device(scale.device):
            super().__init__()
            smooth = ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=len(lengthscales))).double()
            linear = LinearKernel().double()
            smooth.base_kernel.lengthscale, smooth.outputscale = lengthscales, scale
            linear.variance = variances.mean()
        self.inputs, self.kernels = inputs, torch.nn.ModuleList([smooth, linear])
        self.register_buffer("weights", (variances / variances.mean()).sqrt())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **settings: object) -> Tensor:
        smooth = (self.inputs.smooth(x).to(x1) for x in (x1, x2))
        linear = (self.inputs.linear(x).to(x1) * self.weights for x in (x1, x2))
        first, second = self.kernels
        return first(*smooth, diag=diag).to_dense() + second(*linear, diag=diag).to_dense()

    def described(self, labels: Sequence[str]) -> tuple[str, ...]:
        """What was learned, in the columns' own names and units."""
        inputs, scaling = self.inputs, self.inputs.scaling
        fences = {
            (j, x) for ends in (scaling.low, scaling.high) for j, x in enumerate(ends.tolist())
        }
        steps = [
            f"the far values of {labels[step.columns[0]]} set apart"
            if (step.columns[0], step.threshold) in fences
            else step.described(labels)
            for step in inputs.steps
        ]
        warps = [f"{labels[inputs.columns[warp.position]]} on a log scale" for warp in inputs.warps]
        return tuple(dict.fromkeys([*steps, *warps]))
