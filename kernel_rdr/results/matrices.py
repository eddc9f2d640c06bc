"""The kernel matrices of the paper's appendix, built again on demand."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.errors import InputError, listing
from kernel_rdr.models.model import StageFit
from kernel_rdr.results.record import Record


@dataclass(frozen=True, eq=False)
class Matrices:
    """On the fit's device, in float64, and on standardised inputs if the model standardises.

    The kernel of a `Linear` fit is the inner product of its dictionary.

    Attributes
    ----------
    K_p : T tensors of shape (n_t, n_t)
        `k_t(Z_ti, Z_tj)`.
    K_M : T - 1 tensors of shape (n_t, n_{t+1})
        `k_{t+1}(Z^d_i, Z_{t+1,j})`: the next stage's kernel at the counterfactual points.
    K_q : tensor of shape (n_1,)
        The population mean of `k_1(Z^d, Z_1j)`.
    """

    K_p: list[Tensor]
    K_M: list[Tensor]
    K_q: Tensor


def kernel_matrices(record: Record, combination: Array, name: str) -> Matrices:
    record.require_rows("matrices()")
    chain, *others = record.distinct_links(combination)
    if others:
        raise InputError(
            f"{name!r} has no single set of matrices, because its sides differ in K_M. "
            f"Ask for each side: {listing(record.involved(combination))}."
        )
    stages = list(zip(record.design.stages, record.fits, strict=True))

    def link(stage: Stage, fit: StageFit, signs: Array) -> Tensor:
        total = fit.coefficients.new_zeros(len(stage.points[0]), len(stage.inputs))
        for j in np.flatnonzero(signs):
            total.add_(fit.basis.kernel_matrix(stage.points[j], stage.inputs), alpha=signs[j])
        return total

    first, fit = stages[0]
    return Matrices(
        K_p=[fit.basis.kernel_matrix(Points(stage.inputs), stage.inputs) for stage, fit in stages],
        K_M=[link(stage, fit, stage.signs[:, chain]) for stage, fit in stages[1:]],
        K_q=record.passes.weights[0][:, 0] @ link(first, fit, first.signs @ combination),
    )
