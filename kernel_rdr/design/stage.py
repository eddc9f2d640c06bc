"""One regression of a chain, and the functional that is applied to it."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points, changed, finite_copy, on_host
from kernel_rdr.errors import InputError, count, listing, suggestion
from kernel_rdr.tables.columns import Column, is_discrete, spans
from kernel_rdr.tables.sample import Sample


class StageGroups(NamedTuple):
    """The groups of `by=`: their `columns` among a stage's inputs, and each one's `values` there.

    `of_chain` has each chain's group, or None for a chain that averages over everyone.
    """

    columns: range
    values: Array
    of_chain: Sequence[int | None] = ()

    def members(self, inputs: Array) -> Array:
        """(len(inputs), groups): which group each row is in."""
        own = inputs[:, self.columns]
        return np.column_stack([(own == values).all(axis=1) for values in self.values])


class StageSubsets(NamedTuple):
    """For a lone stage whose chains are each fitted to some of its rows.

    `masks`, (n, s), marks each subset's rows, and `of_chain` has each chain's subset.
    """

    masks: Array
    of_chain: Sequence[int]

    @property
    def by_chain(self) -> Array:
        """(n, k): the rows that each chain is fitted to."""
        return self.masks[:, list(self.of_chain)]


class UnboundArguments(NamedTuple):
    """What a stage was given that only its design can settle. A chain of None is every chain."""

    chains: tuple[Any, ...]
    offset: "ByChain | None"
    has_rows: bool


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Stage:
    """One regression of a chain, and the functional `m` that is then applied to it.

    `m(g) = offset + sum_j c_j g(points_j)` has one value for each row of the stage before, or of
    the target population for the first stage.

    Parameters
    ----------
    inputs : array or tensor of shape (n, d)
        The conditioning variables `Z`.
    points : array of shape (n_before, d), list of `(c, array)` pairs, or dict of these
        One evaluation, or a sum, which may be empty.
        Each `c` is a number, or an array of shape (n_before,). A dict
        has one functional for each named chain; anything else serves every chain.
    treatments : sequence of int
        The columns of `inputs` that `trend="treatments"` leaves unpenalised.
    columns : sequence of str, optional
        Names for the columns. The default is `z0`, `z1` and so on.
    rows : Sample, optional
        Who the rows are. The default is the rows of the design's population, in order.
    offset : array of shape (n_before,), or dict of these by chain, optional
        The part of `m` that is known without a regression. The default is zero, also for a chain
        that the dict leaves out.
    """

    inputs: Array
    columns: tuple[Column, ...]
    treatments: tuple[int, ...]
    rows: Sample
    #: The distinct sets of points in all the functionals.
    points: tuple[Points, ...]
    #: (len(points), chains): the coefficient of each set of points in each chain's functional.
    signs: Array
    #: For each set of points, None, or an (n_before,) array that multiplies its `signs`.
    by_row: tuple[Array | None, ...]
    given: UnboundArguments
    #: (n_before, chains) once the stage is in a design, or None for zero.
    offset: Array | None = None
    groups: StageGroups | None = None
    subsets: StageSubsets | None = None
    #: The columns of `modifiers=`, in which a model should let the effect change freely.
    modifiers: tuple[int, ...] = ()
    #: Columns that a benchmark has made constant, whose terms a formula leaves out.
    withheld: tuple[str, ...] = ()

    def __init__(
        self,
        inputs: Any,
        points: Any,
        *,
        treatments: Sequence[int] = (),
        columns: Sequence[Any] | None = None,
        rows: Sample | None = None,
        offset: Any = None,
    ) -> None:
        inputs = _as_points(inputs, "inputs").base
        width = inputs.shape[1]
        names = [f"z{j}" for j in range(width)] if columns is None else columns
        columns = tuple(c if isinstance(c, Column) else Column(c) for c in names)
        if sum(c.width for c in columns) != width or len({c.name for c in columns}) < len(columns):
            raise InputError(f"columns needs {count(width, 'different name')}, one for each input.")
        if not all(isinstance(j, int | np.integer) and -width <= j < width for j in treatments):
            raise InputError(f"treatments must be column positions from 0 to {width - 1}.")
        by_chain = points if isinstance(points, Mapping) else {None: points}
        sets, signs, by_row = _functionals(list(by_chain.values()), width)
        offset = None if offset is None else ByChain(offset, "offset", len(sets[0]))
        vars(self).update(
            inputs=inputs,
            columns=columns,
            treatments=tuple(int(j) % width for j in treatments),
            rows=Sample(len(inputs)) if rows is None else rows,
            points=sets,
            signs=signs,
            by_row=by_row,
            given=UnboundArguments(tuple(by_chain), offset, rows is not None),
        )

    @property
    def labels(self) -> list[str]:
        """A name for each column of `inputs`, in the order that a kernel sees them."""
        return [label for column in self.columns for label in column.labels]

    @property
    def baseline(self) -> dict[Hashable, range]:
        """Where each column lies that is no treatment."""
        return {n: at for n, at in spans(self.columns).items() if at.start not in self.treatments}

    @property
    def coded(self) -> dict[int, int]:
        """Where each column lies that holds a category's codes, and how many levels that has."""
        coded = [one for one in self.columns if one.coded]
        at = spans(self.columns) if coded else {}
        return {at[one.name].start: len(one.levels or ()) for one in coded}

    @cached_property
    def discrete(self) -> tuple[int, ...]:
        """The treatment columns that have levels, as against doses."""
        rows, at = len(self.inputs), spans(self.columns)
        doses = {at[c.name].start for c in self.columns if c.knots or c.positive is not None}
        levels = {j: len(pd.unique(self.inputs[:, j])) for j in self.treatments if j not in doses}
        return tuple(j for j, values in levels.items() if is_discrete(values, rows))

    @property
    def terms(self) -> Iterator[tuple[Points, Array]]:
        """Each set of points and its coefficients: (1, k), or (n_before, k) if they vary."""
        for points, signs, by_row in zip(self.points, self.signs, self.by_row, strict=True):
            yield points, signs[None] if by_row is None else by_row[:, None] * signs

    def functional(self, function: Callable[[Points], Array]) -> Array:
        """`m(function)`, of shape (n_before, k), for a function with a column for each chain."""
        return self.by_chain(lambda points, chains, _: function(points)[:, chains])

    def by_chain(self, evaluate: Callable[[Points, list[int], Array], Array]) -> Array:
        """The same, where `evaluate(points, chains, c)` gives only the columns that are needed.

        Those are the `chains` that use these points, and `c` has their coefficients there.
        """
        total = np.zeros((len(self.points[0]), self.signs.shape[1]), order="F")
        for (points, c), signs in zip(self.terms, self.signs, strict=True):
            chains = np.flatnonzero(signs).tolist()
            total[:, chains] += c[:, chains] * evaluate(points, chains, c[:, chains])
        return total if self.offset is None else total + self.offset

    def group_of(self, chain: int) -> int | None:
        """The group of `by=` that a chain averages over, or None if that is everyone."""
        return self.groups.of_chain[chain] if self.groups else None

    def fitted_rows(self, chain: int) -> Array:
        """A mask of the rows that a chain's regression is fitted to."""
        if self.subsets is None:
            return np.ones(len(self.inputs), dtype=bool)
        return self.subsets.masks[:, self.subsets.of_chain[chain]]

    def peers(self, chain: int) -> Array:
        """Of those, the rows in the chain's group, if it has one."""
        if not self.groups or (group := self.group_of(chain)) is None:
            return self.fitted_rows(chain)
        return self.groups.members(self.inputs)[:, group] & self.fitted_rows(chain)

    def varies_by_row(self, chain: int) -> bool:
        """Whether a chain's functional has an offset, or a coefficient with a value a row."""
        used = (self.by_row[j] is not None for j in np.flatnonzero(self.signs[:, chain]))
        return any(used) or (self.offset is not None and bool(self.offset[:, chain].any()))

    def __repr__(self) -> str:
        return f"<Stage: {count(len(self.inputs), 'row')} of {listing(self.labels)}>"

    def bound(self, chains: tuple[str, ...], population: Sample) -> "Stage":
        """A copy with a column of `signs` and `offset` for each chain, and its rows settled."""
        named, offset, has_rows = self.given
        if named != (None,) and set(named) != set(chains):
            raise InputError(
                f"One stage has points for {listing(named)} and another for "
                f"{listing(chains)}. Use the same names in every stage."
            )
        places = {name: j for j, name in enumerate(named)}
        ordered = self.with_chains([places.get(name, 0) for name in chains])
        return changed(
            ordered,
            rows=self.rows if has_rows else population,
            offset=ordered.offset if offset is None else offset.columns(chains, default=0),
            given=UnboundArguments(chains, None, has_rows),
        )

    def with_chains(self, chains: Sequence[int]) -> "Stage":
        """The chains at these positions, which may repeat."""
        groups, subsets = self.groups, self.subsets
        return changed(
            self,
            signs=self.signs[:, chains],
            offset=None if self.offset is None else self.offset[:, chains],
            groups=groups and groups._replace(of_chain=[groups.of_chain[c] for c in chains]),
            subsets=subsets and subsets._replace(of_chain=[subsets.of_chain[c] for c in chains]),
        )

    def subset(self, before: Array, rows: Array) -> "Stage":
        """On the rows that two masks mark: one for the stage before, and one for its own."""
        inputs, shared = self.inputs[rows], self.inputs if np.array_equal(before, rows) else None
        bases = {id(points.base): points.base for points in self.points}
        bases = {key: inputs if base is shared else base[before] for key, base in bases.items()}
        return changed(
            self,
            discrete=self.discrete,
            inputs=inputs,
            rows=self.rows[rows],
            subsets=self.subsets and self.subsets._replace(masks=self.subsets.masks[rows]),
            points=tuple(at.subset(before, bases[id(at.base)]) for at in self.points),
            by_row=tuple(None if c is None else c[before] for c in self.by_row),
            offset=None if self.offset is None else self.offset[before],
        )


class ByChain:
    """The caller's values for each of some rows: one array for all chains, or a dict by chain."""

    def __init__(self, values: Any, name: str, rows: int) -> None:
        given = values if isinstance(values, Mapping) else {None: values}
        self.name, self.rows = name, rows
        self.arrays = {chain: one_a_row(one, name, rows) for chain, one in given.items()}

    def columns(self, chains: Sequence[str], default: float | None = None) -> Array:
        """(rows, len(chains)). A chain that is not named takes the default, if there is one."""
        for chain in self.arrays.keys() - {None, *chains}:
            raise InputError(f"{self.name} names no chain {chain!r}. {suggestion(chain, chains)}")
        rest = self.arrays.get(None, None if default is None else np.full(self.rows, default))
        if rest is None and (absent := [chain for chain in chains if chain not in self.arrays]):
            raise InputError(f"{self.name} lacks {listing(absent)}. Give it for every chain.")
        return np.array([self.arrays.get(chain, rest) for chain in chains]).T


def one_a_row(values: Any, name: str, rows: int) -> Array:
    found = finite_copy(values, name, ndim=1) if rows else np.asarray(values, dtype=float)
    if len(found) != rows:
        raise InputError(
            f"{name} has {len(found):,} values. It needs one for each of {rows:,} rows."
        )
    return found


def _as_points(values: Any, name: str) -> Points:
    """`Points` come from the design functions, already checked and copied."""
    return values if isinstance(values, Points) else Points(finite_copy(values, name, ndim=2))


def _functionals(
    functionals: Sequence[Any], width: int
) -> tuple[tuple[Points, ...], Array, tuple[Array | None, ...]]:
    """The `points`, `signs` and `by_row` of a stage with these functionals."""
    sums = list(map(_as_terms, functionals))
    distinct = {(id(by_row), id(at)): (by_row, at) for one in sums for _, by_row, at in one}
    points = tuple(_as_points(at, "points") for _, at in distinct.values())
    shapes = {at.base.shape for at in points}
    if len(shapes) != 1 or shapes.copy().pop()[1] != width:
        raise InputError(
            f"points has shapes {sorted(shapes)}. Give every set the same number of rows, "
            f"and {count(width, 'column')} like inputs."
        )
    signs, places = np.zeros((len(distinct), len(sums))), {key: j for j, key in enumerate(distinct)}
    for chain, terms in enumerate(sums):
        for sign, by_row, at in terms:
            signs[places[id(by_row), id(at)], chain] += sign
    checked = partial(one_a_row, name="A coefficient of points", rows=len(points[0]))
    coefficients = tuple(None if c is None else checked(c) for c, _ in distinct.values())
    return points, signs, coefficients


def _as_terms(functional: Any) -> list[tuple[float, Any, Any]]:
    """A functional as triples: a number, None or a coefficient for each row, and points."""
    is_sum = isinstance(functional, list | tuple) and all(
        isinstance(term, list | tuple) and len(term) == 2 and not isinstance(term[1], Real)
        for term in functional
    )
    if not is_sum:
        return [(1.0, None, functional)]
    if not functional:
        return []
    by_row = [
        c if np.ndim(on_host(c)) and (len(c) != 1 or len(at) == 1) else None for c, at in functional
    ]
    numbers = [c if own is None else 1 for (c, _), own in zip(functional, by_row, strict=True)]
    signs = finite_copy(numbers, "The coefficients of points", ndim=1)
    return list(zip(signs, by_row, (at for _, at in functional), strict=True))


def stage_on(
    sample: Sample,
    rows: Array,
    inputs: Array,
    columns: Sequence[Column],
    points: Any,
    at: Sequence[int] = (),
    offset: Any = None,
) -> Stage:
    """Build a stage that is fitted to the marked `rows` of a sample, with treatments `at`."""
    here = Points.among(inputs, rows)
    return Stage(here, points, treatments=at, columns=columns, rows=sample[rows], offset=offset)
