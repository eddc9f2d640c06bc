"""Choosing a stage's kernel and ridge on a sample of its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from kernel_rdr.designs.design import Stage
from kernel_rdr.devices import EPS, to_device
from kernel_rdr.kernels.families import Family, FreeParameters, MaternPlusLinear
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module
from kernel_rdr.models.layout import Layout
from kernel_rdr.models.likelihood import Posterior
from kernel_rdr.models.tuning_rows import Pool, tuning_rows
from kernel_rdr.solvers.problem import rounding_level
from kernel_rdr.solvers.spectral import SpectralSystem


class Tuner:
    """The marginal likelihood fits the kernel, and then held-out error chooses the ridge.

    The likelihood alone nearly interpolates a heavy-tailed outcome, so its noise variance is
    only the lower end of the search for the ridge.
    """

    def __init__(
        self,
        stage: Stage,
        pool: Pool,
        size: int,
        layout: Callable[[Stage], Layout],
        generator: np.random.Generator,
    ) -> None:
        """The `pool` is drawn from the `size` rows of `stage`."""
        rows, self._copies = tuning_rows(pool, generator)
        self._rows, self._layout = size, layout(pool.as_stage(stage, rows))
        self._noise: float | None = None
        self.notes: dict[str, Any] = {"tuning_rows": len(rows)}

        # Removing the trend first keeps the size of the effect from steering the tuning.
        trend, basis, scale = self._layout.trend, self._layout.trend_basis, self._layout.scale
        response = to_device(pool.response[rows], scale.device)
        rounding = 100 * EPS * response.abs().amax(dim=0)
        response = response - trend.level(response)
        response = response - basis @ (basis.T @ (scale * response)) / scale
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
        trend = layout.trend_basis / layout.scale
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
