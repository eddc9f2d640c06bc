"""Everything that is kept of a fit, shared by a result and its estimates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design, Points
from kernel_rdr.devices import to_host
from kernel_rdr.diagnostics.overlap import Gap, gaps
from kernel_rdr.errors import Doubt
from kernel_rdr.models.model import Context, ModelStage, StageFit, pull_back
from kernel_rdr.recursion import Passes
from kernel_rdr.results.inference import Inference
from kernel_rdr.results.shares import Shares

T = TypeVar("T")


class CrossFit(NamedTuple):
    """For each repeat, the folds of each sample's rows, and the held-out passes."""

    folds: int
    splits: Sequence[Sequence[Array]]
    passes: Sequence[Any]


@dataclass(frozen=True, eq=False)
class Record:
    """`fits` and `passes` are of the fit to all rows. If there is `crossed`, that is reported."""

    design: Design
    fits: Sequence[StageFit]
    passes: Passes
    device: torch.device
    seed: int
    doubts: Sequence[Doubt]
    crossed: CrossFit | None = None

    @property
    def reported(self) -> Sequence[Passes]:
        """Every figure of the result is a mean over these."""
        return [self.passes] if self.crossed is None else self.crossed.passes

    @cached_property
    def values(self) -> Array:
        """(3, k): each chain's doubly robust, plug-in and balancing estimate."""
        [values] = averaged([one.estimates] for one in self.reported)
        return values

    @cached_property
    def weights(self) -> list[Array]:
        """`eta_0` to `eta_T`."""
        return list(averaged(one.weights for one in self.reported))

    @cached_property
    def inference(self) -> Inference:
        shares = averaged(one.influence(one.plug_in) for one in self.reported)
        return Inference.of(Shares(self.design.samples, shares, self.weights))

    @cached_property
    def gaps(self) -> dict[tuple[int, int], Gap]:
        return gaps(self.design)

    def each(self, statistic: Callable[[Design, list[Array]], T]) -> list[T]:
        """`statistic(design, weights)` for each part that the rows are held in."""
        return [statistic(self.design, self.weights)]

    def row_weights(self, t: int, combination: Array, augmented: bool) -> Any:
        """Stage t's weights for a combination of chains, on the index of its frame."""
        weights = self.augmented_weights if augmented else self.weights
        return weight_series(t, combination, self.design, weights)

    def require_rows(self, purpose: str) -> None:
        """For work that needs all rows in one place, as they are here."""

    @cached_property
    def augmented_weights(self) -> list[Array]:
        """`w_0` to `w_T`, where `w_T' Y` is the doubly robust estimate."""
        if self.crossed is None:
            everyone = [np.ones(len(sample), dtype=bool) for sample in self.design.samples]
            return list(map(to_host, self._augmented(self.passes.weights, everyone, everyone)))
        folds, splits, repeats = self.crossed
        parts = (
            self._augmented(one.weights, [f == fold for f in labels], [f != fold for f in labels])
            for labels, one in zip(splits, repeats, strict=True)
            for fold in range(folds)
        )
        return [folds * mean for mean in averaged(parts)]

    def _augmented(
        self, weights: Sequence[Tensor], scored: Sequence[Array], training: Sequence[Array]
    ) -> list[Tensor]:
        """What the `scored` rows' terms weigh, when the regressions are fitted on `training`.

        `w_t` is `eta_t`, plus the outcome regression's weights for what `eta_t` leaves
        unbalanced of the target that `w_{t-1}` sets.
        """
        found = [
            eta * torch.as_tensor(rows, device=self.device)[:, None]
            for eta, rows in zip(weights, scored, strict=True)
        ]
        part = self.design._subset(training)
        for t, stage in enumerate(self.design.stages):
            prepared = self.prepared(t, part)
            balanced = prepared.basis.products(Points(stage.inputs), None, found[t + 1])[1]
            extra = prepared.outcome_weights(pull_back(stage, prepared.basis, found[t]) - balanced)
            found[t + 1][torch.as_tensor(training[t + 1], device=self.device)] += extra
        return found

    def response(self, t: int) -> Tensor:
        """What stage t was fitted to, of shape (n_t, k)."""
        later = self.passes.regressions[t + 1 :]
        return later[0].generated if later else self.passes.outcome

    def prepared(self, t: int, part: Design | None = None) -> ModelStage:
        """Stage t, or that of a part of the design, prepared with the choices that the fit made."""
        context = Context(part or self.design, t, self.device, self.seed, whole=self.design)
        return self.fits[t].model.preparation(context.design.stages[t], context)(self.response(t))

    def involved(self, gradient: Array) -> list[str]:
        """The chains that a combination of chains depends on."""
        return [self.design.chains[chain] for chain in np.flatnonzero(gradient)]

    def distinct_links(self, combination: Array, stage: int = 0) -> list[int]:
        """One chain for each set of functionals, after this stage's, that a combination has."""
        later = [one.signs for one in self.design.stages[stage + 1 :]]
        chains = np.flatnonzero(combination).tolist() or [0]
        return list({tuple(s[:, c].tobytes() for s in later): c for c in chains}.values())


def weight_series(
    t: int, combination: Array, design: Design, weights: Sequence[Array]
) -> pd.Series:
    rows = design.stages[t].rows
    values = np.bincount(rows.positions, weights[t + 1] @ combination, len(rows.source.index))
    return pd.Series(values, rows.source.index, dtype=float, name="weight")


def averaged(sequences: Iterable[Iterable[Tensor]]) -> Iterator[Array]:
    """The mean of the first tensors, then of the second, and so on. One alone is not copied."""
    for first, *others in zip(*sequences, strict=True):
        yield to_host(sum(others, start=first) / (1 + len(others)) if others else first)
