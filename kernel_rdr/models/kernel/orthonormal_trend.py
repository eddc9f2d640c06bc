"""Makes a stage's trend orthonormal, and poses the stage as a solver's problem."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import EPS, to_device
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.rows.parts import PerPart, Rows, in_memory
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.least_squares import tall_qr
from kernel_rdr.solvers.problem import Precision, Problem
from kernel_rdr.tables.draws import SampleSize

_RANK = 1e-10  # Relative singular value below which standardised columns are collinear.


class OrthonormalTrend:
    """A stage's trend, made orthonormal under its sampling weights, as a solver needs it.

    Attributes
    ----------
    scale : for each part, a tensor of shape (n, 1)
        The square roots of the sampling weights.
    q : for each part, a tensor of shape (n, q)
        `scale * F(inputs) @ to_basis`, which is orthonormal over all the rows.
    to_basis : tensor of shape (p, q)
    null : tensor of shape (p, p - q)
        The combinations of the trend's p columns that vanish on the rows.
    precision : Precision
        What rounding does to the trend's coefficients, which is more if columns nearly coincide.
    """

    def __init__(self, trend: Trend, rows: Rows[Stage], size: SampleSize) -> None:
        self.trend, self.rows, device = trend, rows, trend.standard.device
        self.scale: PerPart[Tensor] = rows.lazily(
            lambda part: to_device(np.sqrt(size.weights(part.rows)), device)[:, None]
        )
        q, factor = tall_qr(rows, rows.lazily(lambda part, s: s * trend(part.inputs), self.scale))
        left, values, right = torch.linalg.svd(to_device(factor, device))
        rank = int((values > _RANK * values[:1]).sum())
        self.to_basis, self.null = right[:rank].T / values[:rank], right[rank:].T
        condition = float(values[0] / values[rank - 1]) if rank else 0.0
        self.precision = Precision(0.0, 100 * EPS * condition)
        self.q: PerPart[Tensor] = rows.lazily(lambda part, own: own @ left[:, :rank], q)

    def problem(self, kernel: Kernel) -> Problem:
        parts = self.rows.map(partial(_problem, kernel), self.scale, self.q)
        if parts.in_memory:
            return in_memory(parts.parts)
        inputs, q = np.empty((0, len(kernel.scaling.centre))), self.to_basis[:0]
        return Problem(kernel, inputs, q.new_empty(0, 1), q, None, parts=parts)


def _problem(kernel: Kernel, part: Stage, scale: Tensor, q: Tensor) -> Problem:
    labels = part.rows.clusters
    clusters = None if labels is None else Clusters(labels, scale.device)
    return Problem(kernel, part.inputs, scale, q, clusters)
