"""The design of a treatment that is given over several periods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kernel_rdr.arrays import Points
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.regimes import Period, read_regimes
from kernel_rdr.designs.roles import sampling_of
from kernel_rdr.designs.stage import Stage
from kernel_rdr.errors import InputError, count
from kernel_rdr.tables.columns import describe, spans
from kernel_rdr.tables.frames import Name, Names, as_names
from kernel_rdr.tables.table import Table


@accepts_dask
def time_varying(
    data: Any,
    *,
    outcome: Name,
    treatments: Names,
    covariates: Sequence[Names] = (),
    regimes: Mapping[str, Any] | None = None,
    observed: Names | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The mean outcome under each treatment regime, by the g-formula.

    Stage t conditions on the history `(X_1, D_1, ..., X_t, D_t)`. The estimands are each
    regime, and each later one minus the first, as `"always - never"`.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        Wide: one row a unit.
    outcome : column name
        Measured after the last treatment.
    treatments : column names
        One a period, in time order.
    covariates : list of lists of column names
        One list a period: what is new before that period's treatment.
    regimes : dict, optional
        Name to regime: a tuple with a value for each period, a dict of values by treatment, or a
        policy `f(data, treatment_name) -> new values`. Values overwrite the whole path. A policy
        sees the history up to its period and overwrites that period only. The default, for
        0/1 treatments, is `never` and `always`.
    observed : column names, optional
        One a period: 1 if the row was still followed after that period's treatment. Later
        cells of a row that has left are never read.
    sample_weight, cluster, missing
        As in `treatment_effect`.
    """
    treatments, flags = as_names(treatments), as_names(observed)
    if not treatments:
        raise InputError("treatments is empty. Name one treatment column for each period.")
    new = _covariates_by_period(covariates, len(treatments))
    if flags and len(flags) != len(treatments):
        raise InputError(
            f"observed names {count(len(flags), 'column')} for {count(len(treatments), 'period')}. "
            "Name one a period, with a column of ones for a period in which nobody leaves."
        )
    measured = [[*names, treatment] for names, treatment in zip(new, treatments, strict=True)]
    adjusted = [name for names in new for name in names]
    table = Table(
        data,
        "data",
        {"outcome": [outcome], "treatments": treatments, "covariates": adjusted},
        observed=flags,
        periods=[*measured[1:], [outcome]],
        **sampling_of([data], sample_weight, cluster, missing)[0],
    )
    followed = table.followed if flags else table.followed * (len(treatments) + 1)
    columns = [describe(name, table.values(name)) for names in measured for name in names]
    history, at = table.matrix(columns), spans(columns)
    ends = np.cumsum([len(names) for names in measured])
    periods = [
        Period(table, columns[:end], at[treatments[t]], followed[t], followed[t + 1])
        for t, end in enumerate(ends)
    ]
    plans = read_regimes(regimes, periods)

    stages = []
    for t, period in enumerate(periods):
        known = history[:, : period.span.stop]
        base = Points.among(known, period.present).base
        stages.append(
            Stage(
                Points.among(known, period.staying),
                {name: plan.points(base, periods[: t + 1]) for name, plan in plans.items()},
                treatments=[j for earlier in periods[: t + 1] for j in earlier.span],
                columns=period.history,
                rows=table.sample[period.staying],
            )
        )
    first, *later = plans
    return Design(
        stages,
        table.numbers(outcome),
        population=table.sample,
        contrasts={f"{name} - {first}": {name: 1, first: -1} for name in later},
        title=f"Mean of {outcome} under regimes over {count(len(periods), 'period')}",
    )


def _covariates_by_period(covariates: Any, periods: int) -> list[list[Name]]:
    listed = as_names(covariates)
    if not listed:
        return [[] for _ in range(periods)]
    flat = all(isinstance(name, str | int) for name in listed)
    if flat and periods == 1:
        return [listed]
    if flat or len(listed) != periods:
        raise InputError(
            f"covariates needs one list for each of the {periods} treatments, holding what is "
            "new before that treatment: [['age', 'x1'], ['x2']]. A list may be empty."
        )
    return [as_names(names) for names in listed]
