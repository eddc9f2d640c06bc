"""Everything that is kept of a fit, shared by a result and its estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import torch

from kernel_rdr.arrays import Array
from kernel_rdr.computing import computing
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError
from kernel_rdr.inference.inference import Inference
from kernel_rdr.inference.influence import averaged
from kernel_rdr.models.basis import Basis, BasisFit, BasisStage, moments, pull_back
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.model import StageFit
from kernel_rdr.recursion import Repeats, RowResults
from kernel_rdr.rows.parts import PerPart, Rows, in_memory

T = TypeVar("T")
LINEAR_SMOOTHERS = "one kernel or dictionary for both the regressions and the weights"
SHARED_ROWS = (
    "all chains to be fitted to the same rows. In a panel, that takes never-treated comparisons "
    "and no gaps in the outcome"
)


class CrossFit(NamedTuple):
    """For each repeat, the folds of each sample's rows, and the held-out passes."""

    folds: int
    splits: Sequence[PerPart[Sequence[Array]]]
    passes: Repeats


@dataclass(frozen=True, eq=False)
class FitRecord:
    """`fits` and `passes` are of the fit to all rows. If there is `crossed`, that is reported."""

    dataset: DesignRows
    fits: Sequence[StageFit]
    passes: PerPart[RowResults]
    device: torch.device
    seed: int
    doubts: Sequence[Doubt] = ()
    crossed: CrossFit | None = None
    #: Repeats this fit on other rows or inputs, with the choices that it made. `fit` sets it.
    refit: "Callable[[DesignRows], FitRecord] | None" = None

    def __getstate__(self) -> dict[str, object]:
        if not self.rows.in_memory:
            raise TypeError(
                "A result from a Dask frame cannot be pickled, since its values for each row lie "
                "with the partitions. Store result.to_dict(), or pickle result.model."
            )
        return vars(self)

    @property
    def design(self) -> Design:
        return self.dataset.design

    @property
    def rows(self) -> Rows[DesignPart]:
        return self.dataset.rows

    @property
    def reported(self) -> Repeats:
        """Every figure of the result is a mean over these."""
        return [self.passes] if self.crossed is None else self.crossed.passes

    @cached_property
    def values(self) -> Array:
        """(3, k): each chain's doubly robust, plug-in and balancing estimate."""
        return self._estimates.mean(axis=0)

    @cached_property
    def weights(self) -> PerPart[list[Array]]:
        """`eta_0` to `eta_T`."""
        return self.rows.lazily(lambda _, *all: [*averaged(p.weights for p in all)], *self.reported)

    @cached_property
    def inference(self) -> Inference:
        return Inference.of(self.dataset, self.reported, self._estimates)

    def each(self, statistic: Callable[[DesignPart, list[Array]], T]) -> list[T]:
        """`statistic(part, weights)` for each part of the rows."""
        return self.rows.each(statistic, self.weights)

    def row_weights(self, t: int, combination: Array, augmented: bool) -> pd.Series:
        """Stage t's weights for a combination of chains, on the index of its frame."""
        weights = self.augmented_weights if augmented else self.weights
        parts = self.rows.lazily(partial(_weight_series, t, combination), weights)
        frame = self.design.stages[t].rows.source.name
        return self.dataset.series(parts, [frame], "weight")

    def passes_in_memory(self, purpose: str) -> RowResults:
        """For work that needs all rows in one place."""
        remedy = "Fit result.model to a sample of them, such as frame.sample(frac=0.01).compute()."
        return in_memory(self.passes, purpose, remedy)

    def basis_fits(self, purpose: str) -> list[BasisFit]:
        """For work that needs each regression to be a combination of a basis."""
        if self.design.stages[0].subsets:
            raise InputError(f"{purpose} needs {SHARED_ROWS}.")
        if not self.has_bases:
            raise InputError(
                f"{purpose} needs {LINEAR_SMOOTHERS}. Use KernelRidge or Linear, without weights= "
                "or Tuning(folds=)."
            )
        return cast(list[BasisFit], list(self.fits))

    @property
    def has_bases(self) -> bool:
        return all(isinstance(fit, BasisFit) for fit in self.fits)

    @cached_property
    def augmented_weights(self) -> PerPart[list[Array]]:
        """`w_0` to `w_T`, with which the weighted outcomes are the doubly robust estimate."""
        self.basis_fits("weights(augmented=True)")
        if self.crossed is None:
            one_fold = self.rows.lazily(lambda part: [np.zeros(len(s), int) for s in part.samples])
            return self._augmented(self.passes, one_fold, None)
        folds, splits, repeats = self.crossed
        each = product(zip(repeats, splits, strict=True), range(folds))
        parts = [self._augmented(passes, labels, fold) for (passes, labels), fold in each]
        return self.rows.keep(lambda _, *all: [folds * mean for mean in averaged(all)], *parts)

    @computing
    def prepared(self, t: int, dataset: DesignRows | None = None) -> BasisStage:
        """Stage t again with the choices that the fit made, on all rows or on some."""
        context = StageContext(dataset or self.dataset, t, self.device, self.seed)
        stage = self.fits[t].settings.prepare(context)
        assert isinstance(stage, BasisStage)
        return stage

    def involved(self, gradient: Array) -> list[str]:
        """The chains that a combination of chains depends on."""
        return [self.design.chains[chain] for chain in np.flatnonzero(gradient)]

    def distinct_links(self, combination: Array, stage: int = 0) -> list[int]:
        """One chain for each response of this stage that a combination of chains has."""
        return [chains[-1] for chains in self.sharing_response(combination, stage)]

    def sharing_response(self, combination: Array, stage: int) -> list[list[int]]:
        """The chains of a combination, in sets that have the same response at this stage."""
        later = self.design.stages[stage + 1 :]
        columns = [self.design.outcomes, *(one.signs for one in later)]
        columns += [one.offset for one in later if one.offset is not None]
        found: dict[tuple[bytes, ...], list[int]] = {}
        for chain in np.flatnonzero(combination).tolist() or [0]:
            found.setdefault(tuple(s[:, chain].tobytes() for s in columns), []).append(chain)
        return list(found.values())

    @cached_property
    def _estimates(self) -> Array:
        """(repeats, 3, k)."""
        return self.rows.total(lambda _, *all: np.stack([p.estimates for p in all]), *self.reported)

    @computing
    def _augmented(
        self, passes: PerPart[RowResults], labels: PerPart[Sequence[Array]], fold: int | None
    ) -> PerPart[list[Array]]:
        """What one fold's terms weigh, with the regressions fitted on the others. None is all rows.

        `w_t` is `eta_t`, plus the outcome regression's weights for what `eta_t` leaves
        unbalanced of the target that `w_{t-1}` sets.
        """
        rows = self.rows
        training = rows.lazily(lambda _, own: [one != fold for one in own], labels)
        dataset = self.dataset if fold is None else self.dataset.subset(training)
        found = rows.lazily(partial(_scored, fold), passes, labels)
        for t in range(len(self.fits)):
            stage = self.prepared(t, dataset)
            extra = stage.outcome_weights(rows.total(partial(_unbalanced, stage.basis, t), found))
            found = rows.keep(partial(_added, t + 1), found, training, extra)
        return found


def _scored(
    fold: int | None, part: DesignPart, passes: RowResults, labels: Sequence[Array]
) -> list[Array]:
    pairs = zip(passes.weights, labels, strict=True)
    return [eta * (own == (fold or 0))[:, None] for eta, own in pairs]


def _unbalanced(basis: Basis, t: int, part: DesignPart, weights: Sequence[Array]) -> torch.Tensor:
    stage = part.stages[t]
    return pull_back(basis, stage, weights[t]) - moments(basis, stage, weights[t + 1])


def _added(
    t: int, part: DesignPart, weights: Sequence[Array], masks: Sequence[Array], extra: Array
) -> list[Array]:
    own = weights[t].copy()
    own[masks[t]] += extra
    return [*weights[:t], own, *weights[t + 1 :]]


def _weight_series(
    t: int, combination: Array, part: DesignPart, weights: Sequence[Array]
) -> pd.Series:
    rows = part.stages[t].rows
    values = np.bincount(rows.positions, weights[t + 1] @ combination, len(rows.source.index))
    return pd.Series(values, rows.source.index, dtype=float, name="weight")
