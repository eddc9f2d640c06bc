"""The design of a binary instrument."""

from typing import Any

import numpy as np

from kernel_rdr.arrays import Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import (
    Estimand,
    Question,
    Ratio,
)
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.tables.columns import levels_of, spans
from kernel_rdr.tables.frames import Name, Names
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_EFFECT = Ratio(
    "reduced_form",
    "first_stage",
    if_zero="the instrument does not move the treatment, so the effect has no estimate. Check the "
    "two columns.",
    if_weak="the instrument is weak: its first stage is only {strength:.2f} standard errors from "
    "zero. The data cannot limit the effect, and its standard error is no guide. Report the "
    "reduced form, or find a stronger instrument.",
)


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
    if np.ptp(table.numbers(treatment)) == 0:
        raise InputError(f"Treatment {treatment!r} is the same in every row. Check the column.")

    arms = Arms.read(table, instrument, control, table.followed[0], "instrument")
    columns = [*table.described(covariates), arms.column]
    at, responses = spans(columns)[instrument], {"outcome": outcome, "treatment": treatment}
    off, on = (f"{instrument}={arms.column.shown(level)}" for level in arms.levels.values())
    chains = {f"{role} at {level}": (role, level) for role in responses for level in (off, on)}

    def build(part: TablePart) -> DesignPart:
        inputs = part.matrix(columns)
        points = dict(zip((off, on), arms.assigned(inputs, at).values(), strict=True))
        stage = Stage(
            Points(inputs),
            {name: points[level] for name, (_, level) in chains.items()},
            treatments=at,
            columns=columns,
        )
        outcomes = {name: part.numbers(responses[role]) for name, (role, _) in chains.items()}
        return DesignPart.of([stage], outcomes, part.sample)

    question = Question(
        f"Effect of {treatment} on {outcome}, with the instrument {instrument}",
        [
            *(Estimand(name, shown=False) for name in chains),
            Estimand("reduced_form", {f"outcome at {on}": 1, f"outcome at {off}": -1}),
            Estimand("first_stage", {f"treatment at {on}": 1, f"treatment at {off}": -1}),
            Estimand("effect", _EFFECT),
        ],
        headline="effect",
        notes=[
            f"The reduced form and the first stage compare {on} with {off}.",
            "The effect has Anderson and Rubin's interval, which allows for a weak instrument.",
        ],
    )
    return designed(question, build, table, by=by)
