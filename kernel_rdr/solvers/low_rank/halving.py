"""How far half the landmarks would move the estimates, with no further pass over the rows.

The landmarks are nested, so the sums of a lower rank are the leading block of those at hand. With
the Gram matrix G, a stage's target t and its response's moments m, the regression is
`c = (G + ridge)^-1 m`, the weights are `b = (G + riesz_ridge)^-1 t`, and the stage adds
`t'c + b'(m - G c)` to the doubly robust estimate.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_host


class HalfRankMoves(NamedTuple):
    """Each chain's move, (k,), and the covariance, (k, k), that noise alone gives the moves."""

    moves: Array
    covariance: Array

    @classmethod
    def of(
        cls,
        gram: Tensor,
        half: int,
        c: Tensor,
        b: Tensor,
        ridges: tuple[float, float],
        noise: Array,
    ) -> Self:
        """`noise`, (k, k), is the covariance of a row's residuals."""
        moments, target = gram @ c + ridges[0] * c, gram @ b + ridges[1] * b
        identity = torch.eye(half, dtype=gram.dtype, device=gram.device)

        def coarse(right: Tensor, ridge: float) -> Tensor:
            solved = torch.linalg.solve_ex(gram[:half, :half] + ridge * identity, right[:half])
            return torch.cat([solved.result, 0 * right[half:]])

        def added(c: Tensor, b: Tensor) -> Tensor:
            return (target * c + b * (moments - gram @ c)).sum(dim=0)

        coarse_c, coarse_b = coarse(moments, ridges[0]), coarse(target, ridges[1])
        moves = added(c, b) - added(coarse_c, coarse_b)
        return cls(to_host(moves), to_host((b - coarse_b).T @ gram @ (b - coarse_b)) * noise)
