"""The design of a panel in which cohorts adopt a treatment at different times."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kernel_rdr.arrays import Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import (
    Average,
    Axis,
    Estimand,
    Hypothesis,
    Question,
    as_labels,
)
from kernel_rdr.design.roles.cohorts import NEVER, Cell, Cohorts
from kernel_rdr.design.roles.panel import Panel
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import count
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.frames import (
    Name,
    Names,
    check_roles,
    open_frame,
)
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart


def difference_in_differences(
    data: Any,
    *,
    outcome: Name,
    unit: Name,
    time: Name,
    first_treated: Name,
    covariates: Names = (),
    by: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """Effects on the treated under staggered adoption, as in Callaway and Sant'Anna.

    Each cohort's change in the outcome is compared with that of never-treated units that have the
    same covariates. The change is from the period before adoption, or for an earlier time, from the
    period before that time. The estimands are

    - `"cohort 2004 at 2006"`, for each cohort and time;
    - `"after 1"`, their mean by time since adoption and by cohort size, negative before adoption;
    - `"effect"`, the mean after adoption within each cohort, and then by cohort size.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        Long: one row for each unit and time. Per-row results are indexed by unit.
    outcome, unit, time : column names
        Times are numbers, dates, pandas periods, or codes such as 201909. Except for plain numbers,
        the time since adoption is counted in periods.
    first_treated : column name
        The time from which a unit is treated. It is 0, missing or infinite if that is never. A unit
        that is treated from the first time is left out, with a warning.
    covariates : column names
        Their values at the first time are adjusted for.
    by, sample_weight, cluster : column names, optional
        As in `treatment_effect`. Each has one value for a unit. A unit is always a cluster.
    missing : {"error", "drop"}
        What to do with a unit that lacks a time, an outcome or a covariate.
    """
    covariates = with_group(covariates, by)
    [sampling] = sampling_of([data], sample_weight, None if cluster == unit else cluster, missing)
    fixed = {
        role: [sampling[role]]
        for role in ("sample_weight", "cluster")
        if sampling[role] is not None
    }
    roles = {"outcome": [outcome], "unit": [unit], "time": [time], "first_treated": [first_treated]}
    frame = data if is_dask(data) else open_frame(data, "data")
    check_roles(frame, "data", {**roles, "covariates": covariates, **fixed})
    constant = [name for [name] in fixed.values()] + [by] * (by is not None)
    panel = Panel(outcome, unit, time, first_treated, covariates, constant)
    wide, clock = panel.wide(data)
    wide[first_treated] = wide[first_treated].clip(-NEVER, NEVER)
    outcomes = panel.outcomes(clock)
    roles = {"outcome": outcomes, "first_treated": [first_treated], "covariates": covariates}
    advice = "Those are units that lack a time or a value."
    table = Table(wide, "data", roles, **sampling, advice=advice, noun="unit")
    cohorts, columns = Cohorts.of(table, first_treated, clock), table.described(covariates)
    cells = list(cohorts.cells())

    def build(part: TablePart) -> DesignPart:
        adopts, y = part.numbers(first_treated), list(map(part.numbers, outcomes))
        never = np.isin(adopts, cohorts.never)
        inputs = part.matrix(columns) if columns else np.ones((len(adopts), 1))
        changes = {cell.name: y[cell.time] - y[cell.base] for cell in cells}
        starts = cohorts.starts(adopts)
        members = {start: 1.0 * (starts == start) for start in cohorts.sizes}
        # A cohort's size is a mean too, so that the averages' standard errors count its noise.
        sizes, everyone = {cell.size: members[cell.start] for cell in cells}, Points(inputs)
        # A cell is its cohort's mean of `change - f(covariates)`, with f from the never treated.
        stage = Stage(
            Points.among(inputs, never),
            {name: [(-1, everyone)] for name in changes} | {name: [] for name in sizes},
            columns=columns or [Column("constant")],
            rows=part.sample[never],
            offset=changes | sizes,
        )
        responses = {name: changes.get(name, 0 * adopts)[never] for name in (*changes, *sizes)}
        whom = {cell.name: members[cell.start] for cell in cells}
        return DesignPart.of([stage], responses, part.sample, whom)

    lags = sorted({cell.lag for cell in cells})
    by_lag = [
        Estimand(
            f"after {text}",
            _average(cell for cell in cells if cell.lag == lag),
            curve="effect",
            position=lag,
        )
        for lag, text in zip(lags, as_labels(lags), strict=True)
    ]
    early = [one.name for one in by_lag if one.position < 0]
    labels = (
        f"{'Time' if clock.counts is None else 'Periods'} since adoption ({time})",
        f"Effect on {outcome}",
    )
    question = Question(
        f"Effect of adoption on {outcome}, by differences in differences",
        [
            *(Estimand(cell.name) for cell in cells),
            *(Estimand(size, shown=False) for size in dict.fromkeys(cell.size for cell in cells)),
            *by_lag,
            Estimand("effect", _average(cell for cell in cells if cell.lag >= 0)),
        ],
        headline="effect",
        axis=Axis("time_since_adoption", *labels, effects_from_zero=True),
        hypotheses=[Hypothesis("no cohort has an effect before adoption", early)] if early else [],
        notes=[f"Each cohort is compared with {count(cohorts.compared, 'never-treated unit')}."],
        doubts=cohorts.doubts,
        own_target=True,
        if_no_overlap="Leave out the adopters that no never-treated unit resembles.",
    )
    return designed(question, build, table, by=by)


def _average(cells: Iterable[Cell]) -> Average | dict[str, float]:
    """Within each cohort, and then by cohort size. With one cohort it is a plain contrast."""
    cohorts: dict[str, list[str]] = {}
    for cell in cells:
        cohorts.setdefault(cell.size, []).append(cell.name)
    first, *others = cohorts.values()
    return Average(cohorts) if others else dict.fromkeys(first, 1 / len(first))
