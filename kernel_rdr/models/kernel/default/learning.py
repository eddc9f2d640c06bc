"""Learns the default kernel from a stage's rows and response, as docs/method.md describes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device
from kernel_rdr.errors import Doubt
from kernel_rdr.kernels.learned import Inputs, LearnedKernel, Step
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.default.inputs import curves, first_inputs
from kernel_rdr.models.kernel.default.process import Process, Training, fitted
from kernel_rdr.models.kernel.default.ridge import held_out_ridge
from kernel_rdr.models.kernel.default.steps import FOUND, Search
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_rows import Pool, TuningRows, shuffled
from kernel_rdr.rows.parts import PerPart

_LANDMARKS = 200
_EXACT_ROWS = 400
_FIRST_ROWS = 2000
_ROUNDS = 3
_STEPS_A_ROUND = 8
_COMPONENTS = 3
_EARNED = FOUND / 3  # The log likelihood that a step must add. A score is twice a log likelihood.


class Learned(NamedTuple):
    kernel: LearnedKernel
    ridge: float
    notes: dict[str, object]
    doubts: tuple[Doubt, ...]


class Fit(NamedTuple):
    inputs: Inputs
    process: Process

    def kernel(self) -> LearnedKernel:
        """Build the kernel, scaled to a mean variance of one so that penalties are comparable."""
        process, data, device = self.process, self.process.data, self.inputs.scaling.device
        variances = data.linear_variances(process.theta).clip(min=1e-30) / process.amplitude
        values = data.lengthscales(process.theta), process.scale / process.amplitude, variances
        return LearnedKernel(self.inputs, *(to_device(one, device) for one in values)).eval()


def learned(context: Context, response: PerPart[Array], trend: str | None) -> Learned:
    pool, copies = Pool.drawn(context, response).distinct()
    learning, unfinished = _Learning(context, pool, trend), False
    if learning.response.shape[1]:
        fit, unfinished = learning.with_steps(learning.first_fit())
        ridge = held_out_ridge(fit.process, learning.rows) * copies
    else:  # The trend explains everything, so any kernel will do.
        data = learning.training(learning.first)
        fit, ridge = Fit(learning.first, Process(data, data.prior[0])), 1.0
    doubt = Doubt(
        f"At stage {context.position}, the search for steps reached its limit with structure still "
        "unexplained, so the interval may be too narrow. If you know of thresholds or rules in "
        "the data, add them as covariates."
    )
    notes = {"tuning_rows": len(pool.inputs), "tuning_steps": learning.evaluations}
    return Learned(fit.kernel(), ridge, dict(notes), (doubt,) * unfinished)


class _Learning:
    """The rows of a pool in random order, and the fits of a process to them."""

    def __init__(self, context: Context, pool: Pool, trend: str | None) -> None:
        self.context, self.evaluations, generator = context, 0, context.generator()
        stage, far = context.stage, context.placement.far[context.position]
        inputs, self.groups = first_inputs(stage, pool.inputs, far, context.device)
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
        self.first = replace(inputs, curves=curves(inputs, self.points, self.response))

    def training(self, inputs: Inputs, rows: int | None = None) -> Training:
        points, clusters = self.points[:rows], self.rows.clusters
        return Training(
            inputs.smooth(points),
            inputs.smooth(self.landmarks),
            inputs.linear(points),
            (self.rows.q / self.rows.scale)[:rows] * len(self.points) ** 0.5,
            self.response[:rows],
            None if clusters is None else clusters[:rows],
            self.groups.of(inputs),
        )

    def first_fit(self) -> Fit:
        """Tune the first inputs. A large pool takes the early, long moves on a subset of rows."""
        start = np.empty(0)
        if len(self.points) > 2 * _FIRST_ROWS:
            start = self._tuned(self.first, start, _FIRST_ROWS).process.theta
        return self._tuned(self.first, start)

    def with_steps(self, fit: Fit) -> tuple[Fit, bool]:
        """Each round adds steps, tunes again, and then drops or moves those that fit poorly.

        Return the fit, and whether there were steps left to find after the last round.
        """
        for _ in range(_ROUNDS):
            if not (found := self._new_steps(fit)):
                return fit, False
            inputs = replace(fit.inputs, steps=(*fit.inputs.steps, *found))
            trial = self._placed(self._pruned(self._tuned(inputs, fit.process.theta)))
            if trial.process.value > fit.process.value - _EARNED:
                return fit, False
            fit = trial
        return fit, bool(self._new_steps(fit))

    def _tuned(self, inputs: Inputs, start: Array, rows: int | None = None) -> Fit:
        """Tune from `start`. Parameters it lacks, such as a new step's, start at the prior mean."""
        data = self.training(inputs, rows)
        self.context.start(f"tuning on {len(data.smooth):,} rows", 10)
        theta = np.r_[start, data.prior[0][len(start) :]]
        process, evaluations = fitted(data, theta, tolerance=max(0.2, len(data.smooth) / 4000))
        self.evaluations += evaluations
        return Fit(inputs, process)

    def _new_steps(self, fit: Fit) -> list[Step]:
        self.context.start("looking for steps", 1)
        low, high = self.points.aminmax(dim=0)
        usable = ((self.points > low) & (self.points < high)).any(dim=0).tolist()
        treatments, steps = self.context.stage.treatments, list(fit.inputs.steps)
        covariates = [j for j in fit.inputs.columns if usable[j] and j not in treatments]
        for component in range(self.response.shape[1]):
            for step in self._search(fit, component).new_steps(covariates, _STEPS_A_ROUND):
                if self._differs(step, steps):
                    steps.append(step)
        return steps[len(fit.inputs.steps) :]

    def _pruned(self, fit: Fit) -> Fit:
        """Drop steps that add too little likelihood, except those that set outliers apart."""
        for j in reversed(range(len(self.first.steps), len(fit.inputs.steps))):
            steps = fit.inputs.steps
            without = replace(fit.inputs, steps=(*steps[:j], *steps[j + 1 :]))
            trial = Process(self.training(without), np.delete(fit.process.theta, j - len(steps)))
            if trial.value < fit.process.value + _EARNED:
                fit = Fit(without, trial)
        return fit

    def _placed(self, fit: Fit) -> Fit:
        search, steps = self._search(fit, 0), list(fit.inputs.steps)
        for j in range(len(self.first.steps), len(steps)):
            moved = search.placed(steps[j], len(steps) - j)
            if self._differs(moved, [*steps[:j], *steps[j + 1 :]]):
                steps[j] = moved
        trial = self._tuned(replace(fit.inputs, steps=tuple(steps)), fit.process.theta)
        return trial if trial.process.value < fit.process.value else fit

    def _search(self, fit: Fit, component: int) -> Search:
        # An earlier stage's response may have almost no noise, though the estimate has.
        last = self.context.position == len(self.context.placement.design.stages) - 1
        return Search(fit.process, fit.inputs, self.points, component, 1e-4 if last else 1e-2)

    def _differs(self, step: Step, others: Sequence[Step]) -> bool:
        """Whether `step` splits the rows differently from every one of `others`."""
        own, *rest = (one(self.points, self.first.scaling) > 0.5 for one in (step, *others))
        return all(0.015 < float((own != other).double().mean()) < 0.985 for other in rest)
