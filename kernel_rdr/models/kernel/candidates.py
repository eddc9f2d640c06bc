"""The rows among which a low-rank solver chooses its landmarks.

Half of the sampling probability is split equally among the rows. The other half is split equally
among treatment histories, so that rare ones are included.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.assignment import assignment, distinct_rows
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError, count
from kernel_rdr.models.context import StageContext
from kernel_rdr.rows.parts import InMemory, Rows
from kernel_rdr.solvers.problem import Candidates
from kernel_rdr.tables.draws import uniform

_MOST_PATHS = 32

Paths = Sequence[tuple[Sequence[int], Array]]


def candidates(stage: Stage, rows: Rows[Stage], size: int, seed: int) -> Candidates:
    """Draw roughly `size / 2` to `size` rows, or all rows if there are no more than `size`."""
    firsts = rows.each(lambda part: distinct_rows(part.inputs[:, part.treatments])[:_MOST_PATHS])
    seen = np.unique(np.vstack(firsts), axis=0)
    paths: Paths = [(stage.treatments, path) for path in seen]
    if len(seen) >= _MOST_PATHS:  # Then only the regimes' paths are told apart.
        asked = (assignment(stage, points) for points in stage.points[: _MOST_PATHS - 1])
        paths = [(columns, values[0]) for columns, values in asked if len(values) == 1]
    sizes = np.sum(rows.each(partial(_sizes, paths)), axis=0)
    probability = 1 / sizes.sum() + 1 / (np.count_nonzero(sizes) * sizes.clip(min=1))
    chances = size * probability / 2 if size < sizes.sum() else np.ones(len(sizes))
    parts = rows.each(partial(_drawn, paths, chances, seed))
    ordinals, inputs, strata = map(np.concatenate, zip(*parts, strict=True))
    order = ordinals.argsort(kind="stable")
    strata = strata[order]
    importance = (probability * sizes)[strata] / np.bincount(strata)[strata]
    return Candidates(inputs[order], strata, importance)


def _labels(paths: Paths, stage: Stage) -> Array:
    labels = np.zeros(len(stage.inputs), dtype=int)
    for label, (columns, path) in enumerate(paths, start=1):
        labels[(stage.inputs[:, columns] == path).all(axis=1)] = label
    return labels


def _sizes(paths: Paths, stage: Stage) -> Array:
    return np.bincount(_labels(paths, stage), minlength=len(paths) + 1)


def _drawn(paths: Paths, chances: Array, seed: int, stage: Stage) -> tuple[Array, Array, Array]:
    labels, ordinals = _labels(paths, stage), stage.rows.ordinals
    rows = uniform(ordinals, seed) < chances[labels]
    return ordinals[rows], stage.inputs[rows], labels[rows]


def given_landmarks(
    context: StageContext, positions: Sequence[int], size: int, seed: int
) -> Candidates:
    """The rows at these positions in the frame, beside some that only show what they miss."""
    stage, drawn = context.stage, candidates(context.stage, context.rows, size, seed).inputs
    whole = context.dataset.design.plan is None  # Then a fold has the landmarks of all the rows.
    if whole and max(positions) >= len(stage.rows.source.index):
        raise InputError(
            f"landmarks has the position {max(positions):,}, and the frame has "
            f"{count(len(stage.rows.source.index), 'row')}. Count from 0."
        )
    rows = InMemory(stage) if whole else context.rows
    own = np.vstack(rows.each(lambda part: part.inputs[np.isin(part.rows.ordinals, positions)]))
    if not len(own):
        raise InputError(f"Stage {context.position} has none of the rows of landmarks. Add some.")
    importance = 1.0 * (np.arange(len(own) + len(drawn)) < len(own))
    return Candidates(np.vstack([own, drawn]), 0 * importance, importance)
