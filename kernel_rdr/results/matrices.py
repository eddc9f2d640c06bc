"""The kernel matrices of the paper's appendix, built again on demand."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.devices import to_device
from kernel_rdr.errors import InputError, listing
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.models.kernel_stage import KernelFunction
from kernel_rdr.models.model import pull_back
from kernel_rdr.results.record import Record


@dataclass(frozen=True, eq=False)
class Matrices:
    """On the fit's device, in float64, and on standardised inputs if the model standardises.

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


def single_chain(record: Record, combination: Array, name: str, wanted: str) -> int:
    """A chain whose functionals after the first stage are those of the whole combination."""
    first, *others = np.flatnonzero(combination).tolist() or [0]
    for stage in record.design.stages[1:]:
        if any((stage.signs[:, other] != stage.signs[:, first]).any() for other in others):
            raise InputError(
                f"{name!r} has no {wanted}, because its sides differ in K_M. "
                f"Ask for each side: {listing(record.involved(combination))}."
            )
    return int(first)


def kernel_matrices(record: Record, combination: Array, name: str) -> Matrices:
    chain = single_chain(record, combination, name, "single set of matrices")
    stages, sections = record.design.stages, []
    for stage, fit in zip(stages, record.fits, strict=True):
        assert isinstance(fit.function, KernelFunction)
        sections.append(Sections(fit.function.kernel, stage.inputs))
    links = []
    for stage, columns in zip(stages[1:], sections[1:], strict=True):
        terms = zip(stage.signs[:, chain], stage.points, strict=True)
        link = to_device(np.zeros((len(stage.points[0]), len(columns))), record.device)
        for sign, points in terms:
            if sign:
                link.add_(columns.dense(points), alpha=sign)
        links.append(link)
    means = pull_back(stages[0], record.passes.weights[0], sections[0].rmatmul)
    return Matrices(
        K_p=[columns.dense(columns.centres) for columns in sections],
        K_M=links,
        K_q=means @ to_device(combination, record.device),
    )
