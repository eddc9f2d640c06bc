"""The design of an effect on an outcome that only another sample measured."""

from collections.abc import Sequence
from typing import Any

from kernel_rdr.arrays import Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.stage import Stage, stage_on
from kernel_rdr.errors import InputError
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name, Names, at_least_one, optional_name
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart


@within_memory("Building the design")
def surrogate(
    experimental: Any,
    observational: Any,
    *,
    outcome: Name,
    treatment: Name,
    surrogates: Names,
    covariates: Names = (),
    control: Any = None,
    by: Name | None = None,
    modifiers: Names = (),
    observed: Name | None = None,
    sample_weight: Name | Sequence[Name | None] | None = None,
    cluster: Name | Sequence[Name | None] | None = None,
    missing: str = "error",
) -> Design:
    """The effect on an outcome that the experiment lacks: `E_e E_e[E_o[Y | X, S] | X, D = d]`.

    `experimental` holds the treatment, `observational` the outcome (and `observed`), and both
    hold the `surrogates` and `covariates`. The two are independent samples, unless they are
    the very same frame. The estimands and other parameters are those of `treatment_effect`.
    """
    covariates = with_group(covariates, by, modifiers)
    surrogates = at_least_one("surrogates", surrogates)
    if outcome == treatment:
        raise InputError(f"Column {outcome!r} has two roles, outcome and treatment. Change one.")
    shared = {"surrogates": surrogates, "covariates": covariates}
    treated, measured = {"treatment": [treatment], **shared}, {"outcome": [outcome], **shared}
    sampling = sampling_of([experimental, observational], sample_weight, cluster, missing, by)
    flags = optional_name(observed)
    if experimental is observational and sampling[0] == sampling[1]:
        roles = treated | measured
        tables = [Table(experimental, "experimental", roles, observed=flags, **sampling[0])]
    else:
        tables = [
            Table(experimental, "experimental", treated, **sampling[0]),
            Table(observational, "observational", measured, observed=flags, **sampling[1]),
        ]
    arms = Arms.read(tables[0], treatment, control, tables[0].followed[0])
    adjusted = tables[0].described(covariates, tables[-1])
    first = [*adjusted, arms.column]
    second = [*adjusted, *tables[0].described(surrogates, tables[-1])]
    arms, at = arms.through(tables[0], second[len(adjusted) :]), spans(first)[treatment]

    def build(*parts: TablePart) -> DesignPart:
        trial, study = parts[0], parts[-1]
        inputs, seen = trial.matrix(first), study.known(outcome)
        earlier = Stage(Points(inputs), arms.assigned(inputs, at), treatments=at, columns=first)
        asked = Points(trial.matrix(second))
        stages = [earlier, stage_on(study.sample, seen, study.matrix(second), second, asked)]
        return DesignPart.of(stages, study.numbers(outcome), trial.sample)

    question = arms.question(f"Effect of {treatment} on {outcome}, by surrogates")
    return designed(question, build, *tables, by=by, modifiers=modifiers)
