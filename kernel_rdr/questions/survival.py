"""The design of a time to an event, which may be censored, after a treatment that is given once."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import (
    Estimand,
    as_labels,
)
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.roles.attrition import first_loss
from kernel_rdr.design.roles.follow_up import Timing
from kernel_rdr.design.roles.life_table import (
    CENSORED,
    Reward,
    strata_of,
)
from kernel_rdr.design.roles.risk_curves import risk_question
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import Doubt, count
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name, Names, optional_name
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_NO_TIME = "Where a row has no time because it had no event, give its last time of follow-up."


def survival(
    data: Any,
    *,
    time: Name,
    event: Name,
    treatment: Name,
    covariates: Names = (),
    horizons: Any = None,
    competing: Name | None = None,
    entry: Name | None = None,
    control: Any = None,
    by: Name | None = None,
    modifiers: Names = (),
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The risk of an event by each horizon, under each level of a treatment, without censoring.

    The estimands are the risks `"control at 120"` and `"treated at 120"`, and their difference
    `"effect at 120"`. Survival is one minus a risk. `"rmst control"` and `"rmst treated"` are the
    mean times that are free of any event, up to the last horizon, and `"rmst effect"` is their
    difference. With no covariates, the answers are Kaplan and Meier's, or with a competing event
    Aalen and Johansen's.

    Censoring and entry may depend on the treatment and the covariates. The parameters that are not
    listed here are those of `treatment_effect`.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        One row for each unit.
    time : column name
        From the start of treatment until the event, the competing event or censoring.
    event : column name
        1 if the event happened at that time, and otherwise 0.
    horizons : numbers, optional
        The default is up to twelve round times, as long as each arm has ten rows at risk.
    competing : column name, optional
        1 if an event happened that rules this one out, such as death from another cause.
    entry : column name, optional
        The time after which a row is at risk, on the scale of `time`. Risks and mean times are
        then counted from the earliest entry, given survival until then.
    """
    covariates, ending = with_group(covariates, by, modifiers), [event, *optional_name(competing)]
    roles = {"time": [time], "event": ending[:1], "competing": ending[1:], "treatment": [treatment]}
    roles |= {"entry": optional_name(entry), "covariates": covariates}
    [sampling] = sampling_of([data], sample_weight, cluster, missing, by)
    table = Table(data, "data", roles, **sampling, advice=_NO_TIME)
    timing = Timing(time, ending, roles["entry"])
    arms = Arms.read(table, treatment, control, np.all([*map(table.known, timing.names)], axis=0))
    columns = [*table.described(covariates), arms.column]
    keys = [arms.column, *table.described(optional_name(by))]
    life = timing.life_table(table, keys, horizons)
    labels = dict(zip(life.horizons, as_labels(life.horizons), strict=True))
    # Each chain's arm, and its horizon. That of the time lived is None.
    chains: dict[str, tuple[str, float | None]] = {
        f"{arm} at {text}": (arm, horizon)
        for horizon, text in labels.items()
        for arm in arms.levels
    } | {f"rmst {arm}": (arm, None) for arm in arms.levels}

    def build(part: TablePart) -> DesignPart:
        followed = life.grid(timing.read(part))
        strata = strata_of([key.read(part.values(key.name)) for key in keys])
        pseudo = partial(life.pseudo_values, strata, followed)
        inputs, at = part.matrix(columns), spans(columns)[treatment]
        stages, base, surviving, gained = list[Stage](), inputs, np.ones(1), None
        span = -math.inf, life.horizons[-1]
        if entry is not None and len(life.periods) > 1:
            # Few rows are at risk at first, so an empty period comes before, with rows to tune on.
            rows, assigned = followed.at_risk_in(span), arms.assigned(base, at)
            here, first = Points.among(inputs, rows), {n: assigned[c[0]] for n, c in chains.items()}
            stages.append(
                Stage(here, first, treatments=at, columns=columns, rows=part.sample[rows])
            )
            base, surviving = here.base, np.ones(len(here))
        for start, end in life.periods:
            rows, assigned = followed.at_risk_in((start, end)), arms.assigned(base, at)
            points = {
                name: [(surviving if stages else 1, assigned[arm])]
                if horizon is None or horizon > start
                else []
                for name, (arm, horizon) in chains.items()
            }
            here, sample = Points.among(inputs, rows), part.sample[rows]
            stages.append(
                Stage(here, points, treatments=at, columns=columns, rows=sample, offset=gained)
            )
            # To a period, all earlier horizons are alike, and so are all later ones.
            until = {horizon: min(max(horizon, start), end) for horizon in labels}
            risks = {h: pseudo((start, end), Reward.event_by(h)) for h in set(until.values())}
            values: dict[float | None, Array] = {horizon: risks[h] for horizon, h in until.items()}
            values[None] = pseudo((start, end), Reward.time_lived(max(start, life.origin), end))
            gained = {name: values[horizon] for name, (_, horizon) in chains.items()}
            base, surviving = here.base, pseudo((start, end), Reward.surviving())
        if len(stages) == 1:
            return DesignPart.of(stages, gained, part.sample)
        # A period has few events, so one kernel is tuned on the whole follow-up.
        overall = [
            pseudo(span, one)
            for one in (Reward.event_by(span[1]), Reward.time_lived(life.origin, span[1]))
        ]
        return DesignPart.of(stages, gained, part.sample, tuning_response=np.column_stack(overall))

    title = f"Effect of {treatment} on the risk of {event}"
    risks = risk_question(title, list(arms.levels), arms.contrasts, labels, str(time), event)
    lived = [
        Estimand(f"rmst {arm}", limits=(0, life.horizons[-1] - life.origin)) for arm in arms.levels
    ] + [
        Estimand(f"rmst {name}", {f"rmst {arm}": sign for arm, sign in signs.items()})
        for name, signs in arms.contrasts.items()
    ]
    note = f"rmst is the mean time free of any event, up to {time} = {labels[life.horizons[-1]]}."

    if entry is not None:
        note += f" It and the risks are given survival to the first entry, at {life.origin:g}."

    def follow_up(part: TablePart) -> tuple[Array, Array, Array]:
        _, times, causes = life.grid(timing.read(part))
        arm = part.matrix([arms.column])
        codes = (
            arms.column.codes(arm)
            if arms.column.levels
            else 1 * (arm[:, 0] == max(arms.levels.values()))
        )
        return codes, times, causes == CENSORED

    doubts = [*arms.doubts, *timing.doubts(table, life, keys)]
    checked = np.union1d(life.grid.points[1 : -1 : 1 + len(life.grid.points) // 40], life.horizons)
    if loss := first_loss(table, columns[:-1], follow_up, len(arms.levels), checked):
        late = [one for one in risks.estimands if one.position >= loss.time]
        doubts.append(
            Doubt(
                f"By {time} = {loss.time:.4g}, nearly all the rows in which {loss.who} have left "
                "without an event, in one arm or in all. Their later risk is unknown, so the "
                "estimates from then on rest on extrapolation. Choose earlier horizons, or leave "
                "out all such rows.",
                tuple(one.name for one in (*late, *lived)),
            )
        )
    if untimed := table.gaps.get(time):
        left_out = f"Leaving out {count(untimed, 'row')} without {time!r} may bias the risks."
        doubts.append(Doubt(f"{left_out} {_NO_TIME}"))
    question = replace(
        risks,
        estimands=sorted([*risks.estimands, *lived], key=lambda one: one.definition is not None),
        treatment=arms.treatment,
        notes=[*risks.notes, note],
        doubts=doubts,
    )
    return designed(question, build, table, by=by, modifiers=modifiers)
