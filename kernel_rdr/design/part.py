"""The arrays of a design on one part of its rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, changed, finite_copy
from kernel_rdr.design.stage import ByChain, Stage
from kernel_rdr.errors import InputError
from kernel_rdr.tables.sample import Sample


class Projections(NamedTuple):
    """Marks the chains that are coefficients of a linear fit to some `values`, (n_population, p).

    `order`, (k,), has each chain's place among the p coefficients of its fit, which lie side by
    side, or -1 for any other chain. A coefficient's population weights have both signs.
    """

    values: Array
    order: Array

    @property
    def fits(self) -> list[slice]:
        starts = np.flatnonzero(self.order == 0).tolist()
        return [slice(start, start + self.values.shape[1]) for start in starts]


@dataclass(frozen=True, eq=False, repr=False)
class DesignPart:
    """The k chains on some rows. A part splits no cluster, and rows in memory are a single part.

    Attributes
    ----------
    outcome : array of shape (n_last,), or (n_last, k) if each chain has its own
    population_weights : array of shape (n_population, k), or None to average over everyone
    tuning_response : array of shape (n_first, j), or None
        Stages that all have the same inputs can be tuned once, on this response.
    projections : Projections or None
    """

    chains: tuple[str, ...]
    population: Sample
    stages: tuple[Stage, ...]
    outcome: Array
    population_weights: Array | None = None
    tuning_response: Array | None = None
    projections: Projections | None = None

    @staticmethod
    def of(
        stages: Sequence[Stage],
        outcome: Any,
        population: Sample,
        population_weights: Any = None,
        tuning_response: Array | None = None,
    ) -> "DesignPart":
        """From arguments as `Design` takes them."""
        named = [stage.given.chains for stage in stages if stage.given.chains != (None,)]
        named += [tuple(one) for one in (outcome, population_weights) if isinstance(one, Mapping)]
        chains, rows = next(filter(None, named), ("effect",)), len(stages[-1].inputs)
        if isinstance(outcome, Mapping):
            outcome = ByChain(outcome, "outcome", rows).columns(chains)
        else:
            outcome = finite_copy(outcome, "outcome", ndim=1) if rows else np.empty(0)
        if population_weights is not None:
            by_chain = ByChain(population_weights, "population_weights", len(population))
            population_weights = by_chain.columns(chains, default=1)
        bound = tuple(stage.bound(chains, population) for stage in stages)
        part = DesignPart(chains, population, bound, outcome, population_weights, tuning_response)
        _check_row_counts(part)
        return part

    @property
    def samples(self) -> tuple[Sample, ...]:
        """The population, then each stage's rows."""
        return (self.population, *(stage.rows for stage in self.stages))

    @property
    def outcomes(self) -> Array:
        """The outcome of each chain, of shape (n_last, k)."""
        columns = self.outcome if self.outcome.ndim == 2 else self.outcome[:, None]
        return np.broadcast_to(columns, (len(columns), len(self.chains)))

    @property
    def averaging_weights(self) -> Array:
        """`population_weights`, or else ones."""
        weights = self.population_weights
        return np.ones((len(self.population), len(self.chains))) if weights is None else weights

    @property
    def coefficients(self) -> Array:
        """A mask of the chains that are coefficients of a projection."""
        return self.projections.order >= 0 if self.projections else np.zeros(len(self.chains), bool)

    def replaced(self, **changes: Any) -> "DesignPart":
        """A plain part with these fields changed, even if this one is a whole `Design`."""
        own = {one.name: getattr(self, one.name) for one in fields(DesignPart)}
        return DesignPart(**own | changes)

    def subset(self, masks: Sequence[Array]) -> "DesignPart":
        """The rows that `masks` marks, with one mask for each of `samples`."""
        weights, response, fits = self.population_weights, self.tuning_response, self.projections
        return self.replaced(
            population=self.population[masks[0]],
            stages=tuple(map(Stage.subset, self.stages, masks, masks[1:])),
            outcome=self.outcome[masks[-1]],
            population_weights=None if weights is None else weights[masks[0]],
            tuning_response=None if response is None else response[masks[1]],
            projections=fits and fits._replace(values=fits.values[masks[0]]),
        )

    def with_chains(self, chains: Sequence[int], names: Sequence[str]) -> "DesignPart":
        """The chains at these positions, which may repeat, under new names."""
        weights, fits = self.population_weights, self.projections
        return self.replaced(
            chains=tuple(names),
            stages=tuple(stage.with_chains(chains) for stage in self.stages),
            outcome=self.outcome[:, chains] if self.outcome.ndim == 2 else self.outcome,
            population_weights=None if weights is None else weights[:, chains],
            projections=fits and fits._replace(order=fits.order[list(chains)]),
        )

    def with_samples(self, change: Callable[[Sample], Sample]) -> "DesignPart":
        stages = tuple(changed(stage, rows=change(stage.rows)) for stage in self.stages)
        return self.replaced(population=change(self.population), stages=stages)

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves a part, or spills one to disk."""
        arrays = [self.outcome, self.population_weights, *(one.positions for one in self.samples)]
        for stage in self.stages:
            arrays += [stage.inputs, stage.offset, *stage.by_row]
            arrays += [array for at in stage.points for array in (at.base, at.values)]
        return sum({id(array): array.nbytes for array in arrays if array is not None}.values())


def _check_row_counts(part: DesignPart) -> None:
    for t, (stage, before) in enumerate(zip(part.stages, part.samples, strict=False)):
        if len(stage.rows) != len(stage.inputs):
            raise InputError(
                f"Stage {t} has {len(stage.inputs):,} inputs for {len(stage.rows):,} rows. "
                "Say who they are: rows=Sample(n) for another sample, or "
                "rows=population[mask] for a subset."
            )
        if len(stage.points[0]) != len(before):
            raise InputError(
                f"Stage {t} has {len(stage.points[0]):,} points. It needs one for each of the "
                f"{len(before):,} rows of {f'stage {t - 1}' if t else 'the population'}."
            )
    if len(part.outcome) != len(part.stages[-1].inputs):
        raise InputError(
            f"outcome has {len(part.outcome):,} values. It needs one for each of the "
            f"{len(part.stages[-1].inputs):,} rows of the last stage."
        )
