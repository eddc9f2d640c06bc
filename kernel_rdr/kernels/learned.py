"""The default kernel: a Matern and a linear kernel, on inputs that were learned from the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Fenced(Scaling):
    """A value below `low` or above `high`, both of shape (d,), is taken for the column's centre."""

    low: Tensor
    high: Tensor
    fenced: bool

    def __call__(self, points: Array | Tensor) -> Tensor:
        points = to_device(points, self.device)
        standard = super().__call__(points)
        if self.fenced:
            return standard.masked_fill((points < self.low) | (points > self.high), 0)
        return standard


class Warp(NamedTuple):
    """A rising map of one standardised column: linear between `knots`, and beyond the last ones."""

    column: int
    knots: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        piece = torch.searchsorted(self.knots[1:-1], x.contiguous())
        slopes = self.values.diff() / self.knots.diff()
        return torch.addcmul(self.values[piece], slopes[piece], x - self.knots[piece])


class Step(NamedTuple):
    """`1[u > threshold]`, or with a positive `width` the logistic `(u - threshold) / width`.

    `u` is the weighted sum of some columns, in their own units.
    """

    columns: tuple[int, ...]
    weights: tuple[float, ...]
    threshold: float
    width: float = 0.0

    def position(self, points: Tensor, scaling: Scaling) -> Tensor:
        """`u`. A column by itself keeps its far values, so that a step can set them apart."""
        if len(self.columns) == 1:
            return points[:, self.columns[0]]
        columns = list(self.columns)
        usual = torch.addcmul(scaling.centre, scaling(points), scaling.spread)
        return usual[:, columns] @ points.new_tensor(self.weights)

    def __call__(self, points: Tensor, scaling: Scaling) -> Tensor:
        beyond = self.position(points, scaling) - self.threshold
        return torch.sigmoid(beyond / self.width) if self.width else (beyond > 0).double()

    def described(self, labels: Sequence[str]) -> str:
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if weight == 1 else f'{abs(weight):.3g} '}{labels[j]}"
            for j, weight in zip(self.columns, self.weights, strict=True)
        ]
        where = " ".join(terms).removeprefix("+ ")
        shown = float(f"{self.threshold:.3g}") if self.width else self.threshold
        return f"a step at {where} > {shown:z.10g}"


@dataclass(frozen=True, eq=False)
class Inputs:
    """From a stage's d columns, in their own units, to what each of the two kernels sees.

    The linear kernel sees every standardised column, then each warp, then each step. The Matern
    sees those at the positions `smooth`, which has a warp in place of its column, and the steps.
    """

    scaling: Fenced
    warps: tuple[Warp, ...]
    smooth: tuple[int, ...]
    steps: tuple[Step, ...] = ()

    def __call__(self, points: Array | Tensor) -> tuple[Tensor, Tensor]:
        """For the Matern, and for the linear kernel."""
        points = to_device(points, self.scaling.device)
        standard = self.scaling(points)
        warped = [warp(standard[:, warp.column]) for warp in self.warps]
        # At -1 and 1, a step has the spread of a standardised column.
        steps = [2 * step(points, self.scaling) - 1 for step in self.steps]
        linear = torch.column_stack([standard, *warped, *steps]) if warped or steps else standard
        first_step = linear.shape[1] - len(steps)
        return linear[:, [*self.smooth, *range(first_step, linear.shape[1])]], linear


class LearnedKernel(Kernel):
    """`a Matern52(smooth / lengthscale) + b (weights * linear)' (weights * linear)`.

    It takes a stage's columns as they are, with no standardising. `inputs` maps them to `smooth`
    and `linear`, and `kernels` holds the two terms.
    """

    def __init__(
        self, inputs: Inputs, lengthscales: Tensor, scale: Tensor, variances: Tensor
    ) -> None:
        """`variances` has a value for each linear input."""
        super().__init__()
        with torch.device(scale.device):
            smooth = ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=len(lengthscales))).double()
            linear = LinearKernel().double()
            smooth.base_kernel.lengthscale, smooth.outputscale = lengthscales, scale
            linear.variance = variances.mean()
        self.inputs, self.kernels = inputs, torch.nn.ModuleList([smooth, linear])
        self.register_buffer("weights", (variances / variances.mean()).sqrt())

    def sides(self, points: Array | Tensor) -> tuple[Tensor, Tensor]:
        """What the Matern and the linear kernel are applied to."""
        smooth, linear = (side.to(self.weights) for side in self.inputs(points))
        return smooth, linear * self.weights

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **settings: object) -> Tensor:
        pairs = zip(self.kernels, self.sides(x1), self.sides(x2), strict=True)
        smooth, linear = (kernel(a, b, diag=diag).to_dense() for kernel, a, b in pairs)
        return smooth + linear

    def described(self, labels: Sequence[str]) -> tuple[str, ...]:
        """What was learned, in the columns' own names and units."""
        warps = [f"{labels[warp.column]} on a log scale" for warp in self.inputs.warps]
        return (*(step.described(labels) for step in self.inputs.steps), *warps)
