"""A score for each row from its baseline covariates, and the weights that its rank gives it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError, argument, suggestion
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name

SHARES = np.arange(1, 11) / 10

#: From the first stage's inputs, (n, d), to scores, (n,). A row with NaN is not ranked.
Score = Callable[[Array], Array]


def by_column(stage: Stage, name: Name) -> Score:
    known = stage.baseline
    if not isinstance(name, Hashable):
        raise InputError("priority takes the name of one column. Combine several into one score.")
    named = argument("targeting", name, f"priority={name!r}")
    if not any(name is one or name == one for one in known):
        fault = " is not a baseline covariate of the design. Add it as one. "
        raise InputError(named + fault + suggestion(name, known))
    if next(one for one in stage.columns if one.name == name).levels:
        raise InputError(named + " has labels, which have no order. Pass a number.")
    gaps = [known[one.name].start for one in stage.columns if one.missing == name]
    return partial(_column, known[name].start, gaps)


def _column(at: int, gaps: list[int], inputs: Array) -> Array:
    return np.where(inputs[:, gaps].any(axis=1), np.nan, inputs[:, at])


def scored(scores: Sequence[Score | None], part: DesignPart, folds: Sequence[Array]) -> list[Array]:
    """For each of a part's samples, every row's score by the function of its fold."""
    first, found = part.stages[0], []
    for stage, labels in zip((None, *part.stages), folds, strict=True):
        inputs = first.points[0].base if stage is None else _as_first(first, stage)
        found.append(np.full(len(inputs), np.nan))
        for fold, score in enumerate(scores):
            if score is not None and (rows := labels == fold).any():
                found[-1][rows] = score(inputs[rows])
    return found


def _as_first(first: Stage, stage: Stage) -> Array:
    """A stage's rows, laid out as those of the first, with zeros for the treatments."""
    inputs, own = np.zeros((len(stage.inputs), len(first.labels))), spans(stage.columns)
    for name, span in first.baseline.items():
        if name not in own:
            raise InputError(f"Targeting needs the baseline column {name!r} in every stage.")
        inputs[:, span] = stage.inputs[:, own[name]]
    return inputs


class Ranks(NamedTuple):
    """Distinct `scores` in rising order, and the share of the population with at least each."""

    scores: Array
    at_least: Array

    @classmethod
    def of(cls, scores: Array, masses: Array) -> "Ranks":
        distinct, at = np.unique(scores, return_inverse=True)
        above = np.r_[np.bincount(at, masses, len(distinct))[::-1].cumsum()[::-1], 0]
        return cls(distinct, above / (above[0] or 1))

    def __call__(self, scores: Array) -> Array:
        """(2, n): the ranks, from 0 for the first to 1, between which each row and its ties lie."""
        ends = self.at_least[[self.scores.searchsorted(scores, side) for side in ("right", "left")]]
        # A score that the population lacks takes the room of about one that it has.
        room = (ends[0] == ends[1]) / max(2 * len(self.scores), 2)
        return (ends + np.outer([-1, 1], room)).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Ranking:
    """Each fold's `Ranks`, and the share of the population that is `ranked` at all."""

    folds: Sequence[Ranks]
    ranked: float

    def ranks(self, scores: Array, folds: Array) -> Array:
        """(2, n), with NaN for a row that is not ranked."""
        found = np.full((2, len(scores)), np.nan)
        for fold, own in enumerate(self.folds):
            rows = (folds == fold) & ~np.isnan(scores)
            found[:, rows] = own(scores[rows])
        return found

    def weights(self, ranks: Array) -> Array:
        """(n, 11), each with mean one: for the top `SHARES`, and then `-log(rank)`.

        The last gives the mean of the effect in the top share, over all shares. Rows with the same
        score have the mean of the weights of their ranks.
        """
        first, last = ranks
        tops = ((SHARES - first[:, None]) / (last - first)[:, None]).clip(0, 1) / SHARES
        integral = ranks * (1 - np.log(ranks.clip(min=1e-300)))
        found = np.column_stack([tops, (integral[1] - integral[0]) / (last - first)])
        return np.nan_to_num(found) / self.ranked
