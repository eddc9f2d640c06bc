"""The rows that the default kernel is learned on, and the fits of a process to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device
from kernel_rdr.errors import count
from kernel_rdr.kernels.default.kernel import DefaultKernel, FeatureMap, joined
from kernel_rdr.kernels.default.score import BUMPS, Score
from kernel_rdr.kernels.default.terms import Term
from kernel_rdr.memory import require_memory
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.default.first_terms import curves, first_features, steep_columns
from kernel_rdr.models.kernel.default.newton import fitted
from kernel_rdr.models.kernel.default.process import MANY_ROWS, LandmarkProcess
from kernel_rdr.models.kernel.default.process_data import ProcessData
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_sample import DetrendedSample, TuningSample, shuffled

_LANDMARKS = 200
_ALL_LANDMARKS_ROWS = 400
_FIRST_ROWS = 2000
_COMPONENTS = 3
_SKEWED_TOLERANCE = 0.1
_BUMP_SIZE = 1.75  # The sum of a score's squared bumps.
_HEAVY, _CLIPPED = 8.0, 3.0  # A kurtosis, and a multiple of the residuals' root mean square.
_COPIES = 25  # Peaks of 35 to 100 were measured, from 200 to 1,000 columns.


class ProcessFit(NamedTuple):
    """A list of terms, as their feature map, and the Gaussian process on those features."""

    features: FeatureMap
    process: LandmarkProcess

    def kernel(
        self, intercepts: Mapping[int, float], scores: Sequence[Score], each: float
    ) -> DefaultKernel:
        """Build the kernel, scaled to a mean variance of one so that penalties are comparable.

        `intercepts` has the variance of each column of codes, as a multiple of the other terms'.
        The `scores` come on top of that, with the variance `each` for a bump.
        """
        process, data, device = self.process, self.process.data, self.features.scaling.device
        share = 1 / (1 + sum(intercepts.values()))
        own = {j: share * variance for j, variance in intercepts.items()}
        amplitude = process.amplitude / share
        variances = data.linear_variances(process.theta).clip(min=1e-30) / amplitude
        features, new = self.features, [one for one in scores if one not in self.features.terms]
        strengths = features.strengths and (*features.strengths, *[0.0] * len(new))
        features = replace(features, terms=(*features.terms, *new), strengths=strengths)
        bumps = [j for one in scores for j in features.places[one][1]]
        variances = np.r_[variances, [0.0] * (BUMPS * sum(len(one.offset) for one in new))]
        variances[bumps] += each
        values = data.lengthscales(process.theta), process.scale / amplitude, variances
        lengthscales, scale, linear = (to_device(one, device) for one in values)
        mean_variance = 1 + _BUMP_SIZE * each * len(bumps) / BUMPS
        return DefaultKernel(features, lengthscales, scale, linear, own, mean_variance).eval()


class ProcessFitter:
    """Fits a Gaussian process to a stage's tuning sample, for any list of terms."""

    def __init__(
        self,
        context: StageContext,
        sample: TuningSample,
        trend: str | None,
        terms: Sequence[Term],
        noise: Tensor | None,
        landmarks: int | None = None,
    ) -> None:
        """Shuffle the sample, and choose its first terms. `noise` is as in `steep_columns`."""
        self.context, self.evaluations, generator = context, 0, context.generator()
        stage, far = context.stage, context.dataset.far[context.position]
        _require_room(stage, sample, context.device)
        inputs = first_features(stage, sample.inputs, sample.response, far, context.device)
        sample = sample[shuffled(sample, inputs.scaling, generator)]
        self.points = to_device(sample.inputs, context.device)
        self.block = inputs.block(self.points)
        outcomes = to_device(sample.response, context.device)
        steep, self.noise = steep_columns(stage, self.block.standard, outcomes, noise)
        inputs = replace(inputs, unpenalised=steep)
        self.rows = DetrendedSample(sample, stage, Trend.of_default(trend, context, inputs))
        # In a small sample every row is a landmark. With more rows there are fewer landmarks, which
        # keeps the cost constant, down to a floor of `_LANDMARKS`.
        m = landmarks or max(_LANDMARKS, int((_ALL_LANDMARKS_ROWS**3 / len(self.points)) ** 0.5))
        self._landmarks = generator.permutation(len(self.points))[:m].tolist()
        #: A variance too small to matter. An earlier stage may have no noise, but the estimate has.
        self.floor = 1e-4 if context.position == len(context.dataset.design.stages) - 1 else 1e-2
        self._tolerance = max(0.2, len(self.points) / 1000)
        self._features = WeakKeyDictionary[Term, tuple[Tensor, Tensor]]()
        # Chains often share a response, so only the leading principal components are kept.
        response = self.rows.response / max(self.rows.response.shape[1], 1) ** 0.5
        left, values, _ = torch.linalg.svd(response, full_matrices=False)
        self.response = (left * values)[:, values > 1e-6 * values[:1]][:, :_COMPONENTS]
        inputs = replace(inputs, terms=(*inputs.terms, *terms))
        bends = curves(inputs, self.points, self.response)
        #: The terms that need no search.
        self.first = replace(inputs, terms=(*inputs.terms, *bends))

    def tamed(self) -> float:
        """Clip a heavy-tailed response's residuals from a rough fit, and say by how much.

        A few rows would otherwise set the parameters, and chance would decide which. The figure is
        the ratio of the residuals' variance before and after.
        """
        if self.response.shape[1] != 1 or _kurtosis(self.response) < _HEAVY / 2:
            return 1.0
        if len(self.response.round(decimals=6).unique()) < 20:
            return 1.0
        data = self.data_for(self.first)
        for rows in sorted({min(2 * _FIRST_ROWS, len(self.points)), len(self.points)}):
            rough = LandmarkProcess(data.head(rows), data.prior[0])
            residuals = self.response[:rows] - rough.features_times(rough.coefficients)
            if _kurtosis(residuals) < (_HEAVY if rows == len(self.points) else _HEAVY / 2):
                return 1.0
        self._tolerance = _SKEWED_TOLERANCE  # Newton's steps now understate what is left to gain.
        kept = residuals
        for _ in range(3):
            limit = _CLIPPED * kept.square().mean().sqrt()
            kept = residuals.clamp(-limit, limit)
        response = self.response - residuals + kept
        self.response = (response - response.mean()) / response.std()
        return float(residuals.square().sum() / kept.square().sum())

    def data_for(self, inputs: FeatureMap) -> ProcessData:
        for term in inputs.terms:
            if term not in self._features:
                self._features[term] = term.smooth(self.block), term.linear(self.block)
        smooth, linear = map(joined, zip(*(self._features[t] for t in inputs.terms), strict=True))
        trend = self.rows.q / self.rows.scale * len(self.points) ** 0.5
        features = smooth, smooth[self._landmarks], linear, trend
        return ProcessData(*features, self.response, self.rows.clusters, inputs.sharing)

    def at(self, inputs: FeatureMap, theta: Array | None) -> ProcessFit:
        """Return the fit at these parameters, or at their prior means."""
        data = self.data_for(inputs)
        return ProcessFit(inputs, LandmarkProcess(data, data.prior[0] if theta is None else theta))

    def with_terms(self, fit: ProcessFit, terms: Sequence[Term]) -> ProcessFit:
        """Return the fit with other terms. Those that `fit` has too keep their parameters."""
        inputs = replace(fit.features, terms=tuple(terms))
        data = self.data_for(inputs)
        smooth = ([t for t, at in one.places.items() if at[0]] for one in (inputs, fit.features))
        like = fit.process if next(smooth) == next(smooth) else None
        theta = data.started_from(fit.process.theta, fit.features.sharing.names)
        return ProcessFit(inputs, LandmarkProcess(data, theta, like))

    def without(self, fit: ProcessFit, term: Term) -> ProcessFit:
        return self.with_terms(fit, [one for one in fit.features.terms if one is not term])

    def tuned(
        self, inputs: FeatureMap, starts: Callable[[ProcessData], Sequence[Array]]
    ) -> ProcessFit:
        """Fit the parameters, from the best of some `starts`.

        A large sample takes long moves on its first rows.
        """
        data = self.data_for(inputs)
        early = data.head(_FIRST_ROWS) if len(self.points) > MANY_ROWS else data
        first, *others = starts(data)
        tried = [LandmarkProcess(early, first)]
        for theta in others:
            same = np.array_equal(theta[data.variances :], first[data.variances :])
            tried.append(LandmarkProcess(early, theta, tried[0] if same else None))
        fit = self.polished(ProcessFit(inputs, min(tried, key=lambda one: one.value)))
        if early is data:
            return fit
        return self.polished(ProcessFit(inputs, LandmarkProcess(data, fit.process.theta)))

    def polished(self, fit: ProcessFit) -> ProcessFit:
        """Move the parameters so near their mode that the rest could not move an estimate."""
        rows = len(fit.process.u)
        self.context.start(f"tuning on {rows:,} rows", 10)
        process, evaluations = fitted(fit.process, self._tolerance, self.floor / 10)
        self.evaluations += evaluations
        return fit._replace(process=process)


def _kurtosis(values: Tensor) -> float:
    return float(values.pow(4).mean() / values.square().mean().square())


def _require_room(stage: Stage, sample: TuningSample, device: torch.device) -> None:
    """Tuning holds many copies of each column, though fewer of a category's indicators."""
    rows, width = sample.inputs.shape
    searched = sum(column.width == 1 for column in stage.columns)
    extent = f"{rows:,} rows of {count(width, 'column')}"
    remedy = "Leave out columns, merge rare levels, or pass a kernel of your own."
    needed = 8.0 * (_COPIES * searched + 6 * (width - searched)) * (rows + width)
    require_memory("Learning the default kernel", needed, extent, remedy, device)
