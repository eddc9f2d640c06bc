"""The held-out error at many ridges, all from one eigendecomposition."""

from collections.abc import Callable

from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem

#: From a ridge for each column of a scaled response, and that response, to held-out residuals.
HeldOut = Callable[[Array, Tensor], Tensor]


def held_out_by(system: SpectralSystem | LowRankSystem) -> HeldOut:
    return lambda ridges, response: in_memory(system.factor(ridges).regress(response).held_out)


def squared_errors(held_out: HeldOut, ridges: Array, response: Tensor) -> Tensor:
    """(n, len(ridges), k), for a response of shape (n, k). It is NaN where the leverage is 1."""
    k = response.shape[1]
    residuals = held_out(ridges.repeat(k), response.repeat(1, len(ridges)))
    return residuals.square().unflatten(1, (len(ridges), k))
