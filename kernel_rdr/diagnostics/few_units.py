"""Warnings about intervals that too few units, or too little information, stand behind."""

import math
from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from kernel_rdr.design.question import Ratio
from kernel_rdr.errors import Doubt, count, listing
from kernel_rdr.inference.intervals import Fieller
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import Record

_FEW_CLUSTERS = 30


def interval_doubts(record: Record, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    shown = {name: quantities[name] for name in record.design.question.shown}
    for check in (_no_error, _few_clusters, _borrowed, _unbounded):
        yield from check(record, shown)


def _no_error(record: Record, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    unknown = {name: q for name, q in quantities.items() if math.isnan(q.std_error)}
    if not unknown:
        return
    cause = (
        "it rests on one or two units, and too few others show how noisy a unit is. Each "
        "treatment level needs several"
    )
    if rows := max(record.inference.unit_leverage_rows(q.gradient) for q in unknown.values()):
        cause = (
            f"weight falls on {count(rows, 'row')} with leverage 1, whose noise the fit cannot "
            "see. Use a positive penalty, or merge levels that have a single row or cluster"
        )
    yield Doubt(
        f"There is no standard error for {listing(unknown)}: {cause}.", tuple(unknown), False
    )


def _few_clusters(record: Record, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    clusters = record.inference.clusters
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield Doubt(
            f"There are only {clusters} clusters. Intervals use a t reference with at most "
            f"{count(clusters - 1, 'degree')} of freedom, and are approximate."
        )


def _borrowed(record: Record, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    found = {n: q.reference.borrowers for n, q in quantities.items() if q.std_error >= 0}
    if not (found := {name: units for name, units in found.items() if units}):
        return
    noun = record.design.question.row if record.inference.clusters is None else "cluster"
    most = max(found.values())
    few = f"one {noun}" if most == 1 else f"{count(most, noun)} or fewer"
    yield Doubt(
        f"Most of the weight for {listing(found)} falls in {few}, too few to show their own "
        f"noise. The standard error borrows it from the other {noun}s, so the interval holds only "
        "if these are just as noisy, and the noise is roughly normal. To do without that "
        f"assumption, each side of a comparison needs three {noun}s or more.",
        tuple(found),
        inherited=False,
    )


def _unbounded(record: Record, quantities: Mapping[str, Quantity]) -> Iterator[Doubt]:
    for name, one in quantities.items():
        formula = record.design.formulas.get(name)
        if isinstance(formula, Ratio) and np.isinf(one.conf_int(0.95)).any():
            cause = formula.if_weak.format(strength=cast(Fieller, one.interval).strength)
            yield Doubt(f"The 95% interval of {name!r} is unbounded, because {cause}", (name,))
