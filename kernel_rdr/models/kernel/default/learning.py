"""From a stage's rows and response to the default kernel, and its ridge."""

from dataclasses import replace

import numpy as np
import torch

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.errors import Doubt
from kernel_rdr.kernels.learned import Inputs, LearnedKernel, Step
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.default.inputs import curves, first_inputs
from kernel_rdr.models.kernel.default.process import SCALE, Process, Training, fitted
from kernel_rdr.models.kernel.default.steps import FOUND, Search
from kernel_rdr.models.kernel.likelihood import NOISE_FLOOR
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning_rows import Pool, TuningRows, shuffled
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.held_out import Clusters, by_row, leave_out_low_rank

_LANDMARKS = 200
_EXACT_ROWS = 400
_FIRST_ROWS = 2000
_ROUNDS = 3
_STEPS_A_ROUND = 8
_COMPONENTS = 3
_EARNED = FOUND / 3  # The log likelihood that a step must add, where a score is twice that.


class Learning:
    """The search of docs/method.md, run once for one stage.

    Attributes
    ----------
    unexplained : bool
        The search stopped at its limit, with steps still to be found.
    """

    def __init__(self, context: Context, response: PerPart[Array], trend: str | None) -> None:
        self.context, stage, device = context, context.stage, context.device
        pool, self._copies = Pool.drawn(context, response).distinct()
        far = context.placement.far[context.position]
        self._first, self._groups = first_inputs(stage, pool.inputs, far, device)
        generator = context.generator()
        pool = pool[shuffled(pool, self._first.scaling, generator)]
        self._rows = TuningRows(pool, stage, Trend.of(trend, stage, self._first.scaling))
        self._points = to_device(pool.inputs, device)
        # In a small sample every row is a landmark. Their number then falls, at a constant cost.
        m = max(_LANDMARKS, int((_EXACT_ROWS**3 / len(self._points)) ** 0.5))
        self._landmarks = self._points[generator.permutation(len(self._points))[:m].tolist()]
        # Chains often share a response, and a few components stand for many that do not.
        response = self._rows.response / max(self._rows.response.shape[1], 1) ** 0.5
        left, values, _ = torch.linalg.svd(response, full_matrices=False)
        self._response = (left * values)[:, values > 1e-6 * values[:1]][:, :_COMPONENTS]
        if self._response.shape[1]:
            self._first = replace(
                self._first, curves=curves(self._first, self._points, self._response)
            )
        self.inputs, self.evaluations, self.unexplained = self._first, 0, False

        data = self._training(self.inputs)
        self.process = (
            Process(data, data.prior[0]) if not self._response.shape[1] else self._start()
        )
        if self._response.shape[1]:
            self._find_steps()

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        message = (
            f"At stage {self.context.position}, the search for steps reached its limit with "
            "structure still unexplained, so the interval may be too narrow. If you know of "
            "thresholds or rules in the data, add them as covariates."
        )
        return (Doubt(message),) * self.unexplained

    @property
    def notes(self) -> dict[str, object]:
        return {"tuning_rows": len(self._points), "tuning_steps": self.evaluations}

    def kernel(self) -> LearnedKernel:
        """Its mean variance is one, which gives a penalty its meaning."""
        data, theta, device = self.process.data, self.process.theta, self.context.device
        scale, variances = self.process.scale, data.linear_variances(theta)
        values = (
            data.lengthscales(theta),
            scale / self._amplitude,
            variances.clip(1e-30) / self._amplitude,
        )
        return LearnedKernel(self.inputs, *(to_device(one, device) for one in values)).eval()

    def ridge(self) -> float:
        """The ridge, `rows * penalty`, of least held-out error among multiples of the noise.

        The likelihood alone nearly interpolates a heavy-tailed outcome. A ridge is a ratio of noise
        to signal, so it carries over to the full sample as it is.
        """
        process, rows = self.process, self._rows
        if not self._response.shape[1]:  # The trend explains everything.
            return 1.0
        noise = process.noise + NOISE_FLOOR + process.intercepts * (rows.clusters is not None)
        grid = noise * np.logspace(0, 3, 13)
        x = rows.scale * process.phi[:, : process.phi.shape[1] - rows.q.shape[1]]
        x = x - rows.q @ (rows.q.T @ x)
        values, vectors = torch.linalg.eigh(x.T @ x)
        x, y = x @ vectors, rows.scale * self._response
        # What the landmarks miss acts on each row as more noise.
        inverse = 1 / (values.clamp(min=0)[:, None] + process.missed + to_device(grid, x.device))
        residuals = y.T[:, :, None] - x @ ((y.T @ x)[:, :, None] * inverse)
        if rows.clusters is None:
            held_out = by_row(residuals, 1 - x.square() @ inverse - rows.q.square().sum(1, True))
        else:
            clusters = Clusters(to_host(rows.clusters), x.device)
            roots = (torch.cat([rows.q, x * one.sqrt()], dim=1) for one in inverse.T)
            pairs = zip(residuals.unbind(dim=2), roots, strict=True)
            each = [leave_out_low_rank(own.T, root.__getitem__, clusters).T for own, root in pairs]
            held_out = torch.stack(each, dim=2)
        errors = held_out.square().nansum(dim=0)
        # With heavy tails one row can speak for a small ridge, so the row that gains most is ignored.
        excess = errors - errors[:, errors.sum(dim=0).argmin(), None]
        as_good = to_host(excess.sum(dim=0) <= excess.amax(dim=0))
        return float(grid[as_good].max()) / self._amplitude * self._copies

    @property
    def _amplitude(self) -> float:
        data, theta = self.process.data, self.process.theta
        return float(np.exp(theta[SCALE : data.variances]) @ np.r_[True, data.sizes > 0])

    def _training(self, inputs: Inputs, rows: int | None = None) -> Training:
        points, clusters = self._points[:rows], self._rows.clusters
        return Training(
            inputs.smooth(points),
            inputs.smooth(self._landmarks),
            inputs.linear(points),
            (self._rows.q / self._rows.scale)[:rows] * len(self._points) ** 0.5,
            self._response[:rows],
            None if clusters is None else clusters[:rows],
            self._groups.of(inputs),
        )

    def _fitted(self, inputs: Inputs, theta: Array | None, rows: int | None = None) -> Process:
        data = self._training(inputs, rows)
        self.context.start(f"tuning on {len(data.smooth):,} rows", 10)
        tolerance = max(0.2, len(data.smooth) / 4000)
        start = data.prior[0] if theta is None else np.r_[theta, data.prior[0][len(theta) :]]
        process, evaluations = fitted(data, start, tolerance)
        self.evaluations += evaluations
        return process

    def _start(self) -> Process:
        """The first steps of the search, which are the longest, are taken on a part of the rows."""
        theta = None
        if len(self._points) > 2 * _FIRST_ROWS:
            theta = self._fitted(self.inputs, None, _FIRST_ROWS).theta
        return self._fitted(self.inputs, theta)

    def _search(self, component: int) -> Search:
        # An earlier stage's response may have almost no noise, though the estimate has.
        last = self.context.position == len(self.context.placement.design.stages) - 1
        return Search(self.process, self.inputs, self._points, component, 1e-4 if last else 1e-2)

    def _find_steps(self) -> None:
        """Each round adds steps, tunes again, and then drops or moves those that fit poorly."""
        stage = self.context.stage
        low, high = self._points.aminmax(dim=0)
        several = ((self._points > low) & (self._points < high)).any(dim=0).tolist()
        covariates = [j for j in self.inputs.columns if several[j] and j not in stage.treatments]
        for round_ in range(_ROUNDS + 1):
            self.context.start("looking for steps", 1)
            steps, before = list(self.inputs.steps), (self.inputs, self.process)
            for component in range(self._response.shape[1]):
                for step in self._search(component).new_steps(covariates, _STEPS_A_ROUND):
                    steps += [step] * self._is_new(step, steps)
            found = len(steps) > len(self.inputs.steps)
            self.unexplained = found and round_ == _ROUNDS
            if self.unexplained or not found:
                return
            self.inputs = replace(self.inputs, steps=tuple(steps))
            self.process = self._fitted(self.inputs, self.process.theta)
            self._drop_idle_steps()
            self._place_steps()
            if self.process.value > before[1].value - _EARNED:
                self.inputs, self.process = before
                return

    def _drop_idle_steps(self) -> None:
        """The steps that set far values apart come first, and always stay."""
        for j in reversed(range(len(self._first.steps), len(self.inputs.steps))):
            steps = self.inputs.steps
            without = replace(self.inputs, steps=(*steps[:j], *steps[j + 1 :]))
            trial = Process(self._training(without), np.delete(self.process.theta, j - len(steps)))
            if trial.value < self.process.value + _EARNED:
                self.inputs, self.process = without, trial

    def _place_steps(self) -> None:
        search, steps = self._search(0), list(self.inputs.steps)
        for j in range(len(self._first.steps), len(steps)):
            moved = search.placed(steps[j], len(steps) - j)
            if self._is_new(moved, [*steps[:j], *steps[j + 1 :]]):
                steps[j] = moved
        inputs = replace(self.inputs, steps=tuple(steps))
        trial = self._fitted(inputs, self.process.theta)
        if trial.value < self.process.value:
            self.inputs, self.process = inputs, trial

    def _is_new(self, step: Step, others: list[Step]) -> bool:
        """Whether it parts the rows otherwise than each of the others does."""
        sides = [one(self._points, self.inputs.scaling) > 0.5 for one in (step, *others)]
        return all(
            0.015 < float((sides[0] != other).double().mean()) < 0.985 for other in sides[1:]
        )
