"""Doubling the rank of low-rank stages until the estimates settle."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernel_rdr.devices import free_memory
from kernel_rdr.errors import Doubt
from kernel_rdr.models.model import Model, StageFit
from kernel_rdr.results.record import Record
from kernel_rdr.solvers.nystrom import Nystrom


def settled(record: Record, model: Model, run: Callable[[Model, str], Record]) -> Record:
    """Double the rank until the estimates move within tolerance. Only the first fit is tuned."""
    asked = [getattr(one, "solver", None) for one in model.split(len(record.fits))]
    open_ranks = [
        t
        for t, (solver, fit) in enumerate(zip(asked, record.fits, strict=True))
        if isinstance(_solver(fit), Nystrom) and getattr(solver, "rank", None) is None
    ]
    if not open_ranks:
        return record
    tolerance = min(_solver(record.fits[t]).tolerance for t in open_ranks)
    first, change = record.fits, np.inf
    while change > tolerance:
        models: list[Any] = [fit.model for fit in record.fits]
        incomplete = [t for t in open_ranks if not _is_exact(record.fits[t])]
        larger = {t: solver for t in incomplete if (solver := _doubled(record, t))}
        if not larger:
            break
        for t, solver in larger.items():
            models[t] = replace(models[t], solver=solver)
        before = _estimates(record)
        del record  # Its per-row tensors would otherwise double the peak memory.
        rank = max(solver.starting_rank for solver in larger.values())
        record = run(model.joined(models), f"Fitting at rank {rank:,}")
        change = _change(before, record)
    if all(_is_exact(record.fits[t]) for t in open_ranks):
        change = 0.0

    notes = {t: {"change_in_std_errors": float(change)} for t in open_ranks}
    record = carry_notes(record, first, notes)
    doubts = list(record.doubts)
    if change > tolerance:
        rank = max(record.fits[t].report.convergence["rank"] for t in open_ranks)
        doubts.append(
            Doubt(
                f"The low-rank fit has not settled: the last doubling, to rank {rank:,}, moved an "
                f"estimate by {change:.2f} standard errors, which the intervals leave out. Pass "
                "Nystrom(max_rank=...) with a higher rank as the solver."
            )
        )
    return replace(record, doubts=doubts)


def carry_notes(
    record: Record, tuned: Sequence[StageFit], more: Mapping[int, Mapping[str, Any]] | None = None
) -> Record:
    """A refit, with what the fit that did the tuning reported, and `more` for some stages."""
    fits = []
    for t, (fit, first) in enumerate(zip(record.fits, tuned, strict=True)):
        details = {**first.report.convergence, **fit.report.convergence, **(more or {}).get(t, {})}
        fits.append(replace(fit, report=replace(fit.report, convergence=details)))
    return replace(record, fits=fits)


def _solver(fit: StageFit) -> Any:
    return getattr(fit.model, "solver", None)


def _is_exact(fit: StageFit) -> bool:
    """The pivots ran out, so a higher rank would find no more."""
    rank = fit.report.convergence["rank"]
    return bool(rank < _solver(fit).rank or rank == fit.report.rows)


def _doubled(record: Record, t: int) -> Nystrom | None:
    solver: Nystrom = _solver(record.fits[t])
    rows = record.fits[t].report.rows
    larger = replace(solver, rank=min(2 * solver.starting_rank, solver.rank_limit(rows)))
    fits = larger.memory(len(record.design.stages[t].inputs), len(record.fits)) < free_memory(
        record.device
    )
    return larger if fits and larger != solver else None


def _estimates(record: Record) -> list[float]:
    return [record.values[0] @ combination for combination in record.design.estimands.values()]


def _change(before: list[float], record: Record) -> float:
    """The largest move, in standard errors. An estimand without one cannot be judged."""
    errors = np.array([record.inference.std_error(c) for c in record.design.estimands.values()])
    moves = np.abs(np.subtract(_estimates(record), before))
    judged = errors > 1e-12 * np.abs(record.values[0]).max()
    return float((moves[judged] / errors[judged]).max(initial=0))
