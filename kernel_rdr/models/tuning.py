"""Choosing a stage's kernel and ridge on a sample of its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Stage
from kernel_rdr.designs.folds import cluster_order
from kernel_rdr.devices import EPS, to_host
from kernel_rdr.kernels.families import Family, FreeParameters, MaternPlusLinear
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module
from kernel_rdr.models.layout import Layout
from kernel_rdr.models.likelihood import Posterior
from kernel_rdr.solvers.problem import rounding_level
from kernel_rdr.solvers.spectral import SpectralSystem

TUNING_ROWS = 1000


class Tuner:
    """The marginal likelihood fits the kernel, and then held-out error chooses the ridge.

    The likelihood alone nearly interpolates a heavy-tailed outcome, so its noise variance is
    only the lower end of the search for the ridge.
    """

    def __init__(
        self,
        stage: Stage,
        response: Tensor,
        layout: Callable[[Array], Layout],
        generator: np.random.Generator,
    ) -> None:
        rows, self._copies = tuning_rows(stage, to_host(response), generator)
        self._rows, self._layout = len(stage.inputs), layout(rows)
        self._noise: float | None = None
        self.notes: dict[str, Any] = {"tuning_rows": len(rows)}

        # Removing the trend first keeps the size of the effect from steering the tuning.
        trend, scale = self._layout.trend, self._layout.scale
        response = response[torch.as_tensor(rows, device=response.device)]
        rounding = 100 * EPS * response.abs().amax(dim=0)
        response = response - trend.level(response)
        response = response - trend.basis @ (trend.basis.T @ (scale * response)) / scale
        spread = response.square().mean(dim=0).sqrt()
        self._response = (response / spread)[:, spread > rounding]

    def fit_kernel(self, module: Module | None) -> Module:
        """The default kernel, or a copy of `module`, at the mode of its posterior."""
        layout = self._layout
        family = self._family(module)
        if not self._response.shape[1]:  # The trend explains everything.
            return family.kernel(family.prior_mean)[0]
        same_cluster = None
        if layout.clusters is not None and len(set(layout.clusters)) < len(layout.clusters):
            labels = torch.as_tensor(layout.clusters, device=layout.scale.device)
            same_cluster = (labels[:, None] == labels).double()
        trend = layout.trend.basis / layout.scale
        optimum = Posterior(family, self._response, trend, same_cluster).minimize()
        kernel, amplitude = family.kernel(optimum.theta)
        self._noise = optimum.noise / amplitude
        self.notes["tuning_steps"] = optimum.steps
        return kernel

    def choose_ridge(self, module: Module) -> float:
        """The ridge, `rows * penalty`, that has the least held-out error.

        The ridge is a ratio of noise to signal, so it carries over to the full sample as it is.
        """
        system = SpectralSystem(self._layout.problem(Kernel(module, self._layout.scaling)))
        if not self._response.shape[1]:
            return system.level
        if self._noise is None:
            grid = system.level * np.logspace(5, -7, 49)
        else:
            grid = self._noise * np.logspace(3, 0, 13)
        grid = grid.clip(min=10 * rounding_level(self._rows, self._rows * system.level))
        scaled = (self._layout.scale * self._response).repeat(1, len(grid))
        held_out = system.factor(grid.repeat(self._response.shape[1])).regress(scaled).held_out
        errors = held_out.square().nansum(dim=0).view(len(grid), -1).sum(dim=1)
        return float(grid[int(errors.argmin())]) * self._copies

    def _family(self, module: Module | None) -> Family:
        standard, scaling = self._layout.standard, self._layout.scaling
        inputs = scaling(self._layout.inputs)
        if module is not None:
            return FreeParameters(module, inputs)
        spread = standard.spread / scaling.spread
        mean_square = (
            scaling(standard.centre).square().sum() + spread[standard.varies].square().sum()
        )
        return MaternPlusLinear(inputs, spread, standard.varies, float(mean_square))


def tuning_rows(
    stage: Stage, response: Array, generator: np.random.Generator
) -> tuple[Array, float]:
    """At most `TUNING_ROWS` row numbers, in whole clusters, and how often a row is repeated.

    Exact copies of a row, as in a bootstrap resample, would pass for an outcome without noise.
    One of each is kept, and the ridge is later multiplied by the number of copies.
    """
    rows = _distinct_rows(stage, response)
    copies = len(stage.inputs) / len(rows)
    if len(rows) <= TUNING_ROWS:
        return rows, copies
    rows = generator.permutation(rows)
    if stage.rows.clusters is not None:
        rows = rows[cluster_order(stage.rows.clusters[rows], TUNING_ROWS, generator)]
    return np.sort(rows[:TUNING_ROWS]), copies


def _distinct_rows(stage: Stage, response: Array) -> Array:
    """The first of each set of copies, unless rows repeat because the inputs are discrete."""
    inputs = pd.util.hash_pandas_object(pd.DataFrame(stage.inputs, copy=False), index=False)
    everyone = np.arange(len(inputs))
    if inputs.is_unique:
        return everyone
    # Generated outcomes of copied rows agree only to rounding.
    spread = np.ptp(response, axis=0)
    rounded = np.round((response - response[0]) / np.where(spread > 0, spread, 1), 7)
    keys = pd.DataFrame(rounded).assign(inputs=inputs)
    if stage.rows.clusters is not None:
        keys = keys.assign(cluster=stage.rows.clusters)
    first = np.flatnonzero(~keys.duplicated())
    return first if len(first) >= 20 and inputs.nunique() >= 0.9 * len(first) else everyone
