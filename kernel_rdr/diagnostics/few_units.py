"""Warnings about intervals that too few units, or too little information, stand behind."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.assignment import followers, is_mean
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Ratio
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import argument, count, listing
from kernel_rdr.inference.intervals import Fieller
from kernel_rdr.inference.quantiles import Inverted
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord

_FEW_CLUSTERS = 30
_SMALL_SIZE = 4


def interval_doubts(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    shown = {name: quantities[name] for name in record.design.question.shown}
    for check in (_no_error, _few_clusters, _borrowed, _extreme_weights, _no_events, _unbounded):
        yield from check(record, shown)


def _no_error(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    unknown = {name: q for name, q in quantities.items() if math.isnan(q.std_error)}
    if not unknown:
        return
    cause = (
        "it rests on one or two units, and too few others show how noisy a unit is. Each "
        "treatment level needs several"
    )
    if rows := max(record.inference.leverage_one_rows(q.gradient) for q in unknown.values()):
        cause = (
            f"weight falls on {count(rows, 'row')} with leverage 1, whose noise the fit cannot "
            "see. Merge levels that have a single row or cluster, or give a model with no penalty "
            "a positive one"
        )
    message = f"There is no standard error for {listing(unknown)}: {cause}."
    if any(q.uncertainty.borrowers for q in unknown.values()):
        message += " An interval that is shown assumes that such a row is as noisy as the others."
    yield Doubt("no_standard_error", message, tuple(unknown), inherited=False)


def _few_clusters(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    clusters = record.inference.clusters
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield Doubt(
            "few_clusters",
            f"There are only {clusters} clusters. Intervals use a t reference with at most "
            f"{count(clusters - 1, 'degree')} of freedom, and are approximate.",
        )


def _borrowed(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    found = {n: q.uncertainty.borrowers for n, q in quantities.items() if q.std_error >= 0}
    if not (found := {name: units for name, units in found.items() if units}):
        return
    noun = record.design.population.source.noun if record.inference.clusters is None else "cluster"
    most = max(found.values())
    few = f"one {noun}" if most == 1 else f"{count(most, noun)} or fewer"
    yield Doubt(
        "borrowed_variance",
        f"Most of the weight for {listing(found)} falls in {few}, too few to show their own "
        f"noise. The interval borrows it from the other {noun}s, so it holds only "
        "if these are just as noisy, and the noise is roughly normal. To do without that "
        f"assumption, each side of a comparison needs three {noun}s or more.",
        tuple(found),
        inherited=False,
    )


def _extreme_weights(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    """Warn of weights whose effective sample size is tiny.

    Large weights of both signs cancel, so that no unit stands out although they say little.
    """
    design, found, surveyed = record.design, {}, True
    parts = record.each(lambda _, etas: [np.einsum("ij,ij->j", w, w) for w in etas[1:]])
    squares = np.sum(parts, axis=0)
    for chain in np.flatnonzero(squares.max(axis=0) > 1 / _SMALL_SIZE).tolist():
        own, t = quantities.get(design.chains[chain]), int(squares[:, chain].argmax())
        warned = own is None or own.uncertainty.borrowers or math.isnan(own.std_error)
        if warned or not is_mean(design, chain):
            continue
        rows, total, square = record.rows.total(partial(_followed, chain, t))
        if (size := 1 / squares[t, chain]) < max(2, rows / 5):
            found[chain], surveyed = size, surveyed and total**2 < 3 * size * square
    remedy = "Use fewer covariates, or a larger riesz_penalty. " + design.question.if_no_overlap
    if surveyed and design.stages[-1].rows.given_weights is not None:
        whose = "A few rows have most of the " + argument("sample_weight")
        remedy = whose + ". Check or cap those."
    if found:
        message = (
            f"The weights of {listing(design.chains[chain] for chain in found)} are extreme: "
            f"their effective sample size is as low as {min(found.values()):.1f}. The estimate "
            "then leans on the model more than on the rows, which the interval does not show. "
        )
        yield Doubt("extreme_weights", message + remedy, design.built_on(list(found)))


def _followed(chain: int, t: int, part: DesignPart) -> Array:
    """The number of a chain's followers, and the sums of their sampling weights and squares."""
    follows = [*followers(part, chain)][t]
    weights = part.stages[t].rows.raw_weights[slice(None) if follows is None else follows]
    return np.array([0 if follows is None else len(weights), weights.sum(), weights @ weights])


def _no_events(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    design, chains = record.design, record.inference.chains
    earlier = {chain for curve in design.risk_curves for chain in curve[:-1]}
    found = [c for c in np.flatnonzero(chains.unseen.any(axis=0)).tolist() if c not in earlier]
    if found := [chain for chain in found if design.chains[chain] in quantities]:
        what = "no event" if chains.unseen[0, found].any() else "nothing but events"
        yield Doubt(
            "no_events",
            f"The rows that follow {listing(design.chains[c] for c in found)} have {what}, so the "
            "data limit that risk on one side only. Report its interval, and not its estimate or "
            "standard error. Its ratio to another risk has a one-sided interval too.",
            design.built_on(found),
        )


def _unbounded(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    for name, one in quantities.items():
        formula = record.design.formulas.get(name)
        if isinstance(formula, Ratio) and np.isinf(one.conf_int(0.95)).any():
            cause = formula.if_weak.format(strength=cast(Fieller, one.interval).strength)
            message = f"The 95% interval of {name!r} is unbounded, because {cause}"
            yield Doubt("weak_instrument", message, (name,))
    inverted = (name for name, one in quantities.items() if isinstance(one.interval, Inverted))
    if names := tuple(n for n in inverted if np.isinf(quantities[n].conf_int(0.95)).any()):
        yield Doubt(
            "unbounded_quantile",
            f"The 95% interval of {listing(names)} is unbounded, because too few rows lie beyond "
            "that quantile. Its standard error is no guide. Each arm needs about four rows on "
            "either side of a quantile.",
            names,
            inherited=False,
        )
