"""Warnings about intervals that too few units, or too little information, stand behind."""

import math
from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from kernel_rdr.design.assignment import followers, is_mean
from kernel_rdr.design.question import Ratio
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import count, listing
from kernel_rdr.inference.intervals import Fieller
from kernel_rdr.inference.quantiles import Inverted
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord

_FEW_CLUSTERS = 30
_SMALL_SIZE = 4


def interval_doubts(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    shown = {name: quantities[name] for name in record.design.question.shown}
    for check in (_no_error, _few_clusters, _borrowed, _extreme_weights, _unbounded):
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
    design, found = record.design, {}
    squares = np.sum(
        record.each(lambda _, etas: [np.einsum("ij,ij->j", w, w) for w in etas[1:]]), axis=0
    )
    for chain in np.flatnonzero(squares.max(axis=0) > 1 / _SMALL_SIZE).tolist():
        own, t = quantities.get(design.chains[chain]), int(squares[:, chain].argmax())
        warned = own is None or own.uncertainty.borrowers or math.isnan(own.std_error)
        if warned or not is_mean(design, chain):
            continue
        sizes = record.rows.each(
            lambda p, c=chain, t=t: np.array([*followers(p, c)][t], bool).sum()
        )
        if (size := 1 / squares[t, chain]) < max(2, sum(sizes) / 5):
            found[chain] = size
    if found:
        yield Doubt(
            "extreme_weights",
            (
                f"The weights of {listing(design.chains[chain] for chain in found)} are extreme: "
                f"their effective sample size is as low as {min(found.values()):.1f}. The estimate "
                "then leans on the model more than on the rows, which the interval does not show. "
                "Use fewer covariates, or a larger riesz_penalty. " + design.question.if_no_overlap
            ),
            design.built_on(list(found)),
        )


def _unbounded(record: FitRecord, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    for name, one in quantities.items():
        formula = record.design.formulas.get(name)
        if isinstance(formula, Ratio) and np.isinf(one.conf_int(0.95)).any():
            cause = formula.if_weak.format(strength=cast(Fieller, one.interval).strength)
            yield Doubt(
                "weak_instrument",
                f"The 95% interval of {name!r} is unbounded, because {cause}",
                (name,),
            )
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
