"""The reasons to doubt a fit. Each becomes a warning, and a mark in the printed table."""

from collections.abc import Iterator

import numpy as np

from kernel_rdr.designs.columns import spans
from kernel_rdr.devices import to_host
from kernel_rdr.errors import Doubt, count, listing
from kernel_rdr.results.record import Record

FEW_CLUSTERS = 30
_UNREACHED = 1e-7
_LONE = 2 / 3  # The share of the squared weights that one cluster may hold.


def find_doubts(record: Record) -> list[Doubt]:
    design = record.design
    inherited = [
        Doubt(doubt.message, _built_on(record, doubt.estimands or design.chains))
        for doubt in design.doubts
    ]
    checks = (_unidentified, _unseen_categories, _leverage_one, _few_clusters, _lone_clusters)
    return [*inherited, *record.doubts, *(doubt for check in checks for doubt in check(record))]


def _built_on(record: Record, chains: tuple[str, ...]) -> tuple[str, ...]:
    estimands = record.design.estimands
    return tuple(name for name in estimands if set(record.involved(estimands[name])) & set(chains))


def _unidentified(record: Record) -> Iterator[Doubt]:
    estimands = record.design.estimands
    for t, fit in enumerate(record.fits):
        unreached = to_host(fit.unidentified)
        names = tuple(
            name
            for name, combination in estimands.items()
            if np.abs(unreached @ combination).max(initial=0) > _UNREACHED * abs(combination).max()
        )
        if names:
            yield Doubt(
                f"The data do not identify {listing(names)}: at stage {t}, unpenalised columns "
                "that are collinear in the data (treatments that nobody switches, or too wide a "
                "dictionary) are not so at the counterfactual points. The minimum-norm answer "
                "shown is arbitrary. Choose regimes that the data contain, or fewer columns.",
                names,
            )
            return


def _unseen_categories(record: Record) -> Iterator[Doubt]:
    for t, stage in enumerate(record.design.stages):
        for column, span in zip(stage.columns, spans(stage.columns).values(), strict=True):
            if column.levels is None or span.start in stage.treatments:
                continue
            at = slice(span.start, span.stop)
            seen = set(column.codes(stage.inputs[:, at]).tolist())
            asked = set(column.codes(stage.points[0].base[:, at]).tolist())
            if unseen := [column.levels[code] for code in sorted(asked - seen)]:
                yield Doubt(
                    f"Column {column.name!r} is {listing(unseen)} in rows that stage {t} has to "
                    "predict, but in none that it is fitted on. Check the spelling in each frame, "
                    "or merge rare categories."
                )


def _leverage_one(record: Record) -> Iterator[Doubt]:
    blind = {name: record.inference.blind_rows(c) for name, c in record.design.estimands.items()}
    if names := tuple(name for name, rows in blind.items() if rows):
        yield Doubt(
            f"There is no standard error for {listing(names)}: weight falls on "
            f"{count(max(blind.values()), 'row')} with leverage 1, whose noise the fit cannot "
            "see. Use a positive penalty, or merge levels that have a single row or cluster.",
            names,
        )


def _few_clusters(record: Record) -> Iterator[Doubt]:
    clusters = record.inference.clusters
    if clusters is not None and clusters < FEW_CLUSTERS:
        yield Doubt(
            f"There are only {clusters} clusters. Intervals use a t reference with "
            f"{count(clusters - 1, 'degree')} of freedom, and are approximate."
        )


def _lone_clusters(record: Record) -> Iterator[Doubt]:
    """With a single treated cluster, say, the trend absorbs that cluster's own shock."""
    clusters, names = record.design.stages[-1].rows.clusters, []
    if clusters is None:
        return
    eta = to_host(record.passes.weights[-1])
    for name, combination in record.design.estimands.items():
        shares = np.bincount(clusters, (eta * combination).sum(axis=1) ** 2)
        if shares.max() > _LONE * shares.sum():
            names.append(name)
    if names:
        yield Doubt(
            f"Most of the weight for {listing(names)} falls in one cluster, whose own shock the "
            "standard error cannot see, so it may be far too small. Each treatment level needs "
            "several clusters.",
            tuple(names),
        )
