"""The two parts of a kernel regression's error at new points, if the truth is a Gaussian process.

A functional l of the fit is `w' response`, for weights w on the rows. Its error has the variance
`noise * |w|^2 + scale * |l - sum_i w_i k(., Z_i)|^2`, where the second norm is the kernel's own.
"""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.devices import to_host
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.solvers.low_rank.nystrom import LowRankSmoother


class PosteriorVariance:
    """The posterior variance of functionals of a kernel stage's regression, in its two parts."""

    def __init__(self, stage: KernelStage) -> None:
        self.stage, self.basis = stage, stage.basis
        self.ridge = float(stage.ridge)
        self.smoother = stage.system.factor(self.ridge, last=True)

    def variances(self, terms: Sequence[tuple[Points, float]]) -> tuple[Array, Array]:
        """Return the noise's and the smoothing's squared norms for each `sum_j c_j f(points_j)`."""
        kernel, smoother = self.basis.kernel, self.smoother
        target = torch.stack([c * self.basis.dense(points).T for points, c in terms]).sum(dim=0)
        smooth, trend = self.basis.for_solver(target)
        pairs = product(terms, terms)
        prior = sum(a * b * Sections(kernel, y[:]).dense(x).diagonal() for (x, a), (y, b) in pairs)
        if isinstance(smoother, LowRankSmoother):  # The same, without a pass over the rows.
            left = smooth - smoother.root.on_trend.T @ trend
            c = smoother.root.rotation @ smoother.root.rotated(left)
            unbalanced = _squares(self.ridge * c)
            sampling = _squares(trend) + (left * c).sum(dim=0) - unbalanced / self.ridge
            return _positive(sampling), _positive(prior - _squares(smooth)) + to_host(unbalanced)
        scaled = in_memory(smoother.adjoint(smooth, trend).weights)
        w, rows = in_memory(self.stage.trend_basis.scale) * scaled, self.stage.context.stage.inputs
        sections = Sections(kernel, rows)
        between = sum(c * sections.dense(points).T for points, c in terms)
        left_out = prior + (w * (sections.symmetric_matmul(w) - 2 * between)).sum(dim=0)
        return to_host(_squares(scaled)), _positive(left_out)


def _squares(values: Tensor) -> Tensor:
    return values.square().sum(dim=0)


def _positive(values: Tensor) -> Array:
    return to_host(values.clamp(min=0))
