"""How each column enters the default kernel: standardised, on a log scale, or as a category."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from kernel_rdr.arrays import Array
from kernel_rdr.designs.far_values import Far
from kernel_rdr.designs.stage import Stage
from kernel_rdr.devices import EPS, to_device
from kernel_rdr.kernels.learned import Fenced, Inputs, Step, Warp
from kernel_rdr.tables.columns import spans

_MOST_CROSSED = 100  # With more levels, a category has an intercept a level and no interactions.
_KNOTS = 65


class Groups(NamedTuple):
    """Inputs that share a parameter have the same number, from 0.

    The indicators of a category share a lengthscale. The linear kernel has a variance for the
    plain columns (0), one for the warps (1), one for the steps (2), and one for each category.
    """

    smooth: Array
    linear: Array

    def with_steps(self, steps: int) -> "Groups":
        own = self.smooth.max(initial=-1) + 1 + np.arange(steps)
        return Groups(np.r_[self.smooth, own], np.r_[self.linear, np.full(steps, 2)])


def first_inputs(
    stage: Stage, points: Array, far: Sequence[Far], device: torch.device
) -> tuple[Inputs, Groups]:
    """From some of a stage's rows. The only steps so far are those that set far values apart.

    The groups are those of the inputs before any step.
    """
    width = points.shape[1]
    low, high = np.full(width, -np.inf), np.full(width, np.inf)
    for one in far:
        low[one.column], high[one.column] = one.low, one.high
    usual = (low <= points) & (points <= high)
    first = points[usual.argmax(axis=0), np.arange(width)]  # From here a constant is exactly zero.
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
        elif warp := _warp(j, (points[usual[:, j], j] - centre[j]) / spread[j], device):
            smooth.append([width + len(warps)])
            warps.append(warp)
        elif varies[j]:
            smooth.append(span)
    smooth = smooth or [[0]]

    scaling = Fenced(*(to_device(one, device) for one in (centre, spread, low, high)), bool(far))
    fences = [(one.column, fence) for one in far for fence in (one.low, one.high)]
    steps = tuple(Step((j,), (1.0,), fence) for j, fence in fences if np.isfinite(fence))
    inputs = Inputs(scaling, tuple(warps), tuple(j for own in smooth for j in own), steps)
    shared = np.repeat(np.arange(len(smooth)), list(map(len, smooth)))
    return inputs, Groups(shared, np.r_[linear, np.ones(len(warps), dtype=int)])


def _warp(column: int, values: Array, device: torch.device) -> Warp | None:
    """For a standardised column that is skewed or has heavy tails, the map that makes it most normal.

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
    return Warp(column, to_device(knots, device), to_device(t, device))
