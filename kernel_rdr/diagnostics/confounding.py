"""The sums over the rows that a bound on unmeasured confounding is made of."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.part import DesignPart
from kernel_rdr.inference.influence import Influence, averaged
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.linear.settings import LinearSettings
from kernel_rdr.recursion import RowResults
from kernel_rdr.tables.draws import SampleSize


class ResidualTerm(NamedTuple):
    """One residual of one stage: that of `chain`, with the weights of a `combination` of chains.

    Only the rows of `groups` count, if it is given. A kernel's residuals in sample are too small,
    so its are `held_out`.

    In a panel, the population's rows hold outcomes of their own, and are the treated side of the
    comparison. They then count with the stage's rows, and `both_sides` has the total sampling
    weight of the two, and the chain's plug-in estimate, which their residuals are measured from.
    """

    stage: int
    chain: int
    combination: Array
    groups: list[int] | None
    held_out: bool
    both_sides: tuple[float, float] | None = None


Terms = Sequence[ResidualTerm]


def terms_of(record: FitRecord, combination: Array) -> list[ResidualTerm]:
    """List the residuals of a combination. Chains with the same response at a stage share one."""
    found, (first, *later) = [], record.design.stages
    in_panel = record.design.question.own_target and first.offset is not None and not later
    for t, (stage, fit) in enumerate(zip(record.design.stages, record.fits, strict=True)):
        for chains in record.sharing_response(combination, t):
            own = combination * np.isin(np.arange(len(combination)), chains)
            groups = set(map(stage.group_of, chains))
            within = None if None in groups else [g for g in groups if g is not None]
            held_out = not isinstance(fit.settings, LinearSettings)
            term = ResidualTerm(t, chains[0], own, within, held_out)
            if in_panel and stage.signs[:, chains[0]].any():
                total = record.rows.total(lambda part, term=term: _rows(term, part)[0].sum())
                term = term._replace(both_sides=(total, record.values[1, chains[0]]))
            found.append(term)
    return found


def _rows(term: ResidualTerm, part: DesignPart) -> tuple[Array, Array]:
    """The sampling weights of both sides' rows, and a mask of the population's rows among them."""
    assert part.population_weights is not None
    members = np.abs(part.population_weights) @ np.abs(term.combination) > 0
    return np.r_[part.stages[0].rows.raw_weights, part.population.raw_weights[members]], members


def _shares(term: ResidualTerm, sizes: Sequence[SampleSize], part: DesignPart) -> Array:
    if term.both_sides is None:
        return sizes[term.stage + 1].shares(part.stages[term.stage].rows)
    return _rows(term, part)[0] / term.both_sides[0]


def mean_squares(record: FitRecord, terms: Terms) -> Array:
    """Return each term's `E[e^2]` and `E[alpha^2]`, in the shape (terms, 2)."""
    sizes = record.dataset.sizes

    def sums(part: DesignPart, *repeats: RowResults) -> Array:
        return np.stack([v.sum(axis=1) for _, v in _by_row(terms, sizes, part, repeats)])

    return record.rows.total(sums, *record.reported)


def weight_changes(record: FitRecord, other: FitRecord, terms: Terms) -> Array:
    """Return each term's `E[(alpha - alpha')^2]`, between two fits to the same rows."""
    sizes, own = record.dataset.sizes, len(record.reported)

    def sums(part: DesignPart, *repeats: RowResults) -> Array:
        both = (averaged(p.weights[1:] for p in fit) for fit in (repeats[:own], repeats[own:]))
        changes = [ours - theirs for ours, theirs in zip(*both, strict=True)]
        moves = [changes[term.stage] @ term.combination for term in terms]
        shares = (_shares(term, sizes, part) for term in terms)
        return np.array([(x**2 / s[: len(x)]).sum() for x, s in zip(moves, shares, strict=True)])

    return record.rows.total(sums, *record.reported, *other.reported)


def covariance(record: FitRecord, combination: Array, terms: Terms, squares: Array) -> Array:
    """Return the (2, 2) covariance of the estimate and of S. The weights are taken as given."""
    rows, work = record.rows, partial(_influence, terms, record.dataset.sizes, squares)
    both = rows.lazily(work, *record.reported)
    totals = rows.total(lambda part, own: own.totals, both)

    def products(part: DesignPart, of_scale: Influence, of_chains: Influence) -> Array:
        units = np.c_[of_chains.by_unit() @ combination, of_scale.centred(totals).by_unit()]
        return units.T @ units

    return rows.total(products, both, record.inference.by_row)


def _by_row(
    terms: Terms, sizes: Sequence[SampleSize], part: DesignPart, repeats: Sequence[RowResults]
) -> Iterator[tuple[Array, Array]]:
    """Yield each term's shares of the rows, (n,), and their parts of its mean squares, (2, n)."""
    weights = list(averaged(passes.weights for passes in repeats))
    for term in terms:
        t, chain, combination, groups, held_out, both_sides = term
        stage, shares = part.stages[t], _shares(term, sizes, part)
        eta = weights[t + 1] @ combination
        residuals = [(one.held_out if held_out else one.residuals)[t][:, chain] for one in repeats]
        squares = np.nan_to_num(np.square(residuals).mean(axis=0))
        if groups is not None and stage.groups:
            squares *= stage.groups.members(stage.inputs)[:, groups].any(axis=1)
        if both_sides is not None:
            members = _rows(term, part)[1]
            own = [one.generated[0][members, chain] - both_sides[1] for one in repeats]
            squares = np.r_[squares, np.square(own).mean(axis=0)]
            eta = np.r_[eta, weights[0][members] @ combination]
        yield shares, np.stack([shares * squares, eta**2 / shares])


def _influence(
    terms: Terms,
    sizes: Sequence[SampleSize],
    squares: Array,
    part: DesignPart,
    *repeats: RowResults,
) -> Influence:
    """Return each row's contribution to the error of `S = sum sqrt(E[e^2] E[alpha^2])`."""
    values = [np.zeros((len(sample), 1)) for sample in part.samples]
    each = _by_row(terms, sizes, part, repeats)
    for term, total, (shares, own) in zip(terms, squares, each, strict=True):
        if total.all():
            moves = np.sqrt(total.prod()) / 2 * (1 / total @ own - 2 * shares)
            rows = len(part.stages[term.stage].rows)
            values[term.stage + 1][:, 0] += moves[:rows]
            if term.both_sides is not None:
                values[0][_rows(term, part)[1], 0] += moves[rows:]
    return Influence.of_terms(part, values, values)
