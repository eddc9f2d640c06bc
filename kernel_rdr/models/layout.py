"""A stage's rows as a kernel solver sees them."""

from typing import Any

import numpy as np

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.assignment import row_labels
from kernel_rdr.designs.design import Stage
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.trend import Trend
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.problem import Problem

_MOST_PATHS = 32


class Layout:
    """Everything of a `Problem` but the kernel.

    `rows` selects some of them, for tuning. The scaling always comes from all.
    """

    def __init__(
        self,
        stage: Stage,
        trend: str | None,
        standardize: bool,
        standard: Scaling,
        rows: Any = None,
    ) -> None:
        sample = stage.rows if rows is None else stage.rows[rows]
        self.inputs: Array = stage.inputs if rows is None else stage.inputs[rows]
        self.standard, self.scaling = standard, standard if standardize else standard.identity()
        self.scale = to_device(sample.weights, standard.device).sqrt()[:, None]
        self.trend = Trend(trend, stage, standard, self.inputs, self.scale)
        self.clusters = sample.clusters

    def problem(self, kernel: Kernel, **details: Any) -> Problem:
        clusters = None if self.clusters is None else Clusters(self.clusters, self.scale.device)
        return Problem(kernel, self.inputs, self.scale, self.trend.basis, clusters, **details)


def treatment_paths(stage: Stage) -> Array:
    """A label for each row's treatments. If paths abound, only the regimes' are told apart."""
    treatments = stage.inputs[:, stage.treatments]
    labels = row_labels(treatments)
    if labels.max() < _MOST_PATHS:
        return labels
    labels = np.zeros_like(labels)
    for label, points in enumerate(stage.points[: _MOST_PATHS - 1], start=1):
        labels[(treatments == points[:1][:, stage.treatments]).all(axis=1)] = label
    return labels
