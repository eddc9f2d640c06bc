"""Tuning the caller's own kernel, or its ridge, exactly on a sample of the rows."""

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.kernels.families import FreeParameters
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.likelihood import MarginalLikelihood
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_sample import DetrendedSample, TuningSample
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.problem import rounding_level
from kernel_rdr.solvers.ridge_search import held_out_by, squared_errors
from kernel_rdr.tables.draws import cluster_order

_ROWS = 1000


class GivenKernelTuner:
    """Tunes the caller's kernel by marginal likelihood, and then its ridge by held-out error.

    The likelihood alone nearly interpolates a heavy-tailed outcome, so its noise variance is
    only the lower end of the search for the ridge.
    """

    def __init__(
        self, context: StageContext, response: PerPart[Array], trend: Trend, scaling: Scaling
    ) -> None:
        tuning_sample, self._copies = TuningSample.drawn(context, response).distinct()
        generator = context.generator()
        if len(tuning_sample.inputs) > _ROWS:
            rows = generator.permutation(len(tuning_sample.inputs))
            if tuning_sample.clustered:
                rows = rows[cluster_order(tuning_sample.units[rows], _ROWS, generator)]
            tuning_sample = tuning_sample[np.sort(rows[:_ROWS])]
        self._inputs, self._scaling, self._size = tuning_sample.inputs, scaling, context.size.rows
        self._rows = DetrendedSample(tuning_sample, context.stage, trend)
        self._noise: float | None = None
        self.notes: dict[str, object] = {"tuning_rows": len(tuning_sample.inputs)}

    def fit_kernel(self, module: Module) -> Module:
        """Return a copy of the kernel with its parameters at their posterior mode."""
        rows = self._rows
        if not rows.response.shape[1]:  # The trend explains everything.
            return module
        family = FreeParameters(module, self._scaling(self._inputs))
        same = None if rows.clusters is None else (rows.clusters[:, None] == rows.clusters).double()
        optimum = MarginalLikelihood(family, rows.response, rows.q / rows.scale, same).minimize()
        kernel, amplitude = family.kernel(optimum.theta)
        self._noise = optimum.noise / amplitude
        self.notes["tuning_steps"] = optimum.steps
        return kernel

    def choose_ridge(self, module: Module) -> float:
        """Choose the ridge, `rows * penalty`, that has the least held-out error.

        The ridge is a ratio of noise to signal, so it carries over to the full sample as it is.
        """
        rows, k = self._rows, self._rows.response.shape[1]
        system = SpectralSystem(rows.trend_basis.problem(Kernel(module, self._scaling)))
        if not k:
            return system.level
        if self._noise is None:
            grid = system.level * np.logspace(5, -7, 49)
        else:
            grid = self._noise * np.logspace(3, 0, 13)
        grid = grid.clip(min=10 * rounding_level(self._size, self._size * system.level))
        squares = squared_errors(held_out_by(system), grid, rows.scale * rows.response)
        errors = squares.nansum(dim=(0, 2))
        return float(grid[int(errors.argmin())]) * self._copies
