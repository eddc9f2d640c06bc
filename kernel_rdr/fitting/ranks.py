"""Doubling the rank of low-rank stages until the estimates settle."""

from dataclasses import replace

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.errors import Doubt
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.model import Settings, StageFit
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.choice import OpenRank

_CHANCE = 1.5  # A move of up to this many of its own standard errors is put down to noise.


def settled(job: FitRunner, settings: list[Settings]) -> FitRecord:
    """Fit, then refit at higher ranks until the estimates stop moving. Only the first fit tunes."""
    record, change = job.run(settings), np.inf
    if not _open_ranks(record):
        return record
    tolerance = min(rank.tolerance for rank in _open_ranks(record))
    noise_aside = all(rank.noise_aside for rank in _open_ranks(record))
    while change > tolerance:
        settings = [fit.settings for fit in record.fits]
        finer = [one.finer(context) for one, context in zip(settings, job.contexts, strict=True)]
        if not any(finer):
            break
        before = record.values[0]
        influence = record.inference.by_unit() if noise_aside else None
        del record  # Its values for each row would otherwise double the peak memory.
        record = job.run([new or old for new, old in zip(finer, settings, strict=True)])
        change = _change(before, influence, record)
    if all(rank.exact for rank in _open_ranks(record)):
        change = 0.0

    doubts = []
    if change > tolerance:
        rank = max(rank.features for rank in _open_ranks(record))
        doubts.append(
            Doubt(
                f"The low-rank fit has not settled: the last doubling, to rank {rank:,}, moved an "
                f"estimate by {change:.2f} standard errors, which the intervals leave out. Pass "
                "Nystrom(max_rank=...) with a higher rank as the solver."
            )
        )
    return replace(record, fits=[_noted(fit, change) for fit in record.fits], doubts=doubts)


def _open_ranks(record: FitRecord) -> list[OpenRank]:
    return [fit.settings.open_rank for fit in record.fits if fit.settings.open_rank]


def _noted(fit: StageFit, change: float) -> StageFit:
    if fit.settings.open_rank is None:
        return fit
    notes = {**fit.report.convergence, "change_in_std_errors": float(change)}
    return replace(fit, report=replace(fit.report, convergence=notes))


def _change(before: Array, influence: PerPart[Array] | None, record: FitRecord) -> float:
    """Return the largest move of an estimate in standard errors, skipping those without one.

    A new rank changes the weights, and so moves an estimate by noise alone. If the earlier fit's
    `influence` is given, only the move beyond that noise counts, as the bias that the higher rank
    removed. Large noise could hide a bias, however, so the noise itself also counts as a move.
    """
    combinations = np.array(list(record.design.estimands.values()))
    errors = np.array([record.inference.observed_error(one) for one in combinations])
    moves = np.abs(combinations @ (record.values[0] - before))
    if influence is not None:
        both = record.inference.by_unit(), influence
        squares = record.rows.total(lambda part, new, old: (new - old).T @ (new - old), *both)
        noise = np.sqrt(np.diag(combinations @ squares @ combinations.T).clip(min=0))
        moves = np.maximum(moves - _CHANCE * noise, noise / _CHANCE)
    judged = errors > 1e-12 * np.abs(record.values[0]).max()
    return float((moves[judged] / errors[judged]).max(initial=0))
