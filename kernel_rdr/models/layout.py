"""A stage's rows as a kernel solver sees them."""

from typing import Any

from kernel_rdr.designs.design import Stage
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.trend import Trend
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.problem import Problem


class Layout:
    """Everything of a `Problem` but the kernel. `standard` may come from more rows than these."""

    def __init__(
        self, trend: str | None, standardize: bool, standard: Scaling, stage: Stage
    ) -> None:
        self.inputs, self.clusters = stage.inputs, stage.rows.clusters
        self.standard, self.scaling = standard, standard if standardize else standard.identity()
        self.scale = to_device(stage.rows.weights, standard.device).sqrt()[:, None]
        self.trend = Trend(trend, stage, standard)
        #: Q, of shape (n, q).
        self.trend_basis = self.trend.orthonormalize(self.scale * self.trend(self.inputs))

    def problem(self, kernel: Kernel, **details: Any) -> Problem:
        clusters = None if self.clusters is None else Clusters(self.clusters, self.scale.device)
        return Problem(kernel, self.inputs, self.scale, self.trend_basis, clusters, **details)
