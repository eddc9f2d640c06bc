"""Preconditioned conjugate gradients for a batch of systems that share their matrix products."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    """The result of a batch of solves. `error` bounds the relative error of every system."""

    solution: Tensor
    iterations: int
    error: float


def conjugate_gradients(
    operator: Operator,
    precondition: Operator,
    right: Tensor,
    least_eigenvalue: float,
    tolerance: float,
    max_iterations: int,
) -> Iterate:
    """Solve `operator(x) = right`, with one system along the last axis for each leading index.

    The iteration stops when `|residual| / (least_eigenvalue |x|)` is within the tolerance. That
    ratio bounds the relative error of x, which the residual relative to `right` would not.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(dim=-1, keepdim=True)

    # Reading the error makes the host wait for the device, so an accelerator does it less often.
    # In between, a flag on the device stops the steps, so every device gives the same answer.
    stride = 1 if right.device.type == "cpu" else 5
    error, iterations = right.new_full((), torch.inf), right.new_zeros(())
    x, residual = torch.zeros_like(right), right.clone()
    direction, energy = torch.zeros_like(right), torch.ones_like(right[..., :1])
    for iteration in range(1, max_iterations + 1):
        corrected = precondition(residual)
        previous, energy = energy, inner(residual, corrected)
        direction = corrected + _ratio(energy, previous) * direction
        product = operator(direction)
        going = error > tolerance
        step = _ratio(energy, inner(direction, product)).where(going, 0.0)
        x.addcmul_(step, direction)
        residual.addcmul_(step, product, value=-1)
        error, iterations = relative_error(residual, x, least_eigenvalue), iterations + going
        if iteration % stride == 0 and not error > tolerance:
            break
    return Iterate(x, int(iterations), float(error))


def relative_error(residual: Tensor, solution: Tensor, least_eigenvalue: float) -> Tensor:
    sizes = residual.norm(dim=-1)
    return (sizes / (least_eigenvalue * solution.norm(dim=-1))).where(sizes != 0, 0.0).max()


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, or zero if `bottom` is zero, as for a system that is already solved."""
    return (top / bottom).where(bottom != 0, 0.0)
