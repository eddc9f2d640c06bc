"""The general design: chains of regressions that share their stages."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, finite_copy
from kernel_rdr.designs.outline import Outline
from kernel_rdr.designs.stage import ByChain, Stage
from kernel_rdr.errors import InputError, listing, printable, suggestion
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import InMemory, PerPart, Rows, whole
from kernel_rdr.tables.sample import Sample


class Design:
    """What to estimate: `E_0 m_1(f_1)`, where `f_t = E_t[m_{t+1}(f_{t+1}) | Z_t]`.

    The last regression has `outcome` as its response. A design holds one such *chain* for
    each name in its stages' `points`, or else in `outcome` or `population_weights`. All chains
    share the regressions' inputs.

    Parameters
    ----------
    stages : sequence of Stage
        First to last.
    outcome : array or tensor of shape (n_last,), or dict of these by chain
        One value for each row of the last stage.
    population : Sample, optional
        Who the first stage's `points` are. The default is as many independent rows.
    contrasts : dict, optional
        Further estimands. Each is a combination of chains, as in `{"treated": 1, "control": -1}`,
        or a function of the estimates before it, as in `lambda e: e["treated"] / e["control"]`.
    title : str
        The heading of the printed result.
    population_weights : array of shape (n_population,), or dict of these by chain, optional
        A chain averages over the population with these weights, times any sampling weights. Zeros
        and ones give the mean in a group. A chain that the dict leaves out averages over everyone.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        outcome: Any,
        *,
        population: Sample | None = None,
        contrasts: Mapping[str, Mapping[str, float] | Callable] | None = None,
        title: str = "Recursive functional",
        population_weights: Any = None,
    ) -> None:
        if not isinstance(stages, Sequence) or {type(stage) for stage in stages} != {Stage}:
            raise InputError("stages must be a list of one or more Stage objects, first to last.")
        named = [stage._chains for stage in stages if stage._chains != (None,)]
        named += [tuple(one) for one in (outcome, population_weights) if isinstance(one, Mapping)]
        self.chains: tuple[str, ...] = next(filter(None, named), ("effect",))
        self.population = Sample(len(stages[0].points[0])) if population is None else population
        self.stages = tuple(stage._bound(self.chains, self.population) for stage in stages)
        self.title = title
        self._outline = Outline()
        #: (n_first, j), or None. Stages that all have the same inputs can be tuned once, on this.
        self._guide: Array | None = None
        #: Arguments that were worked out from the whole frame, for the designs of its partitions.
        self._settled: Mapping[str, Any] = {}
        #: (n_last,), or (n_last, chains) if each chain has its own.
        self.outcome = (
            ByChain(outcome, "outcome", len(stages[-1].inputs)).columns(self.chains)
            if isinstance(outcome, Mapping)
            else finite_copy(outcome, "outcome", ndim=1)
        )
        self._check_row_counts()
        #: (n_population, chains), or None if every chain averages over everyone.
        self.population_weights = self._checked_weights(population_weights)

        #: Each linear estimand's coefficients on the chains.
        self.estimands = dict(zip(self.chains, np.eye(len(self.chains)), strict=True))
        #: Each other estimand, as a function of the estimates before it.
        self.formulas: dict[str, Callable] = {}
        self._names = (*self.chains, *(contrasts or ()))
        for name, signs in (contrasts or {}).items():
            if name in self.estimands:
                raise InputError(f"Two estimands are named {name!r}. Rename one.")
            if callable(signs):
                self.formulas[name] = signs
                continue
            for chain in set(signs) - set(self.chains):
                raise InputError(
                    f"Contrast {name!r} has no chain {chain!r}. {suggestion(chain, self.chains)}"
                )
            coefficients = [signs.get(chain, 0) for chain in self.chains]
            self.estimands[name] = finite_copy(coefficients, f"Contrast {name!r}", ndim=1)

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
    def headline(self) -> str:
        """The estimand that is shown when none is named: the first linear contrast, if any."""
        return self._outline.headline or self._linear_headline

    @property
    def _linear_headline(self) -> str:
        """The estimand whose weights are shown. Only a linear estimand has weights."""
        first = list(self.estimands)[len(self.chains) % len(self.estimands)]
        return next(name for name in (self._outline.headline, first) if name in self.estimands)

    @property
    def _shown(self) -> list[str]:
        return [name for name in self._names if name not in self._outline.hidden]

    @property
    def _rising(self) -> list[list[int]]:
        """The positions of the chains that are risks by one time after another."""
        known = {name: j for j, name in enumerate(self.chains)} if self.estimands else {}
        return [[known[name] for name in risks if name in known] for risks in self._outline.rising]

    def built_on(self, chains: Sequence[int]) -> tuple[str, ...]:
        """The linear estimands that depend on any of these chains."""
        return tuple(name for name, signs in self.estimands.items() if signs[list(chains)].any())

    def _rows(self, client: Client | None) -> Rows["Design"]:
        """Where the rows lie. Each part is a design of its own, which splits no cluster."""
        return InMemory(self)

    def _series(
        self, rows: Rows["Design"], parts: PerPart[pd.Series], frames: Sequence[str], name: str
    ) -> pd.Series:
        """One series of the frames' own kind, from each part's values for the rows of these."""
        return whole(parts)

    def _incomplete(self) -> dict[str, int]:
        """How many rows of each frame are left out for their missing values."""
        return {sample.source.name: sample.source.incomplete for sample in self.samples}

    def _subset(self, masks: Sequence[Array]) -> "Design":
        """The same estimands on the rows that `masks` marks, one mask for each of `samples`."""
        part = copy(self)
        part.population, part.outcome = self.population[masks[0]], self.outcome[masks[-1]]
        part.stages = tuple(map(Stage._subset, self.stages, masks, masks[1:]))
        if self.population_weights is not None:
            part.population_weights = self.population_weights[masks[0]]
        part._guide = None if self._guide is None else self._guide[masks[1]]
        return part

    def _with_chains(self, chains: Sequence[int]) -> "Design":
        """The chains at these positions, which may repeat, and no estimands."""
        other = copy(self)
        other.chains, other.estimands = tuple(self.chains[chain] for chain in chains), {}
        other.stages = tuple(stage._with_chains(chains) for stage in self.stages)
        other.outcome = self.outcome[:, chains] if self.outcome.ndim == 2 else self.outcome
        if self.population_weights is not None:
            other.population_weights = self.population_weights[:, chains]
        return other

    def __repr__(self) -> str:
        stages = "".join(f"\n  stage {t}: {stage!r}" for t, stage in enumerate(self.stages))
        return f"{printable(self.title)}\n  estimands: {listing(self._shown, 12)}{stages}"

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves a shard, or spills one to disk."""
        arrays = [self.outcome, self.population_weights, *(one.positions for one in self.samples)]
        for stage in self.stages:
            arrays += [stage.inputs, stage.offset, *stage.by_row]
            arrays += [array for at in stage.points for array in (at.base, at.values)]
        return sum({id(array): array.nbytes for array in arrays if array is not None}.values())

    def _check_row_counts(self) -> None:
        for t, (stage, before) in enumerate(zip(self.stages, self.samples, strict=False)):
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
        if len(self.outcome) != len(self.stages[-1].inputs):
            raise InputError(
                f"outcome has {len(self.outcome):,} values. It needs one for each of the "
                f"{len(self.stages[-1].inputs):,} rows of the last stage."
            )

    def _checked_weights(self, given: Any) -> Array | None:
        if given is None:
            return None
        by_chain = ByChain(given, "population_weights", len(self.population))
        weights = by_chain.columns(self.chains, default=1)
        for chain in np.flatnonzero((weights.min(axis=0) < 0) | ~weights.any(axis=0)):
            raise InputError(
                f"population_weights are negative, or all zero, for {self.chains[chain]!r}. Give "
                "each chain weights of zero or more, and a positive one in some row."
            )
        return weights
