"""The sums over the rows that a bound on unmeasured confounding is made of."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.part import Part
from kernel_rdr.inference.influence import Influence, averaged
from kernel_rdr.inference.record import Record
from kernel_rdr.models.linear.settings import LinearSettings
from kernel_rdr.recursion import Passes
from kernel_rdr.tables.draws import SampleSize


class Term(NamedTuple):
    """One residual of one stage: that of `chain`, with the weights of a `combination` of chains.

    Only the rows of `groups` count, if it is given. A kernel's residuals in sample are too small,
    so its are `held_out`.
    """

    stage: int
    chain: int
    combination: Array
    groups: list[int] | None
    held_out: bool


def terms_of(record: Record, combination: Array) -> list[Term]:
    """Chains that have the same response at a stage share a term there."""
    found = []
    for t, (stage, fit) in enumerate(zip(record.design.stages, record.fits, strict=True)):
        for chains in record.sharing_response(combination, t):
            own = combination * np.isin(np.arange(len(combination)), chains)
            groups = set(map(stage.group_of, chains))
            within = None if None in groups else [g for g in groups if g is not None]
            found.append(
                Term(t, chains[0], own, within, not isinstance(fit.settings, LinearSettings))
            )
    return found


def mean_squares(record: Record, terms: Sequence[Term]) -> Array:
    """(terms, 2): `E[e^2]` and `E[alpha^2]`."""
    sizes = record.dataset.sizes
    return record.rows.total(
        lambda part, *repeats: np.stack(
            [v.sum(axis=1) for _, v in _by_row(terms, sizes, part, repeats)]
        ),
        *record.reported,
    )


def weight_changes(record: Record, other: Record, terms: Sequence[Term]) -> Array:
    """(terms,): `E[(alpha - alpha')^2]`, between two fits to the same rows."""
    sizes, own = record.dataset.sizes, len(record.reported)

    def sums(part: Part, *repeats: Passes) -> Array:
        both = (
            list(averaged(p.weights[1:] for p in fit)) for fit in (repeats[:own], repeats[own:])
        )
        changes = [ours - theirs for ours, theirs in zip(*both, strict=True)]
        shares = [sizes[t + 1].shares(stage.rows) for t, stage in enumerate(part.stages)]
        return np.array([((changes[t] @ c) ** 2 / shares[t]).sum() for t, _, c, _, _ in terms])

    return record.rows.total(sums, *record.reported, *other.reported)


def covariance(record: Record, combination: Array, terms: Sequence[Term], squares: Array) -> Array:
    """(2, 2): of the estimate and of S. The weights are taken as given."""
    rows, work = record.rows, partial(_influence, terms, record.dataset.sizes, squares)
    both = rows.lazily(work, *record.reported)
    totals = rows.total(lambda part, own: own.totals, both)

    def products(part: Part, of_scale: Influence, of_chains: Influence) -> Array:
        units = np.column_stack(
            [of_chains.by_unit() @ combination, of_scale.centred(totals).by_unit()]
        )
        return units.T @ units

    return rows.total(products, both, record.inference.by_row)


def _by_row(
    terms: Sequence[Term], sizes: Sequence[SampleSize], part: Part, repeats: Sequence[Passes]
) -> Iterator[tuple[Array, Array]]:
    """For each term, the rows' shares, (n,), and their parts of the two mean squares, (2, n)."""
    weights = list(averaged(passes.weights[1:] for passes in repeats))
    for t, chain, combination, groups, held_out in terms:
        stage = part.stages[t]
        shares = sizes[t + 1].shares(stage.rows)
        residuals = [(one.held_out if held_out else one.residuals)[t][:, chain] for one in repeats]
        squares = np.nan_to_num(np.square(residuals).mean(axis=0))
        if groups is not None and stage.groups:
            squares *= stage.groups.members(stage.inputs)[:, groups].any(axis=1)
        yield shares, np.stack([shares * squares, (weights[t] @ combination) ** 2 / shares])


def _influence(
    terms: Sequence[Term], sizes: Sequence[SampleSize], squares: Array, part: Part, *repeats: Passes
) -> Influence:
    """Each row's contribution to the error of `S = sum sqrt(E[e^2] E[alpha^2])`."""
    values = [np.zeros((len(sample), 1)) for sample in part.samples]
    each = _by_row(terms, sizes, part, repeats)
    for term, total, (shares, own) in zip(terms, squares, each, strict=True):
        if total.all():
            values[term.stage + 1][:, 0] += (
                np.sqrt(total.prod()) / 2 * (1 / total @ own - 2 * shares)
            )
    return Influence.of_terms(part, values, values)
