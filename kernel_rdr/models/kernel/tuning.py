"""Tuning the caller's own kernel, or its ridge, on a sample of the rows."""

from dataclasses import dataclass

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import count
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module, cleared, copied
from kernel_rdr.kernels.parameters import FreeParameters
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.doubts import rounding_doubt
from kernel_rdr.models.kernel.likelihood import MarginalLikelihood
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_sample import (
    TUNING_ROWS,
    DetrendedSample,
    TuningSample,
    shuffled,
)
from kernel_rdr.models.model import TuningReport
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.problem import rounding_level, whole_number
from kernel_rdr.solvers.ridge_search import held_out_by, squared_errors

_ROWS = 1000  # The ridge is chosen on so many, and a kernel gets at least as many.
_MANY = 100  # With more parameters than this, a kernel is trained like a network.
_ROWS_EACH = 10  # A parameter needs so many rows, or it starts to fit their noise.


@dataclass(frozen=True)
class Tuning:
    """Limits for fitting a given kernel's parameters, as in `KernelRidge(kernel, tune_kernel=...)`.

    Up to 100 parameters are fitted by L-BFGS, from the best of several starts. More are trained by
    Adam on small batches, and stopped early by rows that are set aside.

    Parameters
    ----------
    rows : int, optional
        The most rows to tune on. The default is 1,000, or 40 a parameter if that is more. With over
        100 parameters, it is 50,000.
    steps : int, optional
        The most steps to take. The default is 200 of L-BFGS, or 5,000 of Adam.
    folds : int, optional
        Cross-fit, and tune the kernel afresh within each of so many folds. The weights then come
        from the default kernel, unless the model has `weights=`. Use it for a kernel with many
        parameters.
    """

    rows: int | None = None
    steps: int | None = None
    folds: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("rows", 10), ("steps", 1), ("folds", 2)):
            whole_number(name, getattr(self, name), least)


class GivenKernelTuner:
    """Tunes the caller's kernel by marginal likelihood, and then its ridge by held-out error.

    The likelihood alone nearly interpolates a heavy-tailed outcome, so its noise variance is
    only the lower end of the search for the ridge.
    """

    def __init__(
        self, context: StageContext, response: PerPart[Array], trend: Trend, scaling: Scaling
    ) -> None:
        self._context = context
        self._response = response
        self._trend = trend
        self._scaling = scaling
        self._noise: float | None = None
        self._notes: dict[str, object] = {}
        self._doubts: list[Doubt] = []

    @property
    def report(self) -> TuningReport:
        return TuningReport(self._notes, tuple(self._doubts))

    def _sample(self, most: int) -> tuple[TuningSample, float]:
        """Draw distinct rows in a random order, and give the mean number of copies of each."""
        drawn = TuningSample.drawn(self._context, self._response, max(most, TUNING_ROWS))
        sample, copies = drawn.distinct()
        order = shuffled(sample, self._scaling, self._context.generator(), min(most, _ROWS))
        sample = sample[order[:most]]
        self._notes.setdefault("tuning_rows", len(sample.inputs))
        return sample, copies

    def fit_kernel(self, module: Module, limits: Tuning) -> Module:
        """Return a copy of the kernel with its parameters fitted."""
        kernel, stage = FreeParameters(copied(module)), self._context.position
        size = sum(one.numel() for one in kernel.theta)
        sample, _ = self._sample(limits.rows or (50_000 if size > _MANY else max(_ROWS, 40 * size)))
        rows = DetrendedSample(sample, self._context.stage, self._trend)
        if not rows.response.shape[1]:  # The trend explains everything.
            return module
        likelihood = MarginalLikelihood(kernel, self._scaling(sample.inputs), rows)
        search, most = (likelihood.train, 5000) if size > _MANY else (likelihood.settle, 200)
        self._noise, steps, finished = search(limits.steps or most, self._context.generator())
        self._notes |= {"tuning_steps": steps, "tuning_parameters": size}
        if not finished:
            message = (
                f"The tuning of stage {stage}'s kernel stopped unfinished after "
                f"{count(steps, 'step')}. Allow more with tune_kernel=Tuning(steps=...), or start "
                "it from other values."
            )
            self._doubts.append(Doubt("unfinished_tuning", message, stage=stage))
        if not limits.folds and size > max(_ROWS_EACH, self._context.size.rows / _ROWS_EACH):
            message = (
                f"The kernel of stage {stage} has {size:,} parameters for "
                f"{self._context.size.rows:,} rows, so it may have fitted their noise, and the "
                "interval may be far too narrow. Pass tune_kernel=Tuning(folds=3), or freeze "
                "parameters with requires_grad_(False)."
            )
            self._doubts.append(Doubt("many_parameters", message, stage=stage))
        for part in kernel.module.modules():
            part.was_tuned = True  # Its periods are now in the units that the kernel sees.
        return cleared(kernel.module)

    def choose_ridge(self, module: Module) -> float:
        """Choose the ridge, `rows * penalty`, that has the least held-out error.

        The ridge is a ratio of noise to signal, so it carries over to the full sample as it is.
        """
        (sample, copies), context = self._sample(_ROWS), self._context
        rows = DetrendedSample(sample, context.stage, self._trend)
        k, n = rows.response.shape[1], context.size.rows
        system = SpectralSystem(rows.trend_basis.problem(Kernel(module, self._scaling)))
        if not k:
            return system.level
        if self._noise is None:
            grid = system.level * np.logspace(5, -7, 49)
        else:
            grid = self._noise * np.logspace(3, 0, 13)
        least = 10 * rounding_level(n, n * system.level)
        grid = grid.clip(min=least)
        squares = squared_errors(held_out_by(system), grid, rows.scale * rows.response)
        errors = squares.nansum(dim=(0, 2))
        ridge = float(grid[int(errors.argmin())])
        # An earlier stage's response, like an exact outcome, may have no noise to smooth.
        last = context.stage is context.dataset.design.stages[-1]
        noisy = last and errors.min() > 1e-3 * squares[:, 0].numel()
        if ridge <= least and noisy:
            what = "sets the least penalty that tuning could choose"
            self._doubts.append(rounding_doubt(context, what))
        return ridge * copies
