"""Learns the default kernel from a stage's rows and response, as docs/method.md describes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device
from kernel_rdr.errors import Doubt
from kernel_rdr.kernels.learned import Inputs, LearnedKernel
from kernel_rdr.kernels.terms import FarValues, Step, Term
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


def learned(
    context: Context, response: PerPart[Array], trend: str | None, terms: tuple[Term, ...]
) -> Learned:
    """`terms` join those that the columns and the response suggest."""
    pool, copies = Pool.drawn(context, response).distinct()
    learning, unfinished = _Learning(context, pool, trend, terms), False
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
        start = None
        if len(self.points) > 2 * _FIRST_ROWS:
            start = self._tuned(self.first, start, _FIRST_ROWS).process
        return self._tuned(self.first, start)

    def with_steps(self, fit: Fit) -> tuple[Fit, bool]:
        """Each round adds steps, tunes again, and then drops or moves those that fit poorly.

        Return the fit, and whether there were steps left to find after the last round.
        """
        for _ in range(_ROUNDS):
            if not (found := self._new_steps(fit)):
                return fit, False
            inputs = replace(fit.inputs, terms=(*fit.inputs.terms, *found))
            trial = self._placed(self._pruned(self._tuned(inputs, fit.process)))
            if trial.process.value > fit.process.value - _EARNED:
                return fit, False
            fit = trial
        return fit, bool(self._new_steps(fit))

    def _tuned(self, inputs: Inputs, start: Process | Array | None, rows: int | None = None) -> Fit:
        data = self.training(inputs, rows)
        self.context.start(f"tuning on {len(data.smooth):,} rows", 10)
        theta = data.started_from(start) if isinstance(start, Process) else start
        theta = data.prior[0] if theta is None else theta
        process, evaluations = fitted(data, theta, tolerance=max(0.2, len(data.smooth) / 4000))
        self.evaluations += evaluations
        return Fit(inputs, process)

    def _new_steps(self, fit: Fit) -> list[Term]:
        self.context.start("looking for steps", 1)
        low, high = self.points.aminmax(dim=0)
        usable = ((self.points > low) & (self.points < high)).any(dim=0).tolist()
        treatments, terms = self.context.stage.treatments, list(fit.inputs.terms)
        covariates = [j for j in fit.inputs.shown if usable[j] and j not in treatments]
        for component in range(self.response.shape[1]):
            for step in self._search(fit, component).new_steps(covariates, _STEPS_A_ROUND):
                if self._differs(step, terms):
                    terms.append(step)
        return terms[len(fit.inputs.terms) :]

    def _pruned(self, fit: Fit) -> Fit:
        """Drop the steps that add too little likelihood."""
        for step in reversed(fit.inputs.terms[len(self.first.terms) :]):
            without = replace(fit.inputs, terms=tuple(t for t in fit.inputs.terms if t is not step))
            data = self.training(without)
            trial = Process(data, data.started_from(fit.process))
            if trial.value < fit.process.value + _EARNED:
                fit = Fit(without, trial)
        return fit

    def _placed(self, fit: Fit) -> Fit:
        search, terms = self._search(fit, 0), list(fit.inputs.terms)
        for j in range(len(self.first.terms), len(terms)):
            moved = search.placed(cast(Step, terms[j]))
            if self._differs(moved, [*terms[:j], *terms[j + 1 :]]):
                terms[j] = moved
        trial = self._tuned(replace(fit.inputs, terms=tuple(terms)), fit.process.theta)
        return trial if trial.process.value < fit.process.value else fit

    def _search(self, fit: Fit, component: int) -> Search:
        # An earlier stage's response may have almost no noise, though the estimate has.
        last = self.context.position == len(self.context.dataset.design.stages) - 1
        return Search(fit.process, fit.inputs, self.points, component, 1e-4 if last else 1e-2)

    def _differs(self, step: Step, others: Sequence[Term]) -> bool:
        """Whether `step` splits the rows differently from every step among `others`."""
        block = self.first.block(self.points)
        sides = [
            one.smooth(block) > 0 for one in (step, *others) if isinstance(one, Step | FarValues)
        ]
        own, *rest = torch.cat(sides, dim=1).T
        return all(0.015 < float((own != other).double().mean()) < 0.985 for other in rest)
