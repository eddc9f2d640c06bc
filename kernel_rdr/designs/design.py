"""The general design: a chain of regressions, each with its rows and its functional."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array, finite_copy
from kernel_rdr.designs.columns import Column, is_discrete
from kernel_rdr.designs.sample import Sample
from kernel_rdr.errors import InputError, count, listing, suggestion


@dataclass(frozen=True, eq=False)
class Points:
    """The rows of `base`, with `columns` overwritten by `values`. Built a block at a time.

    `base` is (n, d), and `values` broadcasts to (n, len(columns)).
    """

    base: Array
    columns: Sequence[int] = ()
    values: Array | None = None

    @classmethod
    def among(cls, inputs: Array, rows: Array) -> "Points":
        """The marked rows of `inputs`, without a copy if that is all of them."""
        return cls(inputs if rows.all() else inputs[rows])

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, rows: slice | Array) -> Array:
        if self.values is None:
            return self.base[rows]
        block = self.base[rows].copy()
        block[:, self.columns] = np.broadcast_to(self.values, (len(self), len(self.columns)))[rows]
        return block

    def subset(self, rows: Array, base: Array) -> "Points":
        """The marked rows, given those of `base`, which several sets of points share."""
        if self.values is None or len(self.values) == 1:
            return Points(base, self.columns, self.values)
        return Points(base, self.columns, self.values[rows])


class Stage:
    """One regression of a chain, and the functional `m` that is then applied to it.

    `m(g) = sum_j c_j g(points_j)` has one value for each row of the stage before, or of the
    target population for the first stage.

    Parameters
    ----------
    inputs : array or tensor of shape (n, d)
        The conditioning variables `Z`.
    points : array of shape (n_before, d), list of `(c, array)` pairs, or dict of these
        One evaluation, or a signed sum. A dict has one functional for each named chain;
        anything else serves every chain.
    treatments : sequence of int
        The columns of `inputs` that `trend="treatments"` leaves unpenalised.
    columns : sequence of str, optional
        Names for the columns. The default is `z0`, `z1` and so on.
    rows : Sample, optional
        Who the rows are. The default is the rows of the design's population, in order.
    """

    def __init__(
        self,
        inputs: Any,
        points: Any,
        *,
        treatments: Sequence[int] = (),
        columns: Sequence[Any] | None = None,
        rows: Sample | None = None,
    ) -> None:
        self.inputs: Array = _as_points(inputs, "inputs").base
        width = self.inputs.shape[1]
        names = [f"z{j}" for j in range(width)] if columns is None else columns
        self.columns = tuple(c if isinstance(c, Column) else Column(c) for c in names)
        if len(self.labels) != width or len({c.name for c in self.columns}) < len(self.columns):
            raise InputError(f"columns needs {count(width, 'different name')}, one for each input.")
        if not all(isinstance(j, int | np.integer) and -width <= j < width for j in treatments):
            raise InputError(f"treatments must be column positions from 0 to {width - 1}.")
        self.treatments = tuple(int(j) % width for j in treatments)
        self.rows = Sample(len(self.inputs)) if rows is None else rows
        self._own_rows = rows is not None

        by_chain = points if isinstance(points, Mapping) else {None: points}
        terms = {chain: _as_terms(value) for chain, value in by_chain.items()}
        distinct = {id(at): at for functional in terms.values() for _, at in functional}
        self.points = tuple(_as_points(at, "points") for at in distinct.values())
        shapes = {at.base.shape for at in self.points}
        if len(shapes) != 1 or shapes.copy().pop()[1] != width:
            raise InputError(
                f"points has shapes {sorted(shapes)}. Give every set the same number of rows, "
                f"and {count(width, 'column')} like inputs."
            )
        self._chains: tuple[Any, ...] = tuple(terms)
        #: (len(points), chains): the coefficient of each set of points in each chain's functional.
        self.signs = np.zeros((len(distinct), len(terms)))
        for chain, functional in enumerate(terms.values()):
            for sign, at in functional:
                self.signs[list(distinct).index(id(at)), chain] += sign

    @property
    def labels(self) -> list[str]:
        """A name for each column of `inputs`, in the order that a kernel sees them."""
        return [label for column in self.columns for label in column.labels]

    @cached_property
    def discrete(self) -> tuple[int, ...]:
        """The treatment columns that have levels, as against doses."""
        rows = len(self.inputs)
        return tuple(
            j for j in self.treatments if is_discrete(len(pd.unique(self.inputs[:, j])), rows)
        )

    def __repr__(self) -> str:
        return f"<Stage: {count(len(self.inputs), 'row')} of {listing(self.labels)}>"

    def _bound(self, chains: tuple[str, ...], population: Sample) -> "Stage":
        """A copy with a column of `signs` for each chain, and with its rows settled."""
        bound = copy(self)
        if self._chains != (None,) and set(self._chains) != set(chains):
            raise InputError(
                f"One stage has points for {listing(self._chains)} and another for "
                f"{listing(chains)}. Use the same names in every stage."
            )
        order = [0 if self._chains == (None,) else self._chains.index(name) for name in chains]
        bound.signs, bound._chains = self.signs[:, order], chains
        bound.rows = self.rows if self._own_rows else population
        return bound

    def _subset(self, before: Array, rows: Array) -> "Stage":
        part = copy(self)
        part.discrete, part.inputs, part.rows = self.discrete, self.inputs[rows], self.rows[rows]
        bases = {id(points.base): points.base for points in self.points}
        shared = self.inputs if np.array_equal(before, rows) else None
        bases = {key: part.inputs if b is shared else b[before] for key, b in bases.items()}
        part.points = tuple(at.subset(before, bases[id(at.base)]) for at in self.points)
        return part


class Design:
    """What to estimate: `E_0 m_1(f_1)`, where `f_t = E_t[m_{t+1}(f_{t+1}) | Z_t]`.

    The last regression has `outcome` as its response. A design holds one such *chain* for
    each name in its stages' `points`; all of them share the regressions' inputs.

    Parameters
    ----------
    stages : sequence of Stage
        First to last.
    outcome : array or tensor of shape (n_last,)
        One value for each row of the last stage.
    population : Sample, optional
        Who the first stage's `points` are. The default is as many independent rows.
    contrasts : dict, optional
        Further estimands as combinations of chains: `{"effect": {"treated": 1, "control": -1}}`.
    title : str
        The heading of the printed result.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        outcome: Any,
        *,
        population: Sample | None = None,
        contrasts: Mapping[str, Mapping[str, float]] | None = None,
        title: str = "Recursive functional",
    ) -> None:
        if not isinstance(stages, Sequence) or {type(stage) for stage in stages} != {Stage}:
            raise InputError("stages must be a list of one or more Stage objects, first to last.")
        named = [stage._chains for stage in stages if stage._chains != (None,)]
        self.chains: tuple[str, ...] = named[0] if named else ("effect",)
        self.population = Sample(len(stages[0].points[0])) if population is None else population
        self.stages = tuple(stage._bound(self.chains, self.population) for stage in stages)
        self.outcome = finite_copy(outcome, "outcome", ndim=1)
        self.title = title
        self._check_row_counts()

        #: Each estimand's coefficients on the chains.
        self.estimands = dict(zip(self.chains, np.eye(len(self.chains)), strict=True))
        for name, signs in (contrasts or {}).items():
            if name in self.estimands:
                raise InputError(f"Two estimands are named {name!r}. Rename one.")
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
    def headline(self) -> str:
        """The estimand that is shown when none is named: the first contrast, if there is one."""
        return list(self.estimands)[len(self.chains) % len(self.estimands)]

    def built_on(self, chains: Sequence[int]) -> tuple[str, ...]:
        """The estimands that depend on any of these chains."""
        return tuple(name for name, signs in self.estimands.items() if signs[list(chains)].any())

    def _incomplete(self) -> dict[str, int]:
        """How many rows of each frame are left out for their missing values."""
        return {sample.source.name: sample.source.incomplete for sample in self.samples}

    def _subset(self, masks: Sequence[Array]) -> "Design":
        """The same estimands on the rows that `masks` marks, one mask for each of `samples`."""
        part = copy(self)
        part.population, part.outcome = self.population[masks[0]], self.outcome[masks[-1]]
        part.stages = tuple(map(Stage._subset, self.stages, masks, masks[1:]))
        return part

    def __repr__(self) -> str:
        stages = "".join(f"\n  stage {t}: {stage!r}" for t, stage in enumerate(self.stages))
        return f"{self.title}\n  estimands: {listing(self.estimands, 12)}{stages}"

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves a shard, or spills one to disk."""
        arrays: list[Array | None] = [self.outcome, *(sample.positions for sample in self.samples)]
        for stage in self.stages:
            arrays += [stage.inputs, *(a for at in stage.points for a in (at.base, at.values))]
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


def _as_points(values: Any, name: str) -> Points:
    """`Points` come from the design functions, already checked and copied."""
    return values if isinstance(values, Points) else Points(finite_copy(values, name, ndim=2))


def _as_terms(functional: Any) -> list[tuple[float, Any]]:
    """A functional as (coefficient, points) pairs."""
    is_sum = isinstance(functional, list | tuple) and all(
        isinstance(term, list | tuple) and len(term) == 2 and not isinstance(term[1], Real)
        for term in functional
    )
    if not is_sum:
        return [(1.0, functional)]
    signs = finite_copy([sign for sign, _ in functional], "The coefficients of points", ndim=1)
    return [(sign, at) for sign, (_, at) in zip(signs, functional, strict=True)]
