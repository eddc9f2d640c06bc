"""Fitting the caller's own kernel by the marginal likelihood of a Gaussian process."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from kernel_rdr.arrays import blocks
from kernel_rdr.devices import to_host
from kernel_rdr.kernels.modules import evaluate
from kernel_rdr.kernels.parameters import FreeParameters
from kernel_rdr.models.kernel.tuning_sample import DetrendedSample

NOISE_FLOOR = 1e-6
VARIANCE_PRIOR = (-1.5, 4.0)  # Mean and standard deviation of a noise variance's logarithm.
TREND_VARIANCE = 10.0
_BLOCK, _TRIAL, _BATCH = 1000, 250, 128  # Rows.
_ROUND, _SETTLED = 4, 0.25  # A search is over once so many steps gain so little log likelihood.
_CLEARLY = 10.0
_FAILED = 1e12  # A finite, bad value makes a line search step back; an infinite one ends it.

Block = slice | Tensor


class Optimum(NamedTuple):
    """`ridge` is the noise's and the clusters' variance over the kernel's amplitude."""

    ridge: float
    steps: int
    finished: bool


class MarginalLikelihood:
    """Minus the log posterior of `response ~ N(0, amplitude K + 10 F F' + noise I + shared B)`.

    `B` marks pairs of rows in one cluster. The k columns of the response are the same rows under
    different regimes, not new data, so their likelihoods are averaged. Blocks of rows count as
    independent, so memory is that of one block, and linear in the parameters.

    `theta` holds the kernel's free parameters, and then the logarithms of the amplitude, the noise
    and the clusters' variance. The amplitude is relative to the kernel's mean diagonal at the
    start.
    """

    def __init__(self, kernel: FreeParameters, inputs: Tensor, rows: DetrendedSample) -> None:
        self.kernel, self.inputs, self.rows = kernel, inputs, rows
        self.trend = rows.q / rows.scale * (TREND_VARIANCE * len(inputs)) ** 0.5
        self.start(kernel.theta)

    def start(self, theta: Sequence[Tensor]) -> None:
        """Go to these parameters of the kernel, around which a wide prior is then centred."""
        self.kernel.load(theta)
        few = self.inputs[:32]
        size = float(evaluate(self.kernel.module, few, few).diagonal().mean())
        log_scale = -math.log(size) if size > 0 else 0
        logs = self.inputs.new_tensor([log_scale, -1, VARIANCE_PRIOR[0] - 1])
        self.centre = [*theta, logs]
        self.theta = [one.clone().requires_grad_() for one in self.centre]

    def __call__(self, parts: Sequence[Block], prior: float = 1.0, gradient: bool = True) -> float:
        """The value for some blocks, with this share of the priors. It sets each `theta.grad`."""
        for one in self.theta:
            one.grad = torch.zeros_like(one)
        try:
            with torch.set_grad_enabled(gradient):
                total = sum(self._added(partial(self._block, rows)) for rows in parts)
                total += self._added(lambda: prior * self._prior())
        except (ValueError, torch.linalg.LinAlgError):  # Outside a prior, or not positive definite.
            total = math.nan
        if math.isfinite(total + float(sum(cast(Tensor, one.grad).sum() for one in self.theta))):
            return total
        for one in self.theta:
            one.grad = torch.zeros_like(one)
        return _FAILED

    def _added(self, term: Callable[[], Tensor]) -> float:
        """Evaluate one term, and add its gradient before the next is built."""
        self.kernel.load(self.theta[:-1])
        value = term()
        if value.requires_grad:
            self.kernel.backward(value, self.theta)
        return float(value.detach())

    def _prior(self) -> Tensor:
        pairs = zip(self.centre, [*self.kernel.bounded, True], strict=True)
        scales = [3.0 if bounded else 5 + x.abs() for x, bounded in pairs]
        each = zip(self.theta, self.centre, scales, strict=True)
        wide = sum(((x - c) / s).square().sum() for x, c, s in each)
        return cast(Tensor, wide / 2 - self.kernel.log_prior())

    def _block(self, rows: Block) -> Tensor:
        z, y, trend = self.inputs[rows], self.rows.response[rows], self.trend[rows]
        amplitude, noise, shared = self.theta[-1].exp()
        varying = amplitude * evaluate(self.kernel.module, z, z)
        if (labels := self.rows.clusters) is not None:
            varying = varying + shared * (labels[rows, None] == labels[rows])
        covariance = torch.addmm(varying.detach(), trend, trend.T)
        covariance.diagonal().add_(noise.detach() + NOISE_FLOOR)
        factor = torch.linalg.cholesky(covariance.T)
        alpha = torch.cholesky_solve(y, factor)
        value = (y * alpha).sum() / (2 * y.shape[1]) + factor.diagonal().log().sum()
        if not torch.is_grad_enabled():
            return value
        # The derivative in the covariance is known, so autograd need not go through the factor.
        slope = torch.cholesky_inverse(factor).T
        slope.addmm_(alpha, alpha.T, beta=0.5, alpha=-0.5 / y.shape[1])
        linear = slope.flatten() @ varying.flatten() + slope.trace() * noise
        return value + (linear - linear.detach())

    def settle(self, steps: int, generator: np.random.Generator) -> Optimum:
        """For a few parameters: try several starts on a few rows, and go on from the best."""
        trial, reached = [slice(_TRIAL)], []

        def value(theta: Sequence[Tensor]) -> float:
            self.start(theta)
            return self(trial, gradient=False)

        starts = sorted(self.kernel.starts(self.inputs, generator), key=value)
        for j, theta in enumerate([self.kernel.theta, *starts[:2]]):
            self.start(theta)
            # The caller's own values stand unless others are clearly better.
            ended = self._descend(trial, min(steps, 3 * _ROUND))[0] + (j > 0)
            reached.append((ended, j, self.centre, self.theta))
        *_, self.centre, self.theta = min(reached)
        size = math.ceil(len(self.inputs) / math.ceil(len(self.inputs) / _BLOCK))
        return self._optimum(*self._descend(list(blocks(len(self.inputs), size)), steps))

    def _descend(self, rows: Sequence[Block], steps: int) -> tuple[float, int, bool]:
        """Run L-BFGS. Return the value, the steps taken, and whether the value has settled."""
        settings = {"history_size": 30, "line_search_fn": "strong_wolfe", "tolerance_grad": 0.02}
        search = torch.optim.LBFGS(self.theta, max_eval=5 * _ROUND, **cast(Any, settings))
        known: dict[bytes, tuple[float, list[Any]]] = {}

        def closure() -> float:
            """Each round begins where the last one ended, and need not evaluate that again."""
            key = to_host(parameters_to_vector(self.theta)).tobytes()
            if key not in known:
                known[key] = self(rows), [one.grad for one in self.theta]
            for one, gradient in zip(self.theta, known[key][1], strict=True):
                one.grad = gradient
            return known[key][0]

        for done in range(0, steps, _ROUND):
            search.param_groups[0]["max_iter"] = taken = min(_ROUND, steps - done)
            if search.step(closure) - closure() < _SETTLED * len(rows):
                return closure(), done + taken, True
        return closure(), steps, False

    def train(self, steps: int, generator: np.random.Generator) -> Optimum:
        """For many parameters: Adam on small batches, stopped by a sixth of the rows, set aside."""
        n, aside = len(self.inputs), min(len(self.inputs) // 6 + 1, 2 * _BLOCK)
        held_out, every = list(blocks(aside, _TRIAL)), 10 + n // 1000

        def value(theta: Sequence[Tensor]) -> float:
            self.start(theta)
            return self([slice(aside, aside + _TRIAL)], gradient=False)

        # A start that is only a little better may owe that to a network that is not yet trained.
        other = min(islice(self.kernel.starts(self.inputs, generator), 5), key=value)
        better = value(other) < value(self.kernel.theta) - _CLEARLY
        self.start(other if better else self.kernel.theta)
        pairs = zip(self.theta, [*self.kernel.bounded, True], strict=True)
        groups = [{"params": x, "lr": 0.03 if bounded else 0.01} for x, bounded in pairs]
        search = torch.optim.Adam(groups)
        least, best, kept, patience = math.inf, 0, self.theta, max(60, 3 * n // _BATCH)
        for step in range(steps + 1):
            if step % every == 0 or step == steps:
                if (found := self(held_out, prior=0, gradient=False)) < least:
                    least, best, kept = found, step, [one.detach().clone() for one in self.theta]
                if step > best + patience or step == steps:
                    break
            rows = aside + generator.choice(n - aside, min(_BATCH, n - aside), replace=False)
            self([torch.as_tensor(rows, device=self.inputs.device)], prior=len(rows) / n)
            search.step()
        self.theta = kept
        return self._optimum(least, step, step > best + patience)

    def _optimum(self, value: float, steps: int, finished: bool) -> Optimum:
        self.kernel.load(self.theta[:-1])
        amplitude, noise, shared = self.theta[-1].exp().tolist()
        noise += NOISE_FLOOR + shared * (self.rows.clusters is not None)
        return Optimum(noise / amplitude, steps, finished and value < _FAILED)
