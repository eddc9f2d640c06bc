"""Choosing a stage's kernel and ridge on a sample of its rows."""

from functools import partial

import numpy as np
import torch

from kernel_rdr.arrays import Array
from kernel_rdr.devices import EPS, to_device
from kernel_rdr.kernels.families import Family, FreeParameters, MaternPlusLinear
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.basis import typical
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.layout import Layout
from kernel_rdr.models.kernel.likelihood import Posterior
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_rows import Pool, tuning_rows
from kernel_rdr.rows.parts import InMemory, PerPart, whole
from kernel_rdr.solvers.problem import rounding_level
from kernel_rdr.solvers.spectral import SpectralSystem
from kernel_rdr.tables.draws import Census


class Tuner:
    """The marginal likelihood fits the kernel, and then held-out error chooses the ridge.

    The likelihood alone nearly interpolates a heavy-tailed outcome, so its noise variance is
    only the lower end of the search for the ridge.
    """

    def __init__(
        self, context: Context, response: PerPart[Array], trend: Trend, scaling: Scaling
    ) -> None:
        draw = partial(Pool.of, context.census, context.draw_seed)
        pool = Pool.joined(context.rows.each(draw, response))
        rows, self._copies = tuning_rows(pool, context.generator())
        self._stage, self._scaling = pool.as_stage(context.stage, rows), scaling
        self._layout = Layout(trend, InMemory(self._stage), Census.of(self._stage.rows))
        self._rows, self._scale = context.census.rows, whole(self._layout.scale)
        self._noise: float | None = None
        self.notes: dict[str, object] = {"tuning_rows": len(rows)}

        # Removing the trend first keeps the size of the effect from steering the tuning.
        basis, scale = whole(self._layout.q), self._scale
        centre = typical(self._layout.rows, pool.response[rows]) * trend.constant
        values = to_device(pool.response[rows], scale.device)
        rounding = 100 * EPS * values.abs().amax(dim=0)
        values = values - to_device(centre, scale.device)
        values = values - basis @ (basis.T @ (scale * values)) / scale
        spread = values.square().mean(dim=0).sqrt()
        self._response = (values / spread)[:, spread > rounding]

    def fit_kernel(self, module: Module | None) -> Module:
        """The default kernel, or a copy of `module`, at the mode of its posterior."""
        clusters = self._stage.rows.clusters
        family = self._family(module)
        if not self._response.shape[1]:  # The trend explains everything.
            return family.kernel(family.prior_mean)[0]
        same_cluster = None
        if clusters is not None and len(set(clusters)) < len(clusters):
            labels = torch.as_tensor(clusters, device=self._scale.device)
            same_cluster = (labels[:, None] == labels).double()
        trend = whole(self._layout.q) / self._scale
        optimum = Posterior(family, self._response, trend, same_cluster).minimize()
        kernel, amplitude = family.kernel(optimum.theta)
        self._noise = optimum.noise / amplitude
        self.notes["tuning_steps"] = optimum.steps
        return kernel

    def choose_ridge(self, module: Module) -> float:
        """The ridge, `rows * penalty`, that has the least held-out error.

        The ridge is a ratio of noise to signal, so it carries over to the full sample as it is.
        """
        system = SpectralSystem(self._layout.problem(Kernel(module, self._scaling)))
        if not self._response.shape[1]:
            return system.level
        if self._noise is None:
            grid = system.level * np.logspace(5, -7, 49)
        else:
            grid = self._noise * np.logspace(3, 0, 13)
        grid = grid.clip(min=10 * rounding_level(self._rows, self._rows * system.level))
        scaled = (self._scale * self._response).repeat(1, len(grid))
        held_out = system.factor(grid.repeat(self._response.shape[1])).regress(scaled).held_out
        errors = whole(held_out).square().nansum(dim=0).view(len(grid), -1).sum(dim=1)
        return float(grid[int(errors.argmin())]) * self._copies

    def _family(self, module: Module | None) -> Family:
        standard, scaling = self._layout.trend.standard, self._scaling
        inputs = scaling(self._stage.inputs)
        if module is not None:
            return FreeParameters(module, inputs)
        spread = standard.spread / scaling.spread
        mean_square = (
            scaling(standard.centre).square().sum() + spread[standard.varies].square().sum()
        )
        return MaternPlusLinear(inputs, spread, standard.varies, float(mean_square))
