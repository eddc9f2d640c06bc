"""The search for steps that a fitted process has missed, and the placing of those it has.

With H the process's precision and `r = H y`, a new input c would lower `y'H y` by
`(c'r)^2 / c'H c`. Where the data have no such step, this score is chi-squared with one degree of
freedom. A candidate is `c = gate * 1[u > threshold]`, where u is a covariate or a sum of several.
The gate is 1, or the fit's slope along u, which finds a step that acts on one branch of a tree.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from kernel_rdr.devices import running_sums, to_host
from kernel_rdr.kernels.learned import Inputs
from kernel_rdr.kernels.terms import Curve, Step
from kernel_rdr.models.kernel.default.process import Process

FOUND = 18.0  # The score that a step needs if there are up to ten columns. More raise the bar.
_BINS = 48
_WIDEST = 0.3  # In standard deviations. A slower rise is left to the Matern.
_MOST_TERMS = 12


class Candidate(NamedTuple):
    """A step, its input c, and its score after a deduction for the parameters that it fits."""

    score: float
    step: Step
    values: Tensor


class Search:
    """Finds steps in one component of the response, updating H and r as each is accepted.

    `floor` is a noise variance that is added to every row's, so that tiny steps are passed over.
    """

    def __init__(
        self, process: Process, inputs: Inputs, points: Tensor, component: int, floor: float
    ) -> None:
        self.process, self.inputs, self.points, self.component = process, inputs, points, component
        self.block = inputs.block(points)
        self.r = process.alpha[:, component]
        self.taken = points.new_zeros(len(points), 0)
        self.noise, self.floor = (self.r / process.diagonal).square(), floor
        # The more columns there are to choose from, the higher the best score that chance gives.
        choice = 2 * math.log(max(len(inputs.shown), 10) / 10)
        self.entry, self.per_weight = choice, 6 + choice
        self.least = max(10, len(points) // 50)  # The fewest rows on each side of a threshold.

    def new_steps(self, covariates: Sequence[int], most: int) -> Iterator[Step]:
        """The best steps in turn, while they score enough. They may repeat one another."""
        if not covariates or len(self.points) < 3 * self.least:
            return
        slopes = self._slopes()[:, [self.inputs.shown[j] for j in covariates]]
        sums = list(self._sums(covariates, slopes))
        columns, gates = [*covariates] * 2, torch.cat([torch.ones_like(slopes), slopes], dim=1)
        scan = Scan(self, self.points[:, covariates].T.repeat(2, 1), gates.T)
        for _ in range(most):
            score, which, threshold = scan.best()
            sums = [self._judged(one.step, one.values) for one in sums]
            if score > max([FOUND - 4, *(one.score for one in sums)]):
                found = self._on_column(columns[which], gates[:, which], threshold, fixed=False)
            elif sums:
                found = sums.pop(int(np.argmax([one.score for one in sums])))
            else:
                return
            if found.score <= FOUND:
                return
            scan.update(self._take(found.values))
            if found.step.width <= _WIDEST * float(found.step.position(self.block).std()):
                yield found.step

    def placed(self, step: Step) -> Step:
        """Move one of the process's own steps to where it fits best."""
        [smooth], [linear] = self.inputs.places[step]
        jump, r = self.process.jump(smooth, linear, self.component), self.r
        self.r = r + self._precision(jump[:, None] * step.rise(self.block)[:, None])[:, 0]
        if len(step.columns) == 1:
            found = self._on_column(step.columns[0], jump, step.threshold, fixed=True)
        else:
            found = self._soft(step, jump, fixed=True)
        self.r = self.r - self._precision(found.values[:, None])[:, 0]
        return found.step

    def scores(self, c: Tensor) -> Tensor:
        """Score each column of c, allowing for uneven noise, under which `c'H c` is too small."""
        h = self._precision(c)
        squares = h.square()
        variance = torch.maximum((c * h).sum(dim=0), self.noise @ squares)
        return (self.r @ c).square() / (variance + self.floor * squares.sum(dim=0) + 1e-12)

    def _slopes(self) -> Tensor:
        """(n, s): the gradient of the fit in the Matern's inputs, leaving out its linear part."""
        slopes, smooth = self.process.slopes(self.component), self.process.data.smooth
        for curve, (_, at) in self.inputs.places.items():
            if isinstance(curve, Curve):
                j = self.inputs.shown[curve.along.shown[0]]
                rise = curve.cosines(smooth[:, [j]] + 0.01) - curve.cosines(smooth[:, [j]] - 0.01)
                slopes[:, j] += rise @ self.process.linear_coefficients[at, self.component] / 0.02
        return slopes

    def _on_column(self, column: int, gate: Tensor, near: float, fixed: bool) -> Candidate:
        """The best sharp step near a threshold, or a gradual one if that is clearly better.

        If `fixed`, the gate is the step's known size. Otherwise any multiple of it may serve.
        """
        ordered, order = self.points[:, column].sort()
        n, middle = len(order), int((ordered <= near).sum())
        reach = max(n // 24, 10)
        start, stop = max(middle - reach, 0), min(middle + reach, n - 1)
        # Moving the threshold down adds one row at a time to the rows above it.
        above = gate * (torch.arange(n, device=gate.device) >= stop)[order.argsort()]
        rows = order[start:stop].flip(0)

        def running(values: Tensor, weights: Tensor) -> Tensor:
            return (weights @ values) + running_sums(values[rows] * gate[rows, None], 0)

        along = running(self.r[:, None], above)[:, 0]
        size = running(gate[:, None], above)[:, 0] / self.process.diagonal_variance
        for root in (self.process.root, self.taken):
            size = size - running(root, above).square().sum(dim=1)
        gains = (2 * along - size if fixed else along.square() / size.clamp(min=1e-9)).flip(0)
        below, at = ordered[max(start - 1, 0) : stop - 1], ordered[max(start, 1) : stop]
        gains = gains[len(gains) - len(at) :].where(below < at, -math.inf)
        step = Step((column,), (1.0,), near)
        if gains.isfinite().any():
            best = int(gains.argmax())
            step = replace(step, threshold=_between(float(below[best]), float(at[best])))
        sharp = self._judged(step, gate * step.rise(self.block))
        if int((below < at).sum()) < reach // 4:  # The column's own values are steps already.
            return sharp
        gradual = self._soft(
            replace(step, width=0.1 * float(self.inputs.scaling.spread[column])), gate, fixed
        )
        gain = self._gain(gradual.values, fixed) - self._gain(sharp.values, fixed)
        return gradual if gain > self.per_weight else sharp

    def _sums(self, covariates: Sequence[int], slopes: Tensor) -> Iterator[Candidate]:
        """Steps along the two directions in which the fit's gradient varies most."""
        if len(covariates) < 2:
            return
        spread = to_host(self.inputs.scaling.spread)
        for direction in torch.linalg.eigh(slopes.T.cov()).eigenvectors.T[-2:]:
            sizes = to_host(direction.abs())
            terms = [j for j in np.argsort(-sizes)[:_MOST_TERMS] if sizes[j] > 0.1 * sizes.max()]
            if len(terms) < 2:
                continue
            columns = [covariates[j] for j in terms]
            weights = to_host(direction)[terms] / spread[columns]
            step = Step(tuple(columns), tuple(weights), 0.0, 0.1)
            gates = torch.stack([torch.ones_like(self.r), slopes @ direction])
            score, which, threshold = Scan(
                self, step.position(self.block).expand(2, -1), gates
            ).best()
            if score > FOUND / 2:
                found = self._soft(replace(step, threshold=threshold), gates[which], fixed=False)
                if len(found.step.columns) > 1:
                    yield found

    def _soft(self, step: Step, gate: Tensor, fixed: bool) -> Candidate:
        """Fit `size * gate * logistic(z'w + b)` by least squares in H; drop needless weights."""
        scaling, columns = self.inputs.scaling, list(step.columns)
        spread, centre = to_host(scaling.spread)[columns], to_host(scaling.centre)[columns]
        raw = np.array(step.weights) / step.width
        w = self.r.new_tensor([*(raw * spread), raw @ centre - step.threshold / step.width])
        z = torch.column_stack([self.block.standard[:, columns], torch.ones_like(self.r)])
        w, information = self._logistic(z, w, gate, fixed)
        # The steepness is poorly known, and would count against every weight but the greatest.
        lead = int(w[:-1].abs().argmax())
        rest = [j for j in range(len(information)) if j != lead]
        errors = torch.linalg.inv(information[rest][:, rest]).diagonal().sqrt()
        sure = (w[rest[: len(columns) - 1]].abs() > 2.5 * errors[: len(columns) - 1]).tolist()
        kept = [lead, *(j for j, needed in zip(rest, sure, strict=False) if needed)]
        if len(kept) < len(columns):
            w = self._logistic(z[:, [*kept, -1]], w[[*kept, -1]], gate, fixed)[0]
        else:
            w = w[[*kept, -1]]
        raw, intercept = to_host(w[:-1]) / spread[kept], float(w[-1])
        values = gate * torch.sigmoid(z[:, [*kept, -1]] @ w)
        threshold = (raw @ centre[kept] - intercept) / raw[0]
        weights = tuple((raw / raw[0]).tolist())
        step = Step(
            tuple(columns[j] for j in kept), weights, float(threshold), float(1 / abs(raw[0]))
        )
        return self._judged(step, values)

    def _logistic(self, z: Tensor, w: Tensor, gate: Tensor, fixed: bool) -> tuple[Tensor, Tensor]:
        """Fit w, and the size unless `fixed`, by Gauss-Newton. Return w and the information."""
        # A wide prior keeps a sharp step from growing steeper than the rows can show.
        prior = w.new_full((len(w) + (not fixed),), (20 / len(z)) ** 2)
        prior[len(w) - 1 :] = 1e-9

        def gain(w: Tensor) -> float:
            return self._gain(gate * torch.sigmoid(z @ w), fixed) - float(
                prior[: len(w)] @ w.square()
            )

        best = gain(w)
        for _ in range(20):
            s = torch.sigmoid(z @ w)
            slopes = torch.column_stack([z * (gate * s * (1 - s))[:, None], gate * s])
            products, along = self._quadratic(slopes), self.r @ slopes
            size = 1.0 if fixed else float(along[-1] / products[-1, -1].clamp(min=1e-12))
            factors = w.new_tensor([size] * len(w) + [1.0])
            gradient = (factors * (along - size * products[-1]))[: len(prior)]
            gradient[: len(w)] -= prior[: len(w)] * w
            information = (factors * products * factors[:, None])[: len(prior), : len(prior)]
            information = information + torch.diag(prior + 1e-9 * information.diagonal())
            move = torch.linalg.solve(information, gradient)[: len(w)]
            move = move / max(1.0, float(move[:-1].norm() / w[:-1].norm()) / 0.7)
            for _ in range(3):
                if (value := gain(w + move)) > best:
                    break
                move = move / 3
            if not value > best:
                break
            w, best, gained = w + move, value, value - best
            if gained < 0.1:
                break
        return w, information

    def _gain(self, c: Tensor, fixed: bool) -> float:
        """How much `y'H y` falls if c, or the best multiple of it, is taken from y."""
        along, size = self.r @ c, self._quadratic(c[:, None])[0, 0]
        return float(2 * along - size if fixed else along.square() / size.clamp(min=1e-12))

    def _judged(self, step: Step, values: Tensor) -> Candidate:
        price = self.entry + self.per_weight * (len(step.columns) - 1 + bool(step.width))
        return Candidate(float(self.scores(values[:, None])) - price, step, values)

    def _take(self, c: Tensor) -> Tensor:
        """Give c an unpenalised coefficient, which subtracts `v v'` from H, and return v."""
        h = self._precision(c[:, None])[:, 0]
        v, self.r = h / (c @ h).sqrt(), self.r - h * (self.r @ c) / (c @ h)
        self.taken = torch.column_stack([self.taken, v])
        return v

    def _precision(self, c: Tensor) -> Tensor:
        return self.process.precision(c) - self.taken @ (self.taken.T @ c)

    def _quadratic(self, c: Tensor) -> Tensor:
        return self.process.quadratic(c) - (c.T @ self.taken) @ (self.taken.T @ c)


class Scan:
    """`c'H c` at evenly spaced thresholds, for each row of `positions` and `gates`, both (j, n)."""

    def __init__(self, search: Search, positions: Tensor, gates: Tensor) -> None:
        self.search, self.positions, self.gates = search, positions, gates
        (j, n), (ordered, self.order) = positions.shape, positions.contiguous().sort(dim=1)
        ranks = torch.linspace(search.least - 1, n - search.least - 1, _BINS, device=gates.device)
        self.thresholds = ordered[:, ranks.long()]
        self.cuts = torch.searchsorted(ordered, self.thresholds, right=True)
        self.sorted_gates = gates.gather(1, self.order)
        self.sizes = self._above(self.sorted_gates.square()) / search.process.diagonal_variance
        starts = self.cuts + n * torch.arange(j, device=gates.device)[:, None]
        starts = torch.column_stack([starts[:, 0] - self.cuts[:, 0], starts]).flatten()
        for root in (search.process.root, search.taken):
            if root.shape[1]:
                weights = self.sorted_gates.flatten()
                bins = embedding_bag(
                    self.order.flatten(), root, starts, mode="sum", per_sample_weights=weights
                )
                above = running_sums(bins.view(j, _BINS + 1, -1)[:, 1:].flip(1), 1).flip(1)
                self.sizes -= above.square().sum(dim=2)

    def update(self, v: Tensor) -> None:
        self.sizes -= self._above(v[self.order] * self.sorted_gates).square()

    def best(self) -> tuple[float, int, float]:
        """The greatest score, its row, and its threshold."""
        search, n = self.search, self.positions.shape[1]
        plain = self._above(search.r[self.order] * self.sorted_gates).square() / self.sizes.clamp(
            min=1e-9
        )
        plain, at = plain.where(self.cuts <= n - search.least, 0.0).max(dim=1)
        leaders = plain.topk(min(8, len(plain))).indices
        thresholds = self.thresholds[leaders, at[leaders]]
        scores = search.scores(
            (self.gates[leaders] * (self.positions[leaders] > thresholds[:, None])).T
        )
        best = int(scores.argmax())
        return float(scores[best]), int(leaders[best]), float(thresholds[best])

    def _above(self, values: Tensor) -> Tensor:
        """(j, bins): the sums over the rows above each threshold, of values that are in order."""
        running = running_sums(values, 1)
        return running[:, -1:] - running.gather(1, self.cuts - 1)


def _between(low: float, high: float) -> float:
    """The middle of an interval, in few digits, so that a threshold reads well."""
    middle = (low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next((x for x in rounded if abs(x - middle) <= (high - low) / 4), middle)
