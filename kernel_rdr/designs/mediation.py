"""The design of natural direct and indirect effects."""

from typing import Any

from kernel_rdr.arrays import Points
from kernel_rdr.designs.arms import Arms
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.groups import grouped, with_group
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.roles import at_least_one, described, outcome_table, sampling_of
from kernel_rdr.designs.stage import Stage
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name, Names


@accepts_dask
def mediation(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    mediators: Names,
    covariates: Names = (),
    control: Any = None,
    by: Name | None = None,
    observed: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """Natural direct and indirect effects of a treatment with two levels.

    The estimands `y00`, `y01`, `y10` and `y11` are `y(d, d') = E Y(d, M(d'))`, identified as
    `E E[E[Y | X, D = d, M] | X, D = d']`. Their differences are

    - `total`: y11 - y00,
    - `direct_control`: y10 - y00, and `direct_treated`: y11 - y01,
    - `indirect_control`: y01 - y00, and `indirect_treated`: y11 - y10.

    `mediators` names the columns that lie between treatment and outcome. The other
    parameters are those of `treatment_effect`.
    """
    covariates, mediators = with_group(covariates, by), at_least_one("mediators", mediators)
    roles = {"outcome": [outcome], "treatment": [treatment], "mediators": mediators}
    [sampling] = sampling_of([data], sample_weight, cluster, missing)
    table = outcome_table(data, "data", {**roles, "covariates": covariates}, observed, sampling)
    seen = table.followed[-1]

    arms = Arms.read(table, treatment, control, seen)
    arms.require_two("mediation")
    before = [*described(covariates, table), arms.column]
    columns = [*before, *described(mediators, table)]
    inputs, at = table.matrix(columns), spans(columns)[treatment]
    early = inputs[:, : at.stop]
    draws_mediator = list(arms.assigned(early, at).values())
    sets_treatment = list(arms.assigned(inputs, at).values())
    worlds = {f"y{d}{m}": (d, m) for d in (0, 1) for m in (0, 1)}
    first = {name: draws_mediator[m] for name, (_, m) in worlds.items()}
    second = {name: sets_treatment[d] for name, (d, _) in worlds.items()}
    design = Design(
        [
            Stage(Points(early), first, treatments=at, columns=before),
            Stage(
                Points.among(inputs, seen),
                second,
                treatments=at,
                columns=columns,
                rows=table.sample[seen],
            ),
        ],
        table.numbers(outcome),
        population=table.sample,
        contrasts={
            "total": {"y11": 1, "y00": -1},
            "direct_control": {"y10": 1, "y00": -1},
            "direct_treated": {"y11": 1, "y01": -1},
            "indirect_control": {"y01": 1, "y00": -1},
            "indirect_treated": {"y11": 1, "y10": -1},
        },
        title=f"Effect of {treatment} on {outcome}, through {', '.join(map(str, mediators))}",
    )
    design._outline = arms.outline
    return grouped(design, by)
