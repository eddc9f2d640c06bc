"""The balance check: would weights that balanced more move an estimate by more than chance?

A *cutting* divides a stage's rows into cells, by one column or by two. In cell j the weights fall
short of their target by `gap_j`: the sum of `eta_{u-1}' m_u(1_j) - eta_u' 1_j`, over this stage and
the run of earlier ones that hold those columns. Making that up, in proportion to `|eta_t|`, would
move the estimate by the sum of each gap times the cell's mean held-out residual. That is a weighted
sum of residuals, so it has a standard error. It needs nothing of the model.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.design.assignment import assignment, having
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.patterns import BINS, Bins, Patterns, members
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import figure
from kernel_rdr.inference.influence import averaged
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.recursion import RowResults
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.tables.draws import drawn

_LEAST_ROWS = 150  # With fewer, hardly any pattern could pass the threshold.
_ESTIMANDS, _COLUMNS, _PAIRS = 6, 8, 5  # At most so many are checked, the last two at each stage.
_SCREENED_ROWS = 4000
_LEAST_MOVE, _LEAST_Z = 0.5, 3.0

#: The labels of one column, which gets 64 bins and then 8, or of two, which get 4 bins each.
Cutting = tuple[str, ...]
_Place = tuple[float, int, Cutting]  # The least z that counts, the stage, and the cutting.


class _Move(NamedTuple):
    """A cutting's move is the sum of `|eta| * residual` times its cell's `factors`, (64, k)."""

    z: float
    size: float
    least_z: float
    name: str
    stage: int
    cutting: Cutting
    factors: Array


def imbalance_doubts(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    """Warn of the clearest move that is over half a standard error, if chance cannot explain it."""
    checked = _estimands(record.design, quantities)
    if not checked or max(size.rows for size in record.dataset.sizes[1:]) < _LEAST_ROWS:
        return
    chains = np.flatnonzero(np.any([one.gradient for one in checked], axis=0))
    chains, sides = _sided(record.design, chains)
    values = record.rows.lazily(partial(_values, chains, sides), *record.reported)
    bins: dict[str, Bins] = {}
    gradient = checked[0].gradient[chains]
    chosen = [_screened(record, t, values, gradient, bins) for t in range(len(record.fits))]
    cuttings = [own for own, _ in chosen]
    sums = record.rows.total(partial(_sums, chains, sides, bins, cuttings), values)
    moves, start = list[_Move](), 0
    for t, own in enumerate(cuttings):
        for cutting, cells in zip(own, sums[start:], strict=False):
            # Bonferroni's correction counts the cuttings that screening passed over too.
            tried = sum(counts[len(cutting) - 1] for _, counts in chosen)
            least_z = -float(ndtri(ndtr(-_LEAST_Z) / tried))
            for width in (1, 8)[: 3 - len(cutting)]:
                moves += _moves(cells, width, checked, chains, (least_z, t, cutting))
        start += len(own)
    for move in sorted(moves, key=lambda one: one.least_z - one.z)[:4]:
        # Residuals may be uneven, or shared within clusters, so each unit's own term counts too.
        variance = record.rows.total(partial(_variance, bins, move), values)
        if abs(move.size) > move.least_z * variance**0.5:
            yield _doubt(record, move, quantities[move.name].std_error)
            return


def _estimands(design: Design, quantities: Mapping[str, Quantity]) -> list[Quantity]:
    """The headline, and then some of the other contrasts, or of the means if there are none."""
    shown = [one for one in design.question.estimands if one.shown and not one.detail]
    names = [one.name for one in shown if one.definition is not None] or [one.name for one in shown]
    picked = np.linspace(0, len(names) - 1, min(len(names), _ESTIMANDS)).astype(int)
    found = (quantities[n] for n in dict.fromkeys([design.headline, *(names[j] for j in picked)]))
    return [one for one in found if one.std_error > 1e-9 * abs(one.estimate)]


def _sided(design: Design, chains: Array) -> tuple[Array, Array]:
    """List twice, with the sides 1 and -1, any chain that contrasts two levels in a lone stage.

    Their gaps would otherwise cancel. Any other chain has the side 0.
    """
    stage = design.stages[0]
    levels = all(set(at.columns) & set(stage.discrete) for at in stage.points)
    signs = stage.signs[:, chains] * (levels and len(design.stages) == 1)
    both = (signs > 0).any(axis=0) & (signs < 0).any(axis=0)
    return np.r_[chains, chains[both]], np.r_[1 * both, -np.ones(both.sum(), dtype=int)]


def _values(
    chains: Array, sides: Array, part: DesignPart, *repeats: RowResults
) -> tuple[list[Array], list[Array]]:
    """The weights and the held-out residuals of these chains."""
    weights: Any = averaged([eta[:, chains] for eta in passes.weights] for passes in repeats)
    residuals = averaged([e[:, chains] for e in passes.held_out] for passes in repeats)
    weights, stage = list(weights), part.stages[0]
    if sides.any():  # A side's weights are those of the rows that have its levels.
        levels = (assignment(stage, points) for points in stage.points)
        rows = np.array([having(stage, at, values[0]) for at, values in levels])
        own = (stage.signs[:, chains] * sides > 0).astype(np.float32)
        weights[1] = weights[1] * ((own.T @ rows.astype(np.float32) > 0).T | (sides == 0))
    return weights, [np.where(np.isnan(one), 0, one) for one in residuals]


def _screened(
    record: FitRecord, t: int, values: PerPart, gradient: Array, bins: dict[str, Bins]
) -> tuple[list[Cutting], tuple[int, int]]:
    """Choose the cuttings whose cells' residuals differ most, in a sample of the rows.

    Also count the cuttings of one column and of two that there were. `bins` gains any new column's.
    """
    stage, size = record.design.stages[t], record.dataset.sizes[t + 1]
    left_out = {*stage.discrete, *stage.coded}
    columns = [j for j in range(len(stage.labels)) if j not in left_out]
    if size.rows < _LEAST_ROWS or not columns:
        return [], (0, 0)

    def sampled(part: DesignPart, own: tuple[list[Array], list[Array]]) -> Array:
        rows = drawn(part.stages[t].rows, size, _SCREENED_ROWS, 0)
        terms = np.abs(own[0][t + 1][rows]) * own[1][t][rows]
        # Two arms' residuals may have the same pattern or opposite ones.
        signed = terms @ np.column_stack([np.abs(gradient), gradient])
        return np.hstack([signed, part.stages[t].inputs[rows][:, columns]])

    sample = np.vstack(record.rows.each(sampled, values)).T
    labels = np.array(stage.labels, object)[columns]
    new = [j for j, label in enumerate(labels) if label not in bins]
    bins |= zip(labels[new], map(Bins.of, np.sort(sample[2:][new])), strict=True)
    codes = np.array([bins[label](own) for label, own in zip(labels, sample[2:], strict=True)])
    found = Patterns.of(codes, sample[:2])
    cuttings = [*labels[found.columns[:_COLUMNS, None]], *labels[found.pairs[:_PAIRS]]]
    return list(map(tuple, cuttings)), (2 * len(columns), len(found.pairs))


def _cells(
    bins: Mapping[str, Bins], labels: list[str], block: Array, cuttings: Sequence[Cutting]
) -> Array:
    """(len(block), len(cuttings)): each row's cell in each cutting."""
    codes = {name: bins[name](block[:, labels.index(name)]) for name in set().union(*cuttings)}
    each = ([codes[name] for name in cutting] for cutting in cuttings)
    return np.array([c[0] if len(c) == 1 else c[0] // 16 * 4 + c[1] // 16 for c in each]).T


def _sums(
    chains: Array,
    sides: Array,
    bins: Mapping[str, Bins],
    cuttings: Sequence[Sequence[Cutting]],
    part: DesignPart,
    values: tuple[list[Array], list[Array]],
) -> Array:
    """Sum this part's rows by cell, into the shape (all cuttings, 64, 5, k).

    The five are the gap, `|eta|`, `|eta| * residual`, and the squares of those two.
    """
    (weights, residuals), k = values, len(chains)
    found, gaps = [np.zeros((0, BINS, 5, k))], dict[Cutting, Array]()
    for t, stage in enumerate(part.stages):
        labels, eta = stage.labels, weights[t + 1]
        held = list(dict.fromkeys(c for own in cuttings[t:] for c in own if set(c) <= set(labels)))
        cut = {labels.index(name) for cutting in held for name in cutting}
        # Points that differ from their rows only in columns that are not cut share those rows'
        # cells.
        sets, masses = {id(stage.inputs): Points(stage.inputs)}, {id(stage.inputs): -eta}
        for points, c in stage.terms:
            own_side = c[:, chains] * (c[:, chains] * sides >= 0)
            if len(used := np.flatnonzero(own_side.any(axis=0))):
                key = id(points if cut.intersection(points.columns) else points.base)
                if key not in sets:
                    sets[key], masses[key] = points, np.zeros((len(points), k))
                masses[key][:, used] += weights[t][:, used] * own_side[:, used]
        total = np.zeros((len(held), BINS, 5, k))
        for key, points in sets.items() if held else ():
            for rows in blocks(len(points), 1 + 2**17 // max(k, 4)):
                own = [masses[key][rows]]
                if key == id(stage.inputs):
                    size, term = np.abs(eta[rows]), np.abs(eta[rows]) * residuals[t][rows]
                    own += [size, term, size**2, term**2]
                summed = members(_cells(bins, labels, points[rows], held), BINS) @ np.hstack(own)
                total[:, :, : len(own)] += summed.reshape(len(held), BINS, len(own), k)
        for own_sums, cutting in zip(total, held, strict=True):
            own_sums[:, 0] += gaps.get(cutting, 0)
        gaps = dict(zip(held, total[:, :, 0], strict=True))
        found.append(total[: len(cuttings[t])])
    return np.concatenate(found)


def _moves(
    cells: Array, width: int, checked: Sequence[Quantity], chains: Array, place: _Place
) -> Iterator[_Move]:
    """Yield the moves that would be large and clear if all rows were equally noisy.

    Each `width` neighbouring cells are merged.
    """
    merged = cells.reshape(-1, width, *cells.shape[1:]).sum(axis=1)
    gap, size, term, squares, noise = merged.swapaxes(0, 1)
    factors = np.divide(gap, size, out=np.zeros_like(gap), where=size > 1e-12 * size.sum(axis=0))
    mean_noise = noise.sum(axis=0) / squares.sum(axis=0).clip(min=1e-300)
    variances = (factors**2 * squares).sum(axis=0) * mean_noise
    for one in checked:
        gradient = one.gradient[chains]
        move = float((factors * term).sum(axis=0) @ gradient)
        z = abs(move) / max(float(variances @ gradient**2) ** 0.5, 1e-300)
        if abs(move) > _LEAST_MOVE * one.std_error and z > place[0]:
            by_cell = (factors * gradient).repeat(width, axis=0)
            yield _Move(z, move, place[0], one.name, *place[1:], by_cell)


def _variance(
    bins: Mapping[str, Bins], move: _Move, part: DesignPart, values: tuple[list[Array], list[Array]]
) -> float:
    stage, (weights, residuals) = part.stages[move.stage], values
    factors = move.factors[_cells(bins, stage.labels, stage.inputs, [move.cutting])[:, 0]]
    terms = (factors * np.abs(weights[move.stage + 1]) * residuals[move.stage]).sum(axis=1)
    return float(np.square(np.bincount(stage.rows.units, terms)).sum())


def _doubt(record: FitRecord, move: _Move, error: float) -> Doubt:
    columns = " and ".join(map(repr, move.cutting)) + " together" * (len(move.cutting) > 1)
    return Doubt(
        "imbalance",
        f"The estimate of {move.name!r} is probably biased: the regression of stage {move.stage} "
        f"misses a pattern in {columns}, and the weights do not balance it. Balancing it would "
        f"move the estimate by {'+' * (move.size > 0)}{figure(move.size, 3)}, or "
        f"{abs(move.size) / error:.1f} standard errors, and the bias may be larger. "
        + record.fits[move.stage].settings.remedy(record.design, move.cutting),
        (move.name,),
        stage=move.stage,
    )
