"""The kernel matrices of the paper's appendix, built again on demand."""

from itertools import pairwise

import numpy as np
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.computing import computing
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device
from kernel_rdr.errors import InputError, listing
from kernel_rdr.functional import Matrices
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.memory import require_memory
from kernel_rdr.models.basis import Basis


@computing
def kernel_matrices(record: FitRecord, combination: Array, name: str) -> Matrices:
    population = to_device(record.passes_in_memory("matrices()").weights[0], record.device)
    bases = [fit.basis for fit in record.basis_fits("matrices()")]
    (first, *later), chains = record.design.stages, np.flatnonzero(combination).tolist() or [0]
    if any(np.ptp(stage.signs[:, chains], axis=1).any() for stage in later):
        raise InputError(
            f"{name!r} has no single set of matrices, because its sides differ in K_M. "
            f"Ask for each side: {listing(record.involved(combination))}."
        )

    sizes = [len(sample) for sample in record.design.samples]
    entries = sum(n * n for n in sizes[1:]) + sum(m * n for m, n in pairwise(sizes[1:]))
    remedy = "The matrices are dense. Fit result.model to a sample of the rows, and ask that fit."
    require_memory("matrices()", 8.0 * entries, f"{max(sizes):,} rows", remedy, record.device)

    def link(stage: Stage, basis: Basis, chain: int) -> Tensor:
        total = population.new_zeros(len(stage.points[0]), len(stage.inputs))
        for points, c in stage.terms:
            if c[:, chain].any():
                coefficient = to_device(c[:, [chain]], record.device)
                total.addcmul_(coefficient, basis.kernel_matrix(points, stage.inputs))
        return total

    stages = list(zip(record.design.stages, bases, strict=True))
    means = [combination[c] * population[:, c] @ link(first, bases[0], c) for c in chains]
    return Matrices(
        K_p=[basis.kernel_matrix(Points(stage.inputs), stage.inputs) for stage, basis in stages],
        K_M=[link(stage, basis, chains[0]) for stage, basis in stages[1:]],
        K_q=sum(means[1:], start=means[0]),
    )
