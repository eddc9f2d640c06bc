"""What the weights do: whom they fall on, and which means they bring into line.

Each table is made from sums over the rows, so rows that are held in several parts add up.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.design.assignment import assignment, followers, is_mean
from kernel_rdr.design.design import Design
from kernel_rdr.design.far_values import Far, usual
from kernel_rdr.design.part import Part
from kernel_rdr.design.stage import Stage
from kernel_rdr.diagnostics.overlap import Gap, Gaps

_SKETCH = 2000


def weight_sums(part: Part, weights: Sequence[Array]) -> Array:
    """(k, T, 6): rows, followers, and the sums of w, |w|, w^2 and the negative w's sizes."""
    sums = np.empty((len(part.chains), len(part.stages), 6))
    for chain in range(len(sums)):
        for t, follows in enumerate(followers(part, chain)):
            eta = weights[t + 1][:, chain]
            following = np.nan if follows is None else follows.sum()
            sizes = np.abs(eta)
            sums[chain, t] = (
                len(eta),
                following,
                eta.sum(),
                sizes.sum(),
                eta @ eta,
                sizes[eta < 0].sum(),
            )
    return sums


def weight_table(design: Design, parts: Sequence[Array], gaps: Gaps) -> pd.DataFrame:
    rows, following, total, size, squares, negative = np.sum(parts, axis=0).reshape(-1, 6).T
    keys = [(t, chain) for chain in range(len(design.chains)) for t in range(len(design.stages))]
    means = [is_mean(design, chain) for _, chain in keys] & (size > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "estimand": [design.chains[chain] for _, chain in keys],
            "stage": [t for t, _ in keys],
            "rows": rows.astype(int),
            "followers": pd.array(following, dtype="Int64"),
            "effective_sample_size": np.where(means, total**2 / squares, np.nan),
            "negative_share": np.where(means, negative / size, np.nan),
            "unsupported_share": [gaps.get(key, Gap()).share for key in keys],
        }
    return pd.DataFrame(columns)


def weight_sketches(part: Part, weights: Sequence[Array], combination: Array) -> list[Array]:
    """For each stage, (2, m): evenly spaced order statistics, and the rows that each stands for."""
    sketches = []
    for eta in weights[1:]:
        ranks = np.linspace(0, len(eta) - 1, min(len(eta), _SKETCH)).round().astype(int)
        sketches.append(np.stack([np.sort(eta @ combination)[ranks], np.diff(ranks, prepend=-1)]))
    return sketches


def weight_curves(parts: Sequence[Sequence[Array]]) -> Iterator[tuple[Array, Array]]:
    """For each stage, shares of the rows from 0 to 1, and `rows * weight` at those quantiles."""
    for sketches in zip(*parts, strict=True):
        values, counts = np.hstack(sketches)
        order = values.argsort()
        yield (counts[order].cumsum() - 1) / max(counts.sum() - 1, 1), counts.sum() * values[order]


def balance_sums(
    origins: Sequence[Array], far: Sequence[Sequence[Far]], part: Part, weights: Sequence[Array]
) -> list[Array]:
    """For each stage, (3 k + 2, d + 1): weighted sums of the inputs less `origins`, and of 1.

    The weights are each chain's target, its own, and its followers' sampling weights; and then
    all rows' sampling weights, for the inputs and for their squares.
    """
    following = list(zip(*(followers(part, c) for c in range(len(part.chains))), strict=True))
    sums = []
    for t, (stage, origin) in enumerate(zip(part.stages, origins, strict=True)):
        add, rows, raw = (
            partial(_sums, origin, far[t]),
            Points(stage.inputs),
            stage.rows.raw_weights,
        )
        target = sum(add(points, weights[t] * c) for points, c in stage.terms)
        plain = np.column_stack([raw if own is None else raw * own for own in following[t]])
        own = add(rows, np.column_stack([weights[t + 1], plain, raw]))
        sums.append(np.vstack([target, own, add(rows, raw[:, None], 2)]))
    return sums


def balance_table(
    design: Design, parts: Sequence[Sequence[Array]], combinations: Mapping[str, Array]
) -> pd.DataFrame:
    stages = [_imbalances(np.sum(sums, axis=0)) for sums in zip(*parts, strict=True)]
    rows = []
    # A chain that evaluates no function, as a cohort's size, has nothing to balance.
    evaluated = np.any([stage.signs.any(axis=0) for stage in design.stages], axis=0)
    for name, signs in combinations.items():
        used = (signs != 0) & evaluated
        for t, (stage, (imbalances, varies)) in enumerate(zip(design.stages, stages, strict=True)):
            before, after = signs[used] @ imbalances[:, used]
            shown = [j for j in _covariates(stage, used) if varies[j]]
            rows += [(name, t, stage.labels[j], before[j], after[j]) for j in shown]
    return pd.DataFrame(rows, columns=["estimand", "stage", "covariate", "before", "after"])


def _imbalances(sums: Array) -> tuple[Array, Array]:
    """(2, k, d), before and after, from one stage's `balance_sums`; and the columns that vary."""
    target, weighted, plain = np.split(sums[:-2], 3)
    mean, square = sums[-2:, :-1] / sums[-2:, -1:]
    spread = np.sqrt((square - mean**2).clip(min=0))
    with np.errstate(divide="ignore", invalid="ignore"):  # A regime may have no followers.
        gaps = np.stack([plain / plain[:, -1:] * target[:, -1:], weighted]) - target
        return (gaps[..., :-1] - gaps[..., -1:] * mean) / np.where(spread, spread, 1), spread > 0


def _covariates(stage: Stage, chains: Array) -> list[int]:
    """The columns, less the treatments that all of the marked chains set to a fixed level."""
    fixed = set(stage.discrete)
    for j in np.flatnonzero(stage.signs[:, chains].any(axis=1)):
        columns, values = assignment(stage, stage.points[j])
        fixed &= set(columns if len(values) == 1 else ())
    return [j for j in range(len(stage.labels)) if j not in fixed]


def _sums(
    origin: Array, far: Sequence[Far], points: Points, weights: Array, power: int = 1
) -> Array:
    """A far value counts as a middling one, or it would hide the imbalance of all the others."""
    total = np.zeros((weights.shape[1], len(origin)))
    for rows in blocks(len(points), 65_536):
        total += weights[rows].T @ (usual(points[rows], far) - origin) ** power
    return np.column_stack([total, weights.sum(axis=0)])
