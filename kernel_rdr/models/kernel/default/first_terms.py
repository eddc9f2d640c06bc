"""How each column enters the default kernel: standardised, on a log scale, or as a category."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import expit, ndtri
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.design.far_values import FarColumn
from kernel_rdr.design.patterns import Patterns, binned
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.default.terms import (
    COSINES,
    Category,
    Curve,
    FarValues,
    Plain,
    Term,
    Warp,
    cosines,
)
from kernel_rdr.kernels.scaling import Scaling, TrimmedScaling
from kernel_rdr.rows.parts import InMemory
from kernel_rdr.tables.columns import spans

_MOST_CROSSED = 100  # Above this many levels, a category gets intercepts but no interactions.
_FLAT = 2.2  # A uniform column has the kurtosis 1.8, and a normal one 3.
_MOST_SEARCHED = 210
_KNOTS = 65
_MOST_CURVES = 20
_STEEP = 10.0  # In standard deviations of the noise, for one of the column.
_CURVED = 16.0  # Chance gives so high a score to about one straight column in a hundred.


def first_features(
    stage: Stage, points: Array, response: Array, far: Sequence[FarColumn], device: torch.device
) -> FeatureMap:
    """Choose the terms that need no search, from some of a stage's rows."""
    width = points.shape[1]
    low, high = np.full(width, -np.inf), np.full(width, np.inf)
    for one in far:
        low[one.column], high[one.column] = one.low, one.high
    usual = (low <= points) & (points <= high)
    first = points[usual.argmax(axis=0), np.arange(width)]
    rows = points, usual / usual.sum(axis=0)
    standard = Scaling.standardizing(InMemory(rows), first, device)
    values = to_host(standard(points))

    plain, in_matern, spread, others = [], list[int](), standard.spread.clone(), list[Term]()
    seen = _most_telling(stage, points, response)
    for column, span in zip(stage.columns, spans(stage.columns).values(), strict=True):
        own = values[usual[:, span.start], span.start]
        if column.coded:  # Its intercepts are added once the other terms are known.
            continue
        if len(span) > 1:  # Any two levels are as far apart as those of a 0/1 column.
            spread[span.start : span.stop] = 0.5**0.5
            others.append(Category(span, span if len(span) <= _MOST_CROSSED else ()))
            continue
        plain.append(span.start)
        if span.start in seen and np.isclose(own.std(), 1):  # A constant column was only centred.
            warp = None if column.keeps_scale else _warp(span.start, own, device)
            others += [warp] if warp else []
            in_matern += [] if warp else span
    if not in_matern and not any(term.matern_columns for term in others):
        in_matern = [next((j for j in range(width) if j not in stage.coded), 0)]
    others += [FarValues(one.column, list(filter(np.isfinite, one[1:3]))) for one in far]
    limits = to_device(low, device), to_device(high, device)
    scaling = TrimmedScaling(standard.centre, spread, *limits, trims=bool(far))
    return FeatureMap(scaling, (Plain(plain, in_matern), *others))


def _most_telling(stage: Stage, points: Array, response: Array) -> set[int]:
    """The columns that may enter the Matern and the searches. All the others stay linear."""
    columns = [at.start for at in spans(stage.columns).values() if len(at) == 1]
    if len(columns) <= _MOST_SEARCHED:
        return set(columns)
    values = np.column_stack([response[:, :3], points[:, stage.treatments[-1:]]])
    values = (values - values.mean(axis=0)) / values.std(axis=0).clip(min=1e-300)
    best = Patterns.of(binned(points[:, columns]), values.T).columns[:_MOST_SEARCHED]
    return {*stage.treatments, *stage.modifiers, *(columns[j] for j in best)}


def steep_columns(
    stage: Stage, standard: Tensor, response: Tensor, noise: Tensor | None
) -> tuple[list[int], Tensor | None]:
    """Find the covariates whose least-squares slope is so steep that they should join the trend.

    Such a slope would hide all else in the response. Two columns have such slopes too if their
    small difference matters, as with the dates of admission and discharge. A slope is judged
    against the residual variance, (k,), or the last stage's `noise`, which is also returned.
    """
    columns = [at.start for at in spans(stage.columns).values() if len(at) == 1]
    columns = sorted(set(columns) - stage.coded.keys())
    if (freedom := len(standard) - len(columns) - 1) < max(len(columns), 20) or not columns:
        return [], noise
    x, y = standard[:, columns] - standard[:, columns].mean(dim=0), response - response.mean(dim=0)
    q, r = torch.linalg.qr(x)  # x'x would square the condition, and lose a small difference.
    slopes = torch.linalg.pinv(r, rtol=1e-10) @ (q.T @ y)
    own = (y - x @ slopes).square().sum(dim=0) / freedom + (1e-12 * response.abs().amax(dim=0)) ** 2
    noise = own if noise is None else noise
    # A column that rests on a few rows would fit them exactly.
    spread = x.square().amax(dim=0) < x.square().sum(dim=0) / 4
    steep = to_host((slopes.square() > _STEEP**2 * own.maximum(noise)).any(dim=1) & spread)
    return [columns[j] for j in steep.nonzero()[0] if columns[j] not in stage.treatments], noise


def curves(inputs: FeatureMap, points: Tensor, response: Tensor) -> tuple[Curve, ...]:
    """Return a `Curve` for each column along which a linear fit's residuals most clearly bend."""
    x = inputs.linear(points)
    smooth = inputs.smooth(points)[:, list(inputs.matern_columns.values())]
    gram = x.T @ x
    gram.diagonal().add_(1)
    residuals = response - x @ torch.linalg.solve(gram, x.T @ response)
    ordered = smooth.T.sort().values
    low, high = ordered[:, [len(points) // 1000, -1 - len(points) // 1000]].T
    margin = (high - low) / 10  # Cosines are flat at their ends, and an effect need not be.
    lows, highs = (low - margin).tolist(), (high + margin).tolist()
    distinct = ((ordered.diff() > 0).sum(dim=1) + 1).tolist()
    found = {
        j: Curve(inputs.alone(column), lows[j], highs[j])
        for j, column in enumerate(inputs.matern_columns)
        if distinct[j] > 5 and lows[j] < highs[j]
    }
    if not found or not response.shape[1] or len(points) < 5 * COSINES:
        return ()

    def score(j: int) -> Tensor:
        line = smooth[:, j, None]
        bends = cosines(line, lows[j], highs[j], 6)
        q = torch.linalg.qr(torch.column_stack([line**0, line, bends])).Q
        # A few large residuals must not pass for a bend.
        noise = residuals.square().sum(dim=1)
        variances = (noise @ q[:, 2:].square()).clamp(min=noise.mean())
        return ((q[:, 2:].T @ residuals).square().sum(dim=1) / variances).sum()

    scores, candidates = to_host(torch.stack(list(map(score, found)))), list(found.values())
    best = sorted(np.argsort(-scores)[:_MOST_CURVES])
    return tuple(candidates[j] for j in best if scores[j] > _CURVED)


def _warp(column: int, values: Array, device: torch.device) -> Warp | None:
    """Find the map that makes a standardised column most normal, if it is far from normal.

    That is a shifted logarithm from either end, an inverse sinh for two long tails, or a logit for
    two short ones. The normal scores themselves would be rough, and would make a smooth function of
    the column look rough too.
    """
    squares = values * values
    skewed = abs(np.mean(squares * values)) > 1 or np.mean(squares * squares) > 7
    if not skewed and np.mean(squares * squares) > _FLAT:
        return None
    ordered = np.sort(values)
    if np.count_nonzero(np.diff(ordered)) < (10 if skewed else 20):
        return None
    low, middle, high = ordered[[0, len(ordered) // 2, -1]]
    x = np.r_[low, ordered[np.linspace(0, len(ordered) - 1, 400).round().astype(int)], high]
    ranks = (ordered.searchsorted(x, "left") + ordered.searchsorted(x, "right")) / 2
    scores = ndtri(ranks / len(values))
    shifts = (high - low) * np.logspace(-7, 0, 57)[:, None]
    below, above = np.log(x - low + shifts), -np.log(high - x + shifts)
    maps = np.stack([below, above, np.arcsinh((x - middle) / shifts), below + above])
    centred = maps - maps.mean(axis=2, keepdims=True)
    fits = (centred * scores).sum(axis=2) / centred.std(axis=2)
    kind, best = np.unravel_index(fits.argmax(), fits.shape)

    own, shift = maps[kind, best], shifts[best, 0]
    t = np.linspace(own[0], own[-1], _KNOTS)
    inverses = (
        low - shift + np.exp(t),
        high + shift - np.exp(-t),
        middle + shift * np.sinh(t),
        low - shift + (high - low + 2 * shift) * expit(t),
    )
    knots, t = inverses[kind], (t - own.mean()) / own.std()
    # Beyond the data, the map goes on no more steeply than the standardised column does.
    slopes = (np.diff(t) / np.diff(knots)).clip(max=1)
    knots = np.r_[knots[0] - 1, knots, knots[-1] + 1]
    t = np.r_[t[0] - slopes[0], t, t[-1] + slopes[-1]]
    return Warp(column, to_device(knots, device), to_device(t, device), skewed)
