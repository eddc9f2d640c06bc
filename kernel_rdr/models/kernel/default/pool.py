"""The rows that the default kernel is learned on, and the fits of a process to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.learned import Inputs, LearnedKernel
from kernel_rdr.kernels.terms import Term
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.default.inputs import curves, first_inputs
from kernel_rdr.models.kernel.default.process import Process, Training, fitted
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_rows import Pool, TuningRows, shuffled

_LANDMARKS = 200
_EXACT_ROWS = 400
_FIRST_ROWS = 2000
_COMPONENTS = 3


class Fit(NamedTuple):
    inputs: Inputs
    process: Process

    def kernel(self) -> LearnedKernel:
        """Build the kernel, scaled to a mean variance of one so that penalties are comparable."""
        process, data, device = self.process, self.process.data, self.inputs.scaling.device
        variances = data.linear_variances(process.theta).clip(min=1e-30) / process.amplitude
        values = data.lengthscales(process.theta), process.scale / process.amplitude, variances
        return LearnedKernel(self.inputs, *(to_device(one, device) for one in values)).eval()


class Learning:
    """The rows of a pool in random order, and the fits of a process to them."""

    def __init__(
        self, context: Context, pool: Pool, trend: str | None, terms: Sequence[Term]
    ) -> None:
        self.context, self.evaluations, generator = context, 0, context.generator()
        stage, far = context.stage, context.dataset.far[context.position]
        inputs = first_inputs(stage, pool.inputs, far, context.device)
        pool = pool[shuffled(pool, inputs.scaling, generator)]
        self.rows = TuningRows(
            pool, stage, Trend.of(trend, stage, inputs.scaling).by_group(context)
        )
        self.points = to_device(pool.inputs, context.device)
        # In a small sample every row is a landmark. With more rows there are fewer landmarks, which
        # keeps the cost constant, down to a floor of `_LANDMARKS`.
        m = max(_LANDMARKS, int((_EXACT_ROWS**3 / len(self.points)) ** 0.5))
        self.landmarks = self.points[generator.permutation(len(self.points))[:m].tolist()]
        # Chains often share a response, so only the leading principal components are kept.
        response = self.rows.response / max(self.rows.response.shape[1], 1) ** 0.5
        left, values, _ = torch.linalg.svd(response, full_matrices=False)
        self.response = (left * values)[:, values > 1e-6 * values[:1]][:, :_COMPONENTS]
        inputs = replace(inputs, terms=(*inputs.terms, *(one.to(context.device) for one in terms)))
        bends = curves(inputs, self.points, self.response)
        #: The terms that need no search.
        self.first = replace(inputs, terms=(*inputs.terms, *bends))

    def training(self, inputs: Inputs, rows: int | None = None) -> Training:
        points, clusters = self.points[:rows], self.rows.clusters
        return Training(
            inputs.smooth(points),
            inputs.smooth(self.landmarks),
            inputs.linear(points),
            (self.rows.q / self.rows.scale)[:rows] * len(self.points) ** 0.5,
            self.response[:rows],
            None if clusters is None else clusters[:rows],
            inputs.sharing,
        )

    def first_fit(self) -> Fit:
        """Tune the first inputs. A large pool takes the early, long moves on a subset of rows."""
        theta = None
        if len(self.points) > 2 * _FIRST_ROWS:
            theta = self.tuned(self.at(self.first, None, _FIRST_ROWS)).process.theta
        return self.tuned(self.at(self.first, theta))

    def at(self, inputs: Inputs, theta: Array | None, rows: int | None = None) -> Fit:
        """The fit at these parameters, or at their prior means."""
        data = self.training(inputs, rows)
        return Fit(inputs, Process(data, data.prior[0] if theta is None else theta))

    def with_terms(self, fit: Fit, terms: Sequence[Term]) -> Fit:
        """With other terms. Those that `fit` has too keep their parameters."""
        inputs = replace(fit.inputs, terms=tuple(terms))
        data = self.training(inputs)
        smooth = ([t for t, at in one.places.items() if at[0]] for one in (inputs, fit.inputs))
        like = fit.process if next(smooth) == next(smooth) else None
        return Fit(inputs, Process(data, data.started_from(fit.process), like))

    def tuned(self, fit: Fit, tolerance: float = 0.2) -> Fit:
        """At the mode of the posterior, to within this much of the log likelihood."""
        rows = len(fit.process.u)
        self.context.start(f"tuning on {rows:,} rows", 10)
        process, evaluations = fitted(fit.process, max(tolerance, rows / 4000))
        self.evaluations += evaluations
        return fit._replace(process=process)
