"""Doubling the rank of low-rank stages until the estimates settle."""

from dataclasses import replace

import numpy as np

from kernel_rdr.arrays import Array, changed
from kernel_rdr.doubts import Doubt
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.model import Settings, StageFit
from kernel_rdr.solvers.choice import OpenRank

_CHANCE = 1.5  # A move of up to this many of its own standard errors is put down to noise.


def run_until_settled(runner: FitRunner, settings: list[Settings]) -> FitRecord:
    """Fit, then refit at higher ranks until the estimates stop moving. Only the first fit tunes."""
    record, before = runner.run(settings), None
    if not _open_ranks(record):
        return record
    while (change := _change(record, before)) > _tolerance(record):
        doubled = list(map(_doubled, record.fits, runner.contexts))
        if not any(doubled):
            break
        settings = [new or fit.resumed for new, fit in zip(doubled, record.fits, strict=True)]
        before, tunings = record.values[0], [fit.tuning for fit in record.fits]
        del record  # Its values for each row would otherwise double the peak memory.
        record = runner.run(settings, tunings)

    doubts = []
    if change > _tolerance(record):
        rank = max(rank.features for rank in _open_ranks(record))
        message = (
            f"The low-rank fit has not settled: the last doubling, to rank {rank:,}, moved an "
            f"estimate by {change:.2f} standard errors, so its interval may be too narrow. "
            "Pass Nystrom(max_rank=...) with a higher rank as the solver."
        )
        doubts.append(Doubt("unsettled_rank", message))
    # Unlike `replace`, this keeps the standard errors that have been worked out.
    return changed(record, fits=[_noted(fit, change) for fit in record.fits], doubts=doubts)


def _doubled(fit: StageFit, context: StageContext) -> Settings | None:
    """Return a stage's settings at a higher rank, if its rank is open and can rise."""
    rank = fit.open_rank
    solver = rank and not rank.exact and rank.search.doubled(context.workload)
    return fit.settings.with_solver(solver) if solver else None


def _open_ranks(record: FitRecord) -> list[OpenRank]:
    return [fit.open_rank for fit in record.fits if fit.open_rank]


def _tolerance(record: FitRecord) -> float:
    return min((rank.tolerance for rank in _open_ranks(record) if not rank.exact), default=0.0)


def _noted(fit: StageFit, change: float) -> StageFit:
    if fit.open_rank is None:
        return fit
    notes = {**fit.report.convergence, "change_in_std_errors": float(change)}
    return replace(fit, report=replace(fit.report, convergence=notes))


def _change(record: FitRecord, before: Array | None) -> float:
    """Measure the largest move of an estimate, in standard errors, since the rank was halved.

    `before` has the chains' values in the run before. A new rank changes the weights, and so moves
    an estimate by noise alone. Where that noise is known, only the move beyond it counts, as the
    bias that the higher rank removed. Large noise could hide a bias, so it counts as a move too.
    """
    ranks = [rank for rank in _open_ranks(record) if not rank.exact]
    if not ranks:
        return 0.0
    combinations = np.array(list(record.design.estimands.values()))
    halvings = [rank.halving for rank in ranks if rank.halving]
    if len(halvings) == len(ranks):
        moves, covariance = map(sum, zip(*halvings, strict=True))
        noise = np.sqrt(np.diag(combinations @ covariance @ combinations.T).clip(min=0))
        moves = np.maximum(np.abs(combinations @ moves) - _CHANCE * noise, noise / _CHANCE)
    elif before is None:
        return np.inf
    else:
        moves = np.abs(combinations @ (record.values[0] - before))
    errors = np.array([record.inference.observed_error(one) for one in combinations])
    judged = errors > 1e-12 * np.abs(record.values[0]).max()
    return float(np.nan_to_num(moves[judged] / errors[judged], nan=np.inf).max(initial=0))
