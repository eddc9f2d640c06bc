"""What the weights do: whom they fall on, and which means they bring into line.

Each table is made from sums over the rows, so rows that are held in several parts add up.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.design.assignment import assignment, followers, is_mean
from kernel_rdr.design.design import Design
from kernel_rdr.design.far_values import FarColumn, usual
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.stage import Stage
from kernel_rdr.diagnostics.overlap import Gaps, OverlapGap

_SKETCH = 2000


def weight_sums(part: DesignPart, weights: Sequence[Array]) -> Array:
    """Sum, (k, T, 6), the rows, the followers, w, |w|, w^2 and the sizes of the negative w."""
    sums = np.empty((len(part.chains), len(part.stages), 6))
    for chain in range(len(sums)):
        for t, follows in enumerate(followers(part, chain)):
            eta = weights[t + 1][:, chain]
            following = np.nan if follows is None else follows.sum()
            sizes = np.abs(eta)
            totals = eta.sum(), sizes.sum(), eta @ eta, sizes[eta < 0].sum()
            sums[chain, t] = len(eta), following, *totals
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
            "unsupported_share": [gaps.get(key, OverlapGap()).share for key in keys],
        }
    table = pd.DataFrame(columns)
    return table[~table["estimand"].isin(list(design.variants))].reset_index(drop=True)


def weight_sketches(
    part: DesignPart, weights: Sequence[Array], combination: Array, arms: Sequence[int]
) -> list[Array]:
    """Sketch each stage's weights by evenly spaced order statistics and their counts, (2, m).

    If chains are named as `arms`, each has a sketch a stage, of its own followers' weights.
    """
    combined = [eta @ combination for eta in weights[1:]]
    pairs = ((c, own) for c in arms for own in zip(combined, followers(part, c), strict=True))
    sketches = []
    for eta in [w[rows] / combination[c] for c, (w, rows) in pairs] or combined:
        ranks = np.linspace(0, len(eta) - 1, min(len(eta), _SKETCH)).round().astype(int)
        sketches.append(np.stack([np.sort(eta)[ranks], np.diff(ranks, prepend=-1)]))
    return sketches


def weight_curves(parts: Sequence[Sequence[Array]]) -> Iterator[tuple[Array, Array]]:
    """Yield each sketch's shares of its rows, and `rows * weight` at those quantiles."""
    for sketches in zip(*parts, strict=True):
        values, counts = np.hstack(sketches)
        order = values.argsort()
        yield (counts[order].cumsum() - 1) / max(counts.sum() - 1, 1), counts.sum() * values[order]


def arms_of(design: Design, combination: Array) -> list[int]:
    """The chains of a contrast, if they are few and each has rows that follow it alone."""
    chains = np.flatnonzero(combination).tolist()
    masks = [[*followers(design, chain)] for chain in chains] if 1 < len(chains) <= 4 else []
    if not masks or any(own is None for one in masks for own in one):
        return []
    return chains if np.array([one[-1] for one in masks]).sum(axis=0).max() == 1 else []


def shifts(design: Design) -> list[bool]:
    """For each chain, whether it moves each row's own level, so that few or none follow it."""

    def moves(stage: Stage, chain: int, follows: Array | None) -> bool:
        used = np.flatnonzero(stage.signs[:, chain])
        if follows is None or len((found := assignment(stage, stage.points[used[0]]))[1]) == 1:
            return False
        kept = stage.inputs[:, found[0]][follows]
        return len(np.unique(kept, axis=0)) < len(np.unique(found[1], axis=0))

    chains = range(len(design.chains))
    return [any(map(moves, design.stages, repeat(c), followers(design, c))) for c in chains]


def balance_sums(
    origins: Sequence[Array],
    far: Sequence[Sequence[FarColumn]],
    shifted: Sequence[bool],
    part: DesignPart,
    weights: Sequence[Array],
) -> list[Array]:
    """Sum each stage's inputs, less `origins`, under several weights: (3 k + 2, 2 d + 2).

    The columns are the sums, those of the squares, and those of the weights and of their squares.
    The weights are each chain's target, its own, and its followers' sampling weights. Then come the
    sampling weights of all rows, and those of the population's rows that any estimate is for.
    """
    following = list(zip(*(followers(part, c) for c in range(len(part.chains))), strict=True))
    sums, first = [], part.stages[0]
    whom = part.population.raw_weights * (weights[0][:, first.signs.any(axis=0)] > 0).any(axis=1)
    for t, (stage, origin) in enumerate(zip(part.stages, origins, strict=True)):
        add, raw = partial(_sums, origin, far[t]), stage.rows.raw_weights
        target = sum(add(points, weights[t] * c) for points, c in stage.terms)
        masks = (
            stage.fitted_rows(c) if own is None or shifted[c] else own
            for c, own in enumerate(following[t])
        )
        plain = np.column_stack([raw * mask for mask in masks])
        own = add(Points(stage.inputs), np.column_stack([weights[t + 1], plain, raw]))
        population = own[-1:] if t else add(Points(first.points[0].base), whom[:, None])
        sums.append(np.vstack([target, own, population]))
    return sums


def balance_table(
    design: Design, parts: Sequence[Sequence[Array]], combinations: Mapping[str, Array]
) -> pd.DataFrame:
    rows = []
    totals = [np.sum(sums, axis=0) for sums in zip(*parts, strict=True)]
    stages = [_imbalances(sums, _spread(design, t, sums)) for t, sums in enumerate(totals)]
    # A chain that evaluates no function, as a cohort's size, has nothing to balance.
    evaluated = np.any([stage.signs.any(axis=0) for stage in design.stages], axis=0)
    for name, signs in combinations.items():
        if name in design.variants:
            continue
        used = (signs != 0) & evaluated
        for t, (stage, (imbalances, varies)) in enumerate(zip(design.stages, stages, strict=True)):
            before, after = signs[used] @ imbalances[:, used]
            shown = [j for j in _covariates(stage, used) if varies[j]]
            rows += [(name, t, stage.labels[j], before[j], after[j]) for j in shown]
    return pd.DataFrame(rows, columns=["estimand", "stage", "covariate", "before", "after"])


def _spread(design: Design, t: int, sums: Array) -> Array:
    """Return the standard deviation that an imbalance is measured in, by the usual convention.

    That is the target's own, if the target is one arm or another population, and otherwise the
    root of the arms' mean variance. Without arms, or where those are zero, it is that of all rows.
    """
    stage, k = design.stages[t], len(design.chains)
    everyone = _variance(sums[-2], unbiased=False)
    found = everyone
    if t == 0 and design.question.own_target:
        found = _variance(sums[-1])
    elif stage.discrete and (design.question.treatment or len(design.stages) == 1):
        chains = [c for c in range(k) if stage.signs[:, c].any() and stage.group_of(c) is None]
        arms = np.unique(sums[2 * k : 3 * k][chains], axis=0)
        found = np.mean([_variance(arm) for arm in arms], axis=0)
    return np.sqrt(np.where(found > 1e-12 * everyone, found, everyone))


def _variance(sums: Array, unbiased: bool = True) -> Array:
    (first, second), (total, squares) = np.split(sums[:-2], 2), sums[-2:]
    if total**2 <= squares * (1 + 1e-9):  # One row, or none.
        return 0 * first
    variance = (second / total - (first / total) ** 2).clip(min=0)
    return variance / (1 - unbiased * squares / total**2)


def _imbalances(sums: Array, spread: Array) -> tuple[Array, Array]:
    """Return the imbalances before and after, (2, k, d), and a mask of the columns that vary."""
    sums = sums[:, [*range(len(spread)), -2]]
    (target, weighted, plain), mean = np.split(sums[:-2], 3), sums[-2, :-1] / sums[-2, -1]
    with np.errstate(divide="ignore", invalid="ignore"):  # A regime may have no followers.
        gaps = np.stack([plain / plain[:, -1:] * target[:, -1:], weighted]) - target
        return (gaps[..., :-1] - gaps[..., -1:] * mean) / np.where(spread, spread, 1), spread > 0


def _covariates(stage: Stage, chains: Array) -> list[int]:
    """The columns, less any codes and the treatments that all of the marked chains fix."""
    fixed = set(stage.discrete)
    for j in np.flatnonzero(stage.signs[:, chains].any(axis=1)):
        columns, values = assignment(stage, stage.points[j])
        fixed &= set(columns if len(values) == 1 else ())
    return [j for j in range(len(stage.labels)) if j not in fixed and j not in stage.coded]


def _sums(origin: Array, far: Sequence[FarColumn], points: Points, weights: Array) -> Array:
    """Sum the points, their squares, the weights and theirs, under each column of weights.

    A far value counts as a middling one, or it would hide the imbalance of all the others.
    """
    total = np.zeros((weights.shape[1], 2 * len(origin)))
    for rows in blocks(len(points), 65_536):
        values = usual(points[rows], far) - origin
        total += weights[rows].T @ np.hstack([values, values**2])
    return np.column_stack([total, weights.sum(axis=0), np.square(weights).sum(axis=0)])
