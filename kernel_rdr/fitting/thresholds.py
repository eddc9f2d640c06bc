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


def at_quantiles(
    job: FitRunner, record: FitRecord, client: Client | None
) -> tuple[FitRunner, FitRecord]:
    """Nothing is tuned again. The thresholds follow from the weights, so a refit finds the same."""
    design = record.design
    if not design.shares:
        return job, record
    found = distributions(record)
    moved = {chain: found[chain].threshold(level) for chain, (_, level) in design.shares.items()}
    change = partial(at_thresholds, moved)
    plan = design.plan and design.plan.followed_by(change)
    design = Design.of_part(change(design), design.question, plan)
    job = replace(job, dataset=DesignRows.of(design, client))
    again = job.run([fit.settings.repeated() for fit in record.fits])
    return job, replace(again, doubts=record.doubts)
