"""How each column enters the default kernel: standardised, on a log scale, or as a category."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.designs.far_values import Far
from kernel_rdr.designs.stage import Stage
from kernel_rdr.devices import EPS, to_device, to_host
from kernel_rdr.kernels.learned import COSINES, Curve, Fenced, Inputs, Step, Warp
from kernel_rdr.tables.columns import spans

_MOST_CROSSED = 100  # Above this many levels, a category gets intercepts but no interactions.
_KNOTS = 65
_MOST_CURVES = 20
_CURVED = 16.0  # Chance gives so high a score to about one straight column in a hundred.


class Groups(NamedTuple):
    """A group number, from 0, for each kernel input. The inputs in a group share a parameter.

    The indicators of a category share a lengthscale. The linear kernel has a variance for the
    plain columns (0), one for the warps (1), one for the steps (2), and one for each category
    and each curve.
    """

    smooth: Array
    linear: Array

    def of(self, inputs: Inputs) -> "Groups":
        """Extend the groups of the columns and warps to cover the curves and steps of `inputs`."""
        steps, curves = np.arange(len(inputs.steps)), np.arange(len(inputs.curves)).repeat(COSINES)
        linear = np.r_[self.linear, max(self.linear.max(), 2) + 1 + curves, 0 * steps + 2]
        return Groups(np.r_[self.smooth, self.smooth.max() + 1 + steps], linear)


def first_inputs(
    stage: Stage, points: Array, far: Sequence[Far], device: torch.device
) -> tuple[Inputs, Groups]:
    """Build the initial inputs from some of a stage's rows. Their only steps set outliers apart.

    The groups are those of the inputs before any curve or step.
    """
    width = points.shape[1]
    low, high = np.full(width, -np.inf), np.full(width, np.inf)
    for one in far:
        low[one.column], high[one.column] = one.low, one.high
    usual = (low <= points) & (points <= high)
    first = points[usual.argmax(axis=0), np.arange(width)]  # A constant minus this is exactly 0.
    centre = first + np.mean(points - first, axis=0, where=usual)
    spread = np.std(points - first, axis=0, where=usual)
    varies = spread > 8 * EPS * np.abs(centre)
    spread[~varies] = 1

    warps: list[Warp] = []
    smooth: list[Sequence[int]] = []
    linear = np.zeros(width, dtype=int)
    for span in spans(stage.columns).values():
        j = span.start
        if len(span) > 1:  # Any two levels are as far apart as those of a 0/1 column.
            spread[span], linear[span] = 0.5**0.5, max(linear.max(), 2) + 1
            smooth += [span] * (len(span) <= _MOST_CROSSED)
        elif varies[j]:
            values = (points[usual[:, j], j] - centre[j]) / spread[j]
            warps += filter(None, [_warp(sum(map(len, smooth)), values, device)])
            smooth.append(span)
    smooth = smooth or [[0]]

    on_device = to_device(np.stack([centre, spread, low, high]), device)
    scaling = Fenced(on_device[0], on_device[1], on_device[2], on_device[3], fenced=bool(far))
    fences = [(one.column, fence) for one in far for fence in (one.low, one.high)]
    steps = tuple(Step((j,), (1.0,), x) for j, x in fences if np.isfinite(x))
    inputs = Inputs(scaling, [j for own in smooth for j in own], tuple(warps), steps=steps)
    shared = np.repeat(np.arange(len(smooth)), list(map(len, smooth)))
    return inputs, Groups(shared, np.r_[linear, np.ones(len(warps), dtype=int)])


def curves(inputs: Inputs, points: Tensor, response: Tensor) -> tuple[Curve, ...]:
    """Return a `Curve` for each column along which a linear fit's residuals most clearly bend."""
    x, smooth = inputs.linear(points), inputs.smooth(points)[:, : len(inputs.columns)]
    gram = x.T @ x
    gram.diagonal().add_(1)
    residuals = response - x @ torch.linalg.solve(gram, x.T @ response)
    ordered = smooth.T.sort().values
    low, high = ordered[:, [len(points) // 1000, -1 - len(points) // 1000]].T
    margin = (high - low) / 10  # Cosines are flat at their ends, and an effect need not be.
    lows, highs = (low - margin).tolist(), (high + margin).tolist()
    distinct = ((ordered.diff() > 0).sum(dim=1) + 1).tolist()
    found = [Curve(j, lows[j], highs[j]) for j, values in enumerate(distinct) if values > 5]
    found = [curve for curve in found if curve.low < curve.high]
    if not found or not response.shape[1] or len(points) < 5 * COSINES:
        return ()

    def score(curve: Curve) -> Tensor:
        line = smooth[:, curve.position]
        q = torch.linalg.qr(
            torch.column_stack([torch.ones_like(line), line, curve(smooth)[:, :6]])
        ).Q
        # A few large residuals must not pass for a bend.
        noise = residuals.square().sum(dim=1)
        variances = (noise @ q[:, 2:].square()).clamp(min=noise.mean())
        return ((q[:, 2:].T @ residuals).square().sum(dim=1) / variances).sum()

    scores = to_host(torch.stack(list(map(score, found))))
    return tuple(
        found[j] for j in sorted(np.argsort(-scores)[:_MOST_CURVES]) if scores[j] > _CURVED
    )


def _warp(position: int, values: Array, device: torch.device) -> Warp | None:
    """The map that makes a standardised column most normal, if it is skewed or has heavy tails.

    That is a shifted logarithm from either end, or an inverse sinh for two long tails. The normal
    scores themselves would be rough, and would make a smooth function of the column look rough too.
    """
    squares = values * values
    if abs(np.mean(squares * values)) <= 1 and np.mean(squares * squares) <= 7:
        return None
    ordered = np.sort(values)
    if np.count_nonzero(np.diff(ordered)) < 10:
        return None
    low, middle, high = ordered[[0, len(ordered) // 2, -1]]
    x = np.r_[low, ordered[np.linspace(0, len(ordered) - 1, 400).round().astype(int)], high]
    scores = ndtri(
        (ordered.searchsorted(x, "left") + ordered.searchsorted(x, "right")) / (2 * len(values))
    )
    shifts = (high - low) * np.logspace(-7, 0, 57)[:, None]
    maps = np.stack(
        [np.log(x - low + shifts), -np.log(high - x + shifts), np.arcsinh((x - middle) / shifts)]
    )
    centred = maps - maps.mean(axis=2, keepdims=True)
    fits = (centred * scores).sum(axis=2) / centred.std(axis=2)
    kind, best = np.unravel_index(fits.argmax(), fits.shape)

    own, shift = maps[kind, best], shifts[best, 0]
    t = np.linspace(own[0], own[-1], _KNOTS)
    inverses = (low - shift + np.exp(t), high + shift - np.exp(-t), middle + shift * np.sinh(t))
    knots, t = inverses[kind], (t - own.mean()) / own.std()
    # Beyond the data, the map goes on no more steeply than the standardised column does.
    slopes = (np.diff(t) / np.diff(knots)).clip(max=1)
    knots, t = (
        np.r_[knots[0] - 1, knots, knots[-1] + 1],
        np.r_[t[0] - slopes[0], t, t[-1] + slopes[-1]],
    )
    return Warp(position, to_device(knots, device), to_device(t, device))
