"""The Matern kernel, from one matrix product and a few operations in place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kernel_rdr.arrays import blocks
from kernel_rdr.devices import empty

# exp(-70) is far below rounding, and much smaller values breed subnormal numbers, which are slow.
FURTHEST = 70.0
LOG2_E = math.log2(math.e)  # Powers of two are quicker than `exp`.
_CACHED = 2**17


def left_factor(u: Tensor) -> Tensor:
    """`[u, |u|^2, 1]`. Times the transposed `right_factor(v)`, it gives the squared distances."""
    norms = (u * u).sum(dim=1, keepdim=True)
    if u.stride(0) == 1:  # What is stored by columns stays so, since a transposing copy is slow.
        return torch.cat([u.T, norms.T, torch.ones_like(norms.T)]).T
    return torch.cat([u, norms, torch.ones_like(norms)], dim=1)


def right_factor(v: Tensor) -> Tensor:
    v, norms, ones = left_factor(v).tensor_split([-2, -1], dim=1)
    return torch.cat([-2 * v, ones, norms], dim=1)


def matern_(squared: Tensor, rough: Tensor, scratch: Tensor, log_scale: float = 0.0) -> None:
    """From squared distances r^2, write two Materns, both times the scale, over the arguments.

    `squared` becomes `(1 + r + r^2 / 3) exp(-r)`, which has smoothness 5/2, and `rough` becomes
    `(1 + r) exp(-r)`, which has 3/2.
    """
    squared.clamp_(1e-30, FURTHEST**2)
    r = torch.rsqrt(squared, out=rough).mul_(squared)  # Twice as fast as PyTorch's square root.
    decay = torch.sub(log_scale * LOG2_E, r, alpha=LOG2_E, out=scratch).exp2_()
    torch.addcmul(decay, decay, r, out=rough)
    torch.addcmul(rough, decay, squared, value=1 / 3, out=squared)


class MaternValues(NamedTuple):
    """The Matern-5/2 between points u and v, and what its derivatives are made of.

    The derivative of `values` in the logarithm of a lengthscale is `slopes * (u_j - v_j)^2 / 3`.
    """

    values: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, u: Tensor, v: Tensor) -> "MaternValues":
        values, slopes = (empty((len(u), len(v)), u.device, u.dtype) for _ in range(2))
        left, right = left_factor(u), right_factor(v).T
        # On a CPU, each block stays in the cache through all its operations.
        height = 1 + _CACHED // len(v) if u.device.type == "cpu" else len(u)
        scratch = torch.empty_like(values[:height])
        for rows in blocks(len(u), height):
            squared = torch.mm(left[rows], right, out=values[rows])
            matern_(squared, slopes[rows], scratch[: len(squared)])
        return cls(values, slopes)
