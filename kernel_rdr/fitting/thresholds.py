"""The second run of a design with quantiles, once each threshold lies at its own quantile."""

from dataclasses import replace
from functools import partial

from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.quantiles import at_thresholds
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.quantiles import distributions
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.rows.graphs import Client


def rerun_at_quantiles(
    runner: FitRunner, record: FitRecord, client: Client | None
) -> tuple[FitRunner, FitRecord]:
    """Move each threshold to its quantile and run again, if the design has quantiles.

    Nothing is tuned again. The thresholds follow from the weights, so a refit finds the same.
    """
    design = record.design
    if not design.quantile_chains:
        return runner, record
    change = partial(at_thresholds, thresholds(record))
    plan = design.plan and design.plan.followed_by(change)
    design = Design.of_part(change(design), design.question, plan)
    runner = replace(runner, dataset=DesignRows.of(design, client))
    again = runner.run([f.settings for f in record.fits], [f.tuning for f in record.fits])
    return runner, replace(again, doubts=record.doubts)


def thresholds(record: FitRecord) -> dict[int, float]:
    """For each chain that is a share up to a threshold, an outcome near its quantile."""
    found, chains = distributions(record), record.design.quantile_chains
    return {chain: found[chain].threshold(level) for chain, (_, level) in chains.items()}
