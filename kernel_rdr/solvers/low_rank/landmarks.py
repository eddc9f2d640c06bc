"""Low-rank features: the kernel at some landmarks, whitened."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.devices import to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.solvers.half_products import times_upper_
from kernel_rdr.solvers.pivoted import PivotedCholesky
from kernel_rdr.solvers.problem import Candidates

# With so many more landmarks, the share that is missed may fall by this factor.
_BEYOND, _NEAR = 300, 30.0


def candidate_count(rank: int) -> int:
    return max(10_000, 5 * rank)


class Whitened:
    """`phi(z) = k(z, landmarks) W`, where `W W'` inverts the landmarks' kernel matrix.

    The same features serve observed and counterfactual points, so the identities hold exactly.

    Attributes
    ----------
    missed : float
        The share of the kernel's trace that the landmarks miss, on the rows they were chosen from.
    amplification : float
        By how much W can magnify rounding.
    """

    def __init__(
        self,
        kernel: Kernel,
        draw: Callable[[int, int], Candidates],
        rank: int,
        seed: int,
        enough: float = 0.0,
    ) -> None:
        """If some rank near this one misses less than `enough`, take the least such rank."""
        inputs, strata, importance = draw(candidate_count(rank), seed)
        generator, device = np.random.default_rng(seed), kernel.scaling.device
        ones = kernel.scaling.centre.new_ones(len(inputs), 1)
        pivoted = PivotedCholesky(kernel, inputs, ones, rank + _BEYOND * (enough > 0), generator)
        shuffled = generator.permutation(len(inputs))
        pivoted.grow(first=shuffled[np.unique(strata[shuffled], return_index=True)[1]])
        least = len(pivoted.pivots)

        def goes_on() -> bool:
            missed = float(pivoted.residual.sum()) / pivoted.trace
            return enough <= missed and (len(pivoted.pivots) < rank or missed < _NEAR * enough)

        while goes_on() and pivoted.grow(importance):
            pass
        if not len(pivoted.pivots):
            raise InputError(
                "The kernel is zero on all inputs. Check it, or pass solver=Cholesky()."
            )
        # What each rank misses, summed from the highest so that no digits cancel.
        gains = to_host(torch.linalg.vector_norm(pivoted.factor, dim=1).square())
        missed = np.r_[float(pivoted.residual.sum()), gains[::-1]].cumsum()[::-1] / pivoted.trace
        rank = max(int((missed < enough).argmax()), least) if missed[-1] < enough else rank
        pivots = pivoted.pivots[:rank]
        upper = pivoted.factor[:rank, torch.as_tensor(pivots, device=device)].triu()
        identity = torch.eye(len(upper), dtype=upper.dtype, device=device)
        self.sections = Sections(kernel, inputs[pivots])
        self.whitener = torch.linalg.solve_triangular(upper, identity, upper=True).contiguous()
        self.missed = float(missed[len(pivots)])
        self.amplification = float(upper.norm() * self.whitener.norm())

    def __len__(self) -> int:
        return len(self.whitener)

    def dense(self, points: Points | Array) -> Tensor:
        return times_upper_(self.sections.dense(points), self.whitener)

    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        unwhitened = None if coefficients is None else self.whitener @ coefficients
        values, moments = self.sections.products(points, unwhitened, weights)
        return values, self.whitener.T @ moments

    def report(self) -> dict[str, object]:
        return {"solver": "Nystrom", "rank": len(self), "kernel_missed": self.missed}
