"""Low-rank features: the kernel at some landmarks, whitened."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.devices import to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.solvers.half_products import times_upper
from kernel_rdr.solvers.pivoted import PivotedCholesky
from kernel_rdr.solvers.problem import CHOLESKY, Candidates

_LEAST_REDUCED, _MAGNIFIED = 128, 100.0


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


def choose_landmarks(
    kernel: Kernel, candidates: Candidates, rank: int, seed: int, rule: RankRule
) -> tuple["LandmarkFeatures", Tensor]:
    """Return the features, and their values at the m candidates, (m, r), which come free."""
    (inputs, strata, importance), generator = candidates, np.random.default_rng(seed)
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
        raise InputError("The kernel is zero on all inputs. Check it, or pass " + CHOLESKY + ".")
    return LandmarkFeatures(kernel, inputs, pivoted, rank), pivoted.factor[:rank].T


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

    def __init__(self, kernel: Kernel, inputs: Array, pivoted: PivotedCholesky, rank: int) -> None:
        missed, device = _missed(pivoted), kernel.scaling.device
        pivots = pivoted.pivots[:rank]
        upper = pivoted.factor[:rank, torch.as_tensor(pivots, device=device)].triu()
        identity = torch.eye(len(upper), dtype=upper.dtype, device=device)
        self.sections = Sections(kernel, inputs[pivots])
        self.whitener = torch.linalg.solve_triangular(upper, identity, upper=True).contiguous()
        self.missed = missed[: len(pivots) + 1]
        self.amplification = float(upper.norm() * self.whitener.norm())
        m = _leading(self.missed * pivoted.trace / len(inputs), self.whitener)
        self._on_leading = self.whitener[:m, :m] @ upper[:m, m:]
        self.reduces = m < len(self)

    def __len__(self) -> int:
        return len(self.whitener)

    def dense(self, points: Points | Array) -> Tensor:
        return times_upper(self.sections.dense(points), self.whitener)

    def reduced(self, points: Array) -> Tensor:
        """Features that are quick to compute, and that `completed` turns into `phi`.

        The first few are whitened, and the others only lose their fit on those. That removes what
        is large and shared, which is what would cost a sum of squares its digits.
        """
        if not self.reduces:
            return self.dense(points)
        x, m = self.sections.dense(points), len(self._on_leading)
        x[:, m:].addmm_(x[:, :m], self._on_leading, alpha=-1)
        x[:, :m] = x[:, :m] @ self.whitener[:m, :m]
        return x

    def completed(self, x: Tensor, left: bool = False) -> Tensor:
        """`x V`, or `V x` if V is on the `left`, where `phi = reduced V`."""
        m = len(self._on_leading)
        rest = self.whitener[m:, m:]
        if left:
            return torch.cat([x[:m], rest @ x[m:]])
        return torch.cat([x[:, :m], times_upper(x[:, m:], rest)], dim=1)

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


def _leading(missed: Array, whitener: Tensor) -> int:
    """How many features have to be whitened row by row, for their Gram matrix to keep its digits.

    `missed` has the mean variance that each rank leaves. Whitening the others in the sum magnifies
    its rounding by their squared covariances, times the whitener's squared norm.
    """
    rank, gains = len(whitener), -np.diff(missed)
    for m in (rank // 16, rank // 8, rank // 4) if rank >= _LEAST_REDUCED else ():
        if gains[m:] @ gains[m:] * float(whitener[m:, m:].norm()) ** 2 < _MAGNIFIED * missed[0]:
            return m
    return rank
