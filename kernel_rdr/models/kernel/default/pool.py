"""The rows that the default kernel is learned on, and the fits of a process to them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device
from kernel_rdr.kernels.learned import Inputs, LearnedKernel, joined
from kernel_rdr.kernels.terms import Term
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.default.inputs import curves, first_inputs, steep_columns
from kernel_rdr.models.kernel.default.newton import fitted
from kernel_rdr.models.kernel.default.process import Process
from kernel_rdr.models.kernel.default.training import Training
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
        self,
        context: Context,
        pool: Pool,
        trend: str | None,
        terms: Sequence[Term],
        noise: Tensor | None,
    ) -> None:
        """`noise` is as in `steep_columns`."""
        self.context, self.evaluations, generator = context, 0, context.generator()
        stage, far = context.stage, context.dataset.far[context.position]
        inputs = first_inputs(stage, pool.inputs, far, context.device)
        pool = pool[shuffled(pool, inputs.scaling, generator)]
        self.points = to_device(pool.inputs, context.device)
        self.block = inputs.block(self.points)
        outcomes = to_device(pool.response, context.device)
        steep, self.noise = steep_columns(stage, self.block.standard, outcomes, noise)
        inputs = replace(inputs, unpenalised=steep)
        self.rows = TuningRows(pool, stage, Trend.of_default(trend, context, inputs))
        # In a small sample every row is a landmark. With more rows there are fewer landmarks, which
        # keeps the cost constant, down to a floor of `_LANDMARKS`.
        m = max(_LANDMARKS, int((_EXACT_ROWS**3 / len(self.points)) ** 0.5))
        self._landmarks = generator.permutation(len(self.points))[:m].tolist()
        #: A variance too small to matter. An earlier stage may have no noise, but the estimate has.
        self.floor = 1e-4 if context.position == len(context.dataset.design.stages) - 1 else 1e-2
        self._features = WeakKeyDictionary[Term, tuple[Tensor, Tensor]]()
        # Chains often share a response, so only the leading principal components are kept.
        response = self.rows.response / max(self.rows.response.shape[1], 1) ** 0.5
        left, values, _ = torch.linalg.svd(response, full_matrices=False)
        self.response = (left * values)[:, values > 1e-6 * values[:1]][:, :_COMPONENTS]
        inputs = replace(inputs, terms=(*inputs.terms, *(one.to(context.device) for one in terms)))
        bends = curves(inputs, self.points, self.response)
        #: The terms that need no search.
        self.first = replace(inputs, terms=(*inputs.terms, *bends))

    def training(self, inputs: Inputs) -> Training:
        for term in inputs.terms:
            if term not in self._features:
                self._features[term] = term.smooth(self.block), term.linear(self.block)
        smooth, linear = map(
            joined, zip(*map(self._features.__getitem__, inputs.terms), strict=True)
        )
        trend = self.rows.q / self.rows.scale * len(self.points) ** 0.5
        return Training(
            smooth,
            smooth[self._landmarks],
            linear,
            trend,
            self.response,
            self.rows.clusters,
            inputs.sharing,
        )

    def at(self, inputs: Inputs, theta: Array | None) -> Fit:
        """The fit at these parameters, or at their prior means."""
        data = self.training(inputs)
        return Fit(inputs, Process(data, data.prior[0] if theta is None else theta))

    def with_terms(self, fit: Fit, terms: Sequence[Term]) -> Fit:
        """With other terms. Those that `fit` has too keep their parameters."""
        inputs = replace(fit.inputs, terms=tuple(terms))
        data = self.training(inputs)
        smooth = ([t for t, at in one.places.items() if at[0]] for one in (inputs, fit.inputs))
        like = fit.process if next(smooth) == next(smooth) else None
        return Fit(
            inputs,
            Process(data, data.started_from(fit.process.theta, fit.inputs.sharing.names), like),
        )

    def tuned(self, inputs: Inputs, starts: Callable[[Training], Sequence[Array]]) -> Fit:
        """From the best of some `starts`. A large pool takes the long moves on its first rows."""
        data = self.training(inputs)
        early = data.head(_FIRST_ROWS) if len(self.points) > 1.5 * _FIRST_ROWS else data
        first, *others = starts(data)
        tried = [Process(early, first)]
        for theta in others:
            same = np.array_equal(theta[data.variances :], first[data.variances :])
            tried.append(Process(early, theta, tried[0] if same else None))
        fit = self.polished(Fit(inputs, min(tried, key=lambda one: one.value)))
        return (
            fit if early is data else self.polished(Fit(inputs, Process(data, fit.process.theta)))
        )

    def polished(self, fit: Fit) -> Fit:
        """So near the mode of the posterior that the rest could not move an estimate."""
        rows = len(fit.process.u)
        self.context.start(f"tuning on {rows:,} rows", 10)
        process, evaluations = fitted(fit.process, max(0.2, rows / 1000), self.floor / 10)
        self.evaluations += evaluations
        return fit._replace(process=process)
