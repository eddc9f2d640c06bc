"""Low-rank features: the kernel at some landmarks, whitened."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.devices import to_host
from kernel_rdr.errors import InputError, argument
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.solvers.half_products import times_upper
from kernel_rdr.solvers.pivoted import PivotedCholesky
from kernel_rdr.solvers.problem import Candidates


class RankRule(NamedTuple):
    """Lets the rank follow the share of the kernel that the landmarks miss.

    The rank falls to the least that misses a `negligible` share. It rises to `most` if the rank
    that was asked for misses more than a `small` one.
    """

    negligible: float = 0.0
    small: float = np.inf
    most: int = 0


def candidate_count(rank: int) -> int:
    return max(10_000, 5 * rank)


class LandmarkFeatures:
    """`phi(z) = k(z, landmarks) W`, where `W W'` inverts the landmarks' kernel matrix.

    The same features serve observed and counterfactual points, so the identities hold exactly.

    Attributes
    ----------
    missed : array of shape (r + 1,)
        The share of the kernel's trace that the first 0 to r landmarks miss, on the candidates.
    amplification : float
        By how much W can magnify rounding.
    """

    def __init__(
        self,
        kernel: Kernel,
        draw: Callable[[int, int], Candidates],
        rank: int,
        seed: int,
        rule: RankRule,
    ) -> None:
        inputs, strata, importance = draw(candidate_count(rank), seed)
        generator, device = np.random.default_rng(seed), kernel.scaling.device
        ones = kernel.scaling.centre.new_ones(len(inputs), 1)
        pivoted = PivotedCholesky(kernel, inputs, ones, max(rank, rule.most), generator)
        shuffled = generator.permutation(len(inputs))
        shuffled = shuffled[importance[shuffled] > 0]
        pivoted.grow(first=shuffled[np.unique(strata[shuffled], return_index=True)[1]])
        least = len(pivoted.pivots)
        while True:
            missed = _missed(pivoted)
            if len(missed) > rank and missed[rank] > rule.small:
                rank = rule.most
            if missed[-1] < rule.negligible:
                rank = min(rank, max(int(np.argmax(missed < rule.negligible)), least))
            if len(missed) > rank or not pivoted.grow(importance):
                break
        if not len(pivoted.pivots):
            raise InputError(
                "The kernel is zero on all inputs. Check it, or pass "
                + argument("solver", "cholesky", "solver=Cholesky()")
                + "."
            )
        pivots = pivoted.pivots[:rank]
        upper = pivoted.factor[:rank, torch.as_tensor(pivots, device=device)].triu()
        identity = torch.eye(len(upper), dtype=upper.dtype, device=device)
        self.sections = Sections(kernel, inputs[pivots])
        self.whitener = torch.linalg.solve_triangular(upper, identity, upper=True).contiguous()
        self.missed = missed[: len(pivots) + 1]
        self.amplification = float(upper.norm() * self.whitener.norm())

    def __len__(self) -> int:
        return len(self.whitener)

    def dense(self, points: Points | Array) -> Tensor:
        return times_upper(self.sections.dense(points), self.whitener)

    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        unwhitened = None if coefficients is None else self.whitener @ coefficients
        values, moments = self.sections.products(points, unwhitened, weights)
        return values, self.whitener.T @ moments

    def report(self) -> dict[str, object]:
        return {"solver": "Nystrom", "rank": len(self), "kernel_missed": float(self.missed[-1])}


def _missed(pivoted: PivotedCholesky) -> Array:
    """The share of the trace that each rank from 0 misses, summed so that no digits cancel."""
    gains = torch.linalg.vector_norm(pivoted.factor, dim=1).square().flip(0)
    left = to_host(torch.cat([pivoted.residual.sum()[None], gains])).cumsum()[::-1]
    return left / (pivoted.trace or 1)
