"""The largest eigenvalue of a matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.devices import to_device

_BLOCK, _STEPS, _RESIDUAL = 24, 60, 5e-7


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], size: int, device: torch.device) -> float:
    """Block Lanczos for a positive semi-definite matrix, to a relative error under 1e-6.

    A kernel's product costs about the same for a block as for one vector, and a block copes with
    leading eigenvalues that nearly coincide.
    """
    block = to_device(np.random.default_rng(0).normal(size=(size, _BLOCK)), device)
    basis = images = block[:, :0]
    for _ in range(_STEPS):
        block = block[:, : size - basis.shape[1]]
        # Householder's columns stay orthogonal even once the block has nothing new.
        block = torch.linalg.qr(torch.cat([basis, block], dim=1)).Q[:, basis.shape[1] :]
        basis, block = torch.cat([basis, block], dim=1), apply(block)
        images = torch.cat([images, block], dim=1)
        values, vectors = torch.linalg.eigh(basis.T @ images)
        residual = (images - values[-1] * basis) @ vectors[:, -1]
        if basis.shape[1] == size or residual.norm() <= _RESIDUAL * values[-1]:
            break
    return max(float(values[-1]), 0.0)
