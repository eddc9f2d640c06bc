"""The design of a time to an event, which may be censored, after a treatment that is given once."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import (
    Estimand,
    as_labels,
    positions,
)
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.roles.attrition import first_loss
from kernel_rdr.design.roles.life_table import (
    CENSORED,
    COMPETING,
    FEW_AT_RISK,
    Counts,
    LifeTable,
    Reward,
    counts_by,
    strata_of,
)
from kernel_rdr.design.roles.risk_curves import both_at_once, risk_question
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import Doubt, InputError, count, listing
from kernel_rdr.tables.columns import Column, as_numbers, levels_of, spans
from kernel_rdr.tables.frames import Name, Names, optional_name
from kernel_rdr.tables.precision import matched, merged, noise
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_HORIZONS = 12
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
    control: Any = None,
    by: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The risk of an event by each horizon, under each level of a treatment, without censoring.

    The estimands are the risks `"control at 120"` and `"treated at 120"`, and their difference
    `"effect at 120"`. Survival is one minus a risk. `"rmst effect"` is the difference in the mean
    time that is free of any event, up to the last horizon. With no covariates, the answers are
    Kaplan and Meier's, or with a competing event Aalen and Johansen's.

    Censoring may depend on the treatment and the covariates. The parameters that are not listed
    here are those of `treatment_effect`.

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
    """
    covariates, ending = with_group(covariates, by), [event, *optional_name(competing)]
    roles = {"time": [time], "event": ending[:1], "competing": ending[1:], "treatment": [treatment]}
    [sampling] = sampling_of([data], sample_weight, cluster, missing)
    table = Table(data, "data", {**roles, "covariates": covariates}, **sampling, advice=_NO_TIME)
    arms = Arms.read(table, treatment, control, table.followed[0])
    columns = [*table.described(covariates), arms.column]
    keys = [arms.column, *table.described(optional_name(by))]
    life = _life(table, keys, time, ending, horizons)
    labels = dict(zip(life.horizons, as_labels(life.horizons), strict=True))
    # Each chain's arm, and its horizon. That of the time lived is None.
    chains: dict[str, tuple[str, float | None]] = {
        f"{arm} at {text}": (arm, horizon)
        for horizon, text in labels.items()
        for arm in arms.levels
    } | {f"rmst {arm}": (arm, None) for arm in arms.levels}

    def build(part: TablePart) -> DesignPart:
        times, causes = _follow_up({name: part.values(name) for name in (time, *ending)})
        times = life.on_grid(times)
        strata = strata_of([key.read(part.values(key.name)) for key in keys])
        pseudo = partial(life.pseudo_values, strata, times, causes)
        inputs, at = part.matrix(columns), spans(columns)[treatment]
        stages, base, surviving, gained = list[Stage](), inputs, np.ones(1), None
        for start, end in life.periods:
            rows, assigned = times > start, arms.assigned(base, at)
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
            values[None] = pseudo((start, end), Reward.time_lived(start, end))
            gained = {name: values[horizon] for name, (_, horizon) in chains.items()}
            base, surviving = here.base, pseudo((start, end), Reward.surviving())
        if len(stages) == 1:
            return DesignPart.of(stages, gained, part.sample)
        # A period has few events, so one kernel is tuned on the whole follow-up.
        span = -math.inf, life.horizons[-1]
        overall = [
            pseudo(span, one) for one in (Reward.event_by(span[1]), Reward.time_lived(*span))
        ]
        return DesignPart.of(stages, gained, part.sample, tuning_response=np.column_stack(overall))

    title = f"Effect of {treatment} on the risk of {event}"
    risks = risk_question(title, list(arms.levels), arms.contrasts, labels, str(time), event)
    lived = [
        Estimand(f"rmst {arm}", limits=(0, life.horizons[-1]), shown=False) for arm in arms.levels
    ] + [
        Estimand(f"rmst {name}", {f"rmst {arm}": sign for arm, sign in signs.items()})
        for name, signs in arms.contrasts.items()
    ]
    note = f"rmst is the mean time free of any event, up to {time} = {labels[life.horizons[-1]]}."

    def follow_up(part: TablePart) -> tuple[Array, Array, Array]:
        times, causes = _follow_up({name: part.values(name) for name in (time, *ending)})
        arm = part.matrix([arms.column])
        codes = (
            arms.column.codes(arm)
            if arms.column.levels
            else 1 * (arm[:, 0] == max(arms.levels.values()))
        )
        return codes, life.on_grid(times), causes == CENSORED

    doubts = [*arms.doubts, *_short_groups(life, by), *_calendar(life, time)]
    checked = np.union1d(life.grid[: -1 : 1 + len(life.grid) // 40], life.horizons)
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
    return designed(question, build, table, by=by)


def _follow_up(columns: Mapping[Name, pd.Series]) -> tuple[Array, Array]:
    """Times and causes, from the columns of the time, the event and any competing event."""
    (time, times), *flags = ((name, as_numbers(name, values)) for name, values in columns.items())
    if times.min(initial=0) < 0:
        raise InputError(
            f"Column {time!r} holds a negative time, {times.min():g}. Measure it from the start of "
            "treatment, and leave out the rows that ended before then."
        )
    for name, values in flags:
        if not np.isin(values, (0, 1)).all():
            raise InputError(
                f"Column {name!r} holds {listing(levels_of(pd.Series(values)))}. Recode it as 1 "
                "for the event and 0 otherwise, and give a competing event a column of its own."
            )
    causes = sum(cause * values for cause, (_, values) in enumerate(flags, start=1))
    if np.max(causes, initial=0) > COMPETING:
        raise both_at_once(flags[0][0], flags[1][0])
    return times, np.asarray(causes, dtype=int)


def _life(
    table: Table, keys: list[Column], time: Name, ending: list[Name], horizons: Any
) -> LifeTable:
    tally = table.tally([*(key.name for key in keys), time, *ending])
    times, causes = _follow_up({name: tally.values[name] for name in (time, *ending)})
    strata = [key.read(tally.values[key.name]) for key in keys]
    columns = times, causes, tally.weights, tally.rows
    arms = {level: own for (level,), own in counts_by(strata[:1], *columns).items()}
    horizons = _round_times(list(arms.values())) if horizons is None else horizons
    horizons = positions("horizons", horizons)
    if horizons[0] < 0 or horizons[-1] == 0:
        raise InputError(
            f"horizons has {horizons[0]:g}. Pass positive times, in the units of {time!r}."
        )
    # A time in float32, or a horizon that was rounded, may lie on the wrong side of the other.
    same = matched(np.array(horizons), merged(times))
    level, known = min(((k, arm.known_until) for k, arm in arms.items()), key=lambda pair: pair[1])
    if same[-1] > min(known, times.max()):
        where = f" where {keys[0].name!r} is {as_labels([level])[0]}" * bool(known < times.max())
        raise InputError(
            f"The horizon {horizons[-1]:g} is past the follow-up, which ends at "
            f"{min(known, times.max()):g}{where}. Pass horizons up to that time."
        )
    return LifeTable.of(horizons, same, strata, *columns)


def _round_times(arms: Sequence[Counts]) -> Array:
    """Multiples of 1, 2 or 5 times a power of ten, up to where an arm runs short of rows."""
    ends = [
        arm.times[arm.followed(np.nextafter(arm.times, -np.inf)) >= min(FEW_AT_RISK, half)][-1]
        for arm in arms
        if (half := arm.rows.sum() / 2)
    ]
    if (last := min(ends)) <= 0:
        raise InputError("Hardly any row is followed beyond time 0. Check the time column.")
    steps = np.outer(10.0 ** (math.floor(math.log10(last)) + np.arange(-2, 1)), [1, 2, 5]).ravel()
    whole = all((arm.times % 1 == 0).all() for arm in arms)
    step = max(steps[last / steps < _HORIZONS + 1][0], 1.0 * whole)
    multiples = [float(f"{step * j:.12g}") for j in range(1, _HORIZONS + 1)]
    return np.array([time for time in multiples if time <= last + noise(np.array(last))])


def _short_groups(life: LifeTable, by: Name | None) -> Iterator[Doubt]:
    short = (key[-1] for key, own in life.strata.items() if own.known_until < life.horizons[-1])
    for level in as_labels(list(dict.fromkeys(short))):
        yield Doubt(
            f"In the group {by}={level}, an arm's follow-up ends before the last horizon, so the "
            "later risks there rest on extrapolation. Choose earlier horizons, or larger groups."
        )


def _calendar(life: LifeTable, time: Name) -> Iterator[Doubt]:
    first, last = life.extent
    if first < last < 1.25 * first:
        kind = "calendar years" if 1800 <= first <= last <= 2200 else "dates or ages"
        yield Doubt(
            f"Column {time!r} runs from {first:.10g} to {last:.10g}, so it seems to hold {kind}, "
            "and not the time since treatment began. Every earlier risk is then zero. Subtract "
            "each row's own start."
        )
