"""The search for directions: weighted sums of the columns along which the response bends.

We fit `g(z'w)` by Gauss-Newton in the precision of the process, where g is a sum of Gaussian bumps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.default.terms import Direction, DirectionStep, TermInputs, Warp
from kernel_rdr.models.kernel.default.scorer import Proposal, TermScorer
from kernel_rdr.models.kernel.default.steps import WIDEST, fitted_step

_WIDE, _NARROW = 7, 15  # So many bumps of each width. The narrow ones catch a quick wave.
_REACH = 2.6  # The bumps' centres lie within so many standard deviations.
_PRECISION = 4.0  # Of each wide bump's height, a priori. A narrow one is half as high.
_PRICE, _STEP_PRICE, _PER_WEIGHT = 10.0, 18.0, 5.0
_SURE = 1.5  # A weight is kept if it is over so many standard errors.
_ROUGH_ROWS = 2000

Free = Tensor | slice


class _DirectionFit(NamedTuple):
    """A curve of Gaussian bumps, fitted along the weighted sum of columns `z'weights`.

    `gain` is twice the rise in the log likelihood. `slopes`, (n,), is the derivative of g.

    Under a `_RoughScorer`, every field has a first axis for the several starts.
    """

    gain: Tensor
    weights: Tensor
    bumps: Tensor
    heights: Tensor
    slopes: Tensor


class _RoughScorer(NamedTuple):
    """A quick stand-in for a `TermScorer`, on its first rows and beside a linear fit only."""

    r: Tensor
    basis: Tensor
    variance: float

    @classmethod
    def of(cls, scorer: TermScorer, z: Tensor) -> "_RoughScorer":
        # A category's indicators are collinear, and QR would let rounding choose a column for them.
        columns = torch.column_stack([z[:, 0] ** 0, z])
        values, vectors = torch.linalg.eigh(columns.T @ columns)
        basis = columns @ (vectors * values.rsqrt().where(values > 1e-10 * values[-1], 0.0))
        r = scorer.r[: len(z)]
        return cls(r - basis @ (r @ basis), basis, scorer.process.diagonal_variance + scorer.floor)

    def quadratic(self, c: Tensor) -> Tensor:
        along = c.mT @ self.basis
        return (c.mT @ c - along @ along.mT) / self.variance


class DirectionSearch:
    """Looks for directions among the columns that the Matern sees, each on its scale there."""

    def __init__(self, inputs: FeatureMap, block: TermInputs, covariates: Sequence[int]) -> None:
        self.features, self.block, self.columns = inputs, block, list(inputs.matern_columns)
        self.covariates, self.places = covariates, list(inputs.matern_columns.values())
        z = inputs.smooth(block)[:, self.places]
        self.centre = z.mean(dim=0)
        self.z = (z - self.centre).T.contiguous().T
        self.covariance = self.z.T @ self.z / len(z)
        bumps = [
            (centre, 2 * _REACH / (number - 1), math.log(height))
            for number, height in ((_WIDE, 1), (_NARROW, 0.5))
            for centre in np.linspace(-_REACH, _REACH, number)
        ]
        self._bumps = z.new_tensor(bumps).T[..., None]
        self._per_weight = _PER_WEIGHT + 2 * math.log(max(len(self.columns), 20) / 20)

    def proposal(self, scorer: TermScorer, slopes: Tensor) -> Proposal | None:
        """Return the best direction, or step along one, if it pays its price.

        `slopes`, (n, s), is the gradient of the fitted function in the Matern's features.
        """
        if len(self.columns) < 2 or len(self.z) < 10 * _WIDE + 20:
            return None
        rough = _RoughScorer.of(scorer, self.z[:_ROUGH_ROWS])
        leaders = self._leaders(rough, self._starts(scorer, slopes))
        best = max((self._fit(scorer, w) for w in leaders), key=lambda fit: float(fit.gain))
        if best.gain < _PRICE:
            return None
        best = self._sparse(scorer, self._improved(scorer, best, 5))
        used = best.weights.nonzero()[:, 0].tolist()
        curve = best.bumps @ best.heights
        plain = scorer.fall(curve, fixed=False)
        # Uneven noise makes any gain look larger than it is.
        gain = float(best.gain) * float(scorer.scores(curve[:, None])) / max(plain, 1e-12)
        price = _PRICE + self._per_weight * len(used)
        found = []
        if len(used) > 1:
            found.append(Proposal(self._term(best.weights), best.bumps, gain, price))
        if gain > price - _PRICE and (step := self._step(scorer, best)):
            # A sharp step's misfit looks like uneven noise, so the two are compared without that.
            ahead = scorer.fall(step.features[:, 0], False) - step.price > float(best.gain) - price
            least = gain - price + step.price + 1 if ahead and step.gain > 0 else 0.0
            found.append(step._replace(score=max(step.score, least)))
        return max((one for one in found if one.gain > 0), key=lambda one: one.gain, default=None)

    def refitted(self, scorer: TermScorer, direction: Direction) -> Direction:
        """Fit a direction's weights again, with a scorer whose process lacks that direction."""
        w = torch.zeros_like(self.centre)
        w[list(map(self.columns.index, direction.columns))] = direction.weights
        fit = self._improved(scorer, self._fit(scorer, w), 3)
        return self._term(self._sparse(scorer, fit).weights)

    def _term(self, weights: Tensor) -> Direction:
        used = weights.nonzero()[:, 0].tolist()
        columns, spread = [self.columns[j] for j in used], self.features.scaling.spread.tolist()
        warps = [t for t in self.features.terms if isinstance(t, Warp) and t.column in columns]
        warped = {warp.column for warp in warps}
        spreads = [None if j in warped else spread[j] for j in columns]
        ordered = (self.z @ weights).sort().values
        low, high = ordered[[len(ordered) // 1000, -1 - len(ordered) // 1000]].tolist()
        ends = low - (high - low) / 10, high + (high - low) / 10
        centre = float(self.centre @ weights)
        return Direction(columns, warps, weights[used], centre, spreads, *ends)

    def _starts(self, scorer: TermScorer, slopes: Tensor) -> Tensor:
        """Return weights to start the search from.

        Where the fit's gradient varies most, where the residuals bend most, and a linear fit.
        """
        slopes, z = slopes[:, self.places], self.z
        varying = torch.linalg.eigh(slopes.T.cov()).eigenvectors.T[-2:]
        values, vectors = torch.linalg.eigh(self.covariance)
        whitener = vectors * (values + 0.05).rsqrt()
        curving = torch.linalg.eigh(whitener.T @ (z.T @ (z * scorer.r[:, None])) @ whitener)[1]
        linear = whitener @ whitener.T @ (z.T @ scorer.process.data.response[:, scorer.component])
        return torch.vstack([varying, (whitener @ curving[:, [0, -1]]).T, linear])

    def _leaders(self, rough: _RoughScorer, starts: Tensor) -> Tensor:
        """The two best weights that a few steps lead to, taken from all the starts at once."""
        fit = self._fit(rough, starts)
        gains, weights = fit.gain, fit.weights
        for _ in range(4):
            fit = self._fit(rough, fit.weights + self._move(rough, fit, slice(None)))
            weights = fit.weights.where((fit.gain > gains)[:, None], weights)
            gains = gains.maximum(fit.gain)
        return weights[gains.topk(2).indices]

    def _fit(self, scorer: TermScorer | _RoughScorer, w: Tensor) -> _DirectionFit:
        w = w * self._variance(w).rsqrt()
        centres, widths, log_heights = self._bumps
        distances = ((w @ self.z[: len(scorer.r)].T)[..., None, :] - centres).div_(widths)
        bumps = torch.addcmul(log_heights, distances, distances, value=-0.5).clamp_(min=-30).exp_()
        gram, along = scorer.quadratic(bumps.mT), bumps @ scorer.r
        gram.diagonal(dim1=-2, dim2=-1).add_(_PRECISION)
        heights = torch.linalg.solve_ex(gram, along).result
        gain = (along * heights).sum(dim=-1) - torch.linalg.slogdet(gram / _PRECISION)[1]
        slopes = (heights[..., None, :] / -widths.T @ distances.mul_(bumps))[..., 0, :]
        return _DirectionFit(gain, w, bumps.mT, heights, slopes)

    def _variance(self, w: Tensor) -> Tensor:
        """Return the variance of `z'w`."""
        return (w @ self.covariance * w).sum(dim=-1, keepdim=True).clamp(min=1e-30)

    def _newton(
        self, scorer: TermScorer | _RoughScorer, fit: _DirectionFit, free: Free
    ) -> tuple[Tensor, Tensor]:
        """Return the step of the `free` weights, and their variances."""
        z = self.z.T[free, : len(scorer.r)]
        columns, m = torch.cat([z * fit.slopes[..., None, :], fit.bumps.mT], dim=-2), len(z)
        gram = scorer.quadratic(columns.mT)
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal[..., m:] += _PRECISION
        gradient = (columns @ scorer.r)[..., None] - gram[..., m:] @ fit.heights[..., None]
        # The length of w is fixed, so a move along it counts for nothing.
        along = (fit.weights @ self.covariance)[..., free, None]
        gram[..., :m, :m] += diagonal.sum(dim=-1)[..., None, None] * along * along.mT
        diagonal[..., :m] += 2.0
        # One at a time: after `torch.set_num_threads`, MKL fails on a batch of large matrices.
        each = [torch.linalg.inv_ex(one).inverse for one in gram.reshape(-1, *gram.shape[-2:])]
        inverse = torch.stack(each).view(gram.shape)
        return (inverse @ gradient)[..., :m, 0], inverse.diagonal(dim1=-2, dim2=-1)[..., :m]

    def _move(self, scorer: TermScorer | _RoughScorer, fit: _DirectionFit, free: Free) -> Tensor:
        """Return Newton's step, shortened if it would turn the direction too far."""
        move = torch.zeros_like(fit.weights)
        move[..., free] = self._newton(scorer, fit, free)[0]
        return move * (0.7 * self._variance(move).rsqrt()).clamp(max=1)

    def _improved(
        self, scorer: TermScorer, fit: _DirectionFit, steps: int, free: Free = slice(None)
    ) -> _DirectionFit:
        for _ in range(steps):
            move = self._move(scorer, fit, free)
            trial = self._fit(scorer, fit.weights + move)
            trial = trial if trial.gain > fit.gain else self._fit(scorer, fit.weights + move / 3)
            gained = float(trial.gain - fit.gain)
            fit = trial if gained > 0 else fit
            if not gained > max(1, len(self.z) / 2000):
                break
        return fit

    def _sparse(self, scorer: TermScorer, fit: _DirectionFit) -> _DirectionFit:
        scores = fit.weights.square() / self._newton(scorer, fit, slice(None))[1]
        # If few columns stand out, chance alone would keep as many again.
        sure = scores > (_SURE**2 if (scores > 4).double().mean() > 0.4 else self._per_weight)
        sure[scores.argmax()] = True
        if sure.all():
            return fit
        start = self._fit(scorer, fit.weights * sure)
        return self._improved(scorer, start, 2, sure.nonzero()[:, 0])

    def _step(self, scorer: TermScorer, fit: _DirectionFit) -> Proposal | None:
        """Fit a logistic step where the curve rises most, and propose it if it is sharp."""
        order = fit.weights.abs().argsort(descending=True).tolist()
        used = [j for j in order if fit.weights[j] and self.columns[j] in self.covariates]
        if not 0 < len(used) <= 12:
            return None
        columns = [self.columns[j] for j in used]
        weights = fit.weights[used] / self.features.scaling.spread[columns]
        u = self.z @ fit.weights
        start = DirectionStep(tuple(columns), tuple(weights.tolist()), 0.0, 0.15)
        steepest = ((fit.slopes - fit.slopes.mean()).abs() * (-u.square() / 2).exp()).argmax()
        start = replace(start, threshold=float(start.position(self.block)[steepest]))
        step = fitted_step(scorer, self.block, start)
        sharp = step.width <= WIDEST * float(step.position(self.block).std())
        if not sharp or len(step.columns) < 2:
            return None
        features = step.rise(self.block)[:, None]
        price = _STEP_PRICE + (self._per_weight + 1) * len(step.columns)
        return Proposal(step, features, float(scorer.scores(features)), price)
