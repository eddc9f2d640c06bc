"""The design of natural direct and indirect effects."""

from itertools import starmap
from typing import Any

from kernel_rdr.arrays import Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Estimand
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.stage import Stage, stage_on
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name, Names, at_least_one, optional_name
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_WORLDS = {f"y{d}{m}": (d, m) for d in (0, 1) for m in (0, 1)}
_EFFECTS = {
    "total": {"y11": 1, "y00": -1},
    "direct_control": {"y10": 1, "y00": -1},
    "direct_treated": {"y11": 1, "y01": -1},
    "indirect_control": {"y01": 1, "y00": -1},
    "indirect_treated": {"y11": 1, "y10": -1},
}


@within_memory("Building the design")
def mediation(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    mediators: Names,
    covariates: Names = (),
    control: Any = None,
    by: Name | None = None,
    modifiers: Names = (),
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
    covariates = with_group(covariates, by, modifiers)
    mediators = at_least_one("mediators", mediators)
    roles = {"outcome": [outcome], "treatment": [treatment], "mediators": mediators}
    [sampling] = sampling_of([data], sample_weight, cluster, missing, by)
    roles["covariates"] = covariates
    table = Table(data, "data", roles, observed=optional_name(observed), **sampling)
    arms = Arms.read(table, treatment, control, table.known(outcome))
    arms.require_two("mediation")
    before = [*table.described(covariates), arms.column]
    columns = [*before, *table.described(mediators)]
    arms, at = arms.through(table, columns[len(before) :]), spans(columns)[treatment]

    def build(part: TablePart) -> DesignPart:
        inputs, seen = part.matrix(columns), part.known(outcome)
        early = inputs[:, : at.stop]
        draws_mediator = list(arms.assigned(early, at).values())
        sets_treatment = list(arms.assigned(inputs, at).values())
        draws = {name: draws_mediator[m] for name, (_, m) in _WORLDS.items()}
        first = Stage(Points(early), draws, treatments=at, columns=before)
        sets = {name: sets_treatment[d] for name, (d, _) in _WORLDS.items()}
        second = stage_on(part.sample, seen, inputs, columns, sets, at)
        return DesignPart.of([first, second], part.numbers(outcome), part.sample)

    title = f"Effect of {treatment} on {outcome}, through {', '.join(map(str, mediators))}"
    estimands = [*map(Estimand, _WORLDS), *starmap(Estimand, _EFFECTS.items())]
    return designed(arms.question(title, estimands), build, table, by=by, modifiers=modifiers)
