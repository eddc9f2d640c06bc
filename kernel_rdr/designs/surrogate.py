"""The design of an effect on an outcome that only another sample measured."""

from collections.abc import Sequence
from typing import Any

from kernel_rdr.arrays import Points
from kernel_rdr.designs.arms import Arms
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.groups import grouped, with_group
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.roles import at_least_one, described, outcome_table, sampling_of
from kernel_rdr.designs.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name, Names
from kernel_rdr.tables.table import Table


@accepts_dask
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
    covariates, surrogates = with_group(covariates, by), at_least_one("surrogates", surrogates)
    if outcome == treatment:
        raise InputError(f"Column {outcome!r} has two roles, outcome and treatment. Change one.")
    shared = {"surrogates": surrogates, "covariates": covariates}
    treated, measured = {"treatment": [treatment], **shared}, {"outcome": [outcome], **shared}
    sampling = sampling_of([experimental, observational], sample_weight, cluster, missing)
    if experimental is observational and sampling[0] == sampling[1]:
        trial = study = outcome_table(
            experimental, "experimental", treated | measured, observed, sampling[0]
        )
    else:
        trial = Table(experimental, "experimental", treated, **sampling[0])
        study = outcome_table(observational, "observational", measured, observed, sampling[1])
    seen = study.followed[-1]

    arms = Arms.read(trial, treatment, control, trial.followed[0])
    adjusted = described(covariates, trial, study)
    first, second = [*adjusted, arms.column], [*adjusted, *described(surrogates, trial, study)]
    inputs, at = trial.matrix(first), spans(first)[treatment]
    design = Design(
        [
            Stage(Points(inputs), arms.assigned(inputs, at), treatments=at, columns=first),
            Stage(
                Points.among(study.matrix(second), seen),
                Points(trial.matrix(second)),
                columns=second,
                rows=study.sample[seen],
            ),
        ],
        study.numbers(outcome),
        population=trial.sample,
        contrasts=arms.contrasts,
        title=f"Effect of {treatment} on {outcome}, by surrogates",
    )
    design._outline = arms.outline
    return grouped(design, by)
