"""The design of a binary instrument."""

from typing import Any

from kernel_rdr.arrays import Points
from kernel_rdr.designs.arms import Arms
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.groups import grouped, with_group
from kernel_rdr.designs.outline import Outline
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.roles import described, sampling_of
from kernel_rdr.designs.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.tables.columns import levels_of, spans
from kernel_rdr.tables.frames import Name, Names
from kernel_rdr.tables.table import Table


@accepts_dask
def instrument(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    instrument: Name,
    covariates: Names = (),
    control: Any = None,
    by: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The effect of a treatment on those whose treatment an instrument moves.

    The estimands are the instrument's effect on the outcome, `reduced_form`, its effect on the
    treatment, `first_stage`, and their ratio, `effect`. The ratio has Anderson and Rubin's interval
    and p-value, which hold however weak the instrument is. If that interval is unbounded, the fit
    warns.

    `instrument` has two levels, of which `control` names the first unless it is 0 or False.
    `treatment` is any numeric column. The other parameters are those of `treatment_effect`.
    """
    covariates = with_group(covariates, by)
    roles = {"outcome": [outcome], "treatment": [treatment], "instrument": [instrument]}
    [sampling] = sampling_of([data], sample_weight, cluster, missing)
    advice = "This design needs complete rows."
    table = Table(data, "data", {**roles, "covariates": covariates}, **sampling, advice=advice)
    if (levels := len(levels_of(table.values(instrument)))) != 2:
        raise InputError(
            f"Instrument {instrument!r} needs two levels, and has {levels:,}. Recode it as 0 and "
            "1, for example as whether it lies above a threshold."
        )
    responses = {"outcome": table.numbers(outcome), "treatment": table.numbers(treatment)}
    if responses["treatment"].min() == responses["treatment"].max():
        raise InputError(f"Treatment {treatment!r} is the same in every row. Check the column.")

    arms = Arms.read(table, instrument, control, table.followed[0], "instrument")
    columns = [*described(covariates, table), arms.column]
    inputs, at = table.matrix(columns), spans(columns)[instrument]
    off, on = (f"{instrument}={arms.column.shown(level)}" for level in arms.levels.values())
    points = dict(zip((off, on), arms.assigned(inputs, at).values(), strict=True))
    chains = {f"{role} at {level}": (role, level) for role in responses for level in points}
    stage = Stage(
        Points(inputs),
        {name: points[level] for name, (_, level) in chains.items()},
        treatments=at,
        columns=columns,
    )
    design = Design(
        [stage],
        {name: responses[role] for name, (role, _) in chains.items()},
        population=table.sample,
        contrasts={
            "reduced_form": {f"outcome at {on}": 1, f"outcome at {off}": -1},
            "first_stage": {f"treatment at {on}": 1, f"treatment at {off}": -1},
            "effect": _ratio,
        },
        title=f"Effect of {treatment} on {outcome}, with the instrument {instrument}",
    )
    notes = [
        f"The reduced form and the first stage compare {on} with {off}.",
        "The effect has Anderson and Rubin's interval, which allows for a weak instrument.",
    ]
    design._outline = Outline(headline="effect", hidden=list(chains), notes=notes)
    return grouped(design, by)


def _ratio(estimates: Any) -> Any:
    return estimates["reduced_form"]._over_weak(estimates["first_stage"])
