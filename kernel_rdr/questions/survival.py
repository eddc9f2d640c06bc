"""The design of a time to an event, which may be censored, after a treatment that is given once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Estimand, Question, as_labels
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.roles.attrition import first_loss, uneven_censoring
from kernel_rdr.design.roles.follow_up import Timing, empty_spans
from kernel_rdr.design.roles.life_table import CENSORED, LifeTable, Reward, strata_of
from kernel_rdr.design.roles.risk_curves import risk_question
from kernel_rdr.design.roles.spells import chained_rows, one_row_each
from kernel_rdr.design.stage import Stage, stage_on
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import count, figure
from kernel_rdr.memory import within_memory
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.tables.columns import Column, spans
from kernel_rdr.tables.frames import Name, Names, check_roles, open_frame, optional_name
from kernel_rdr.tables.long_format import changing_note
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_NO_TIME = "Where a row has no time because it had no event, give its last time of follow-up."


@within_memory("Building the design")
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
    unit: Name | None = None,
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
        One row for each unit, or several if you name the `unit`.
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
    unit : column name, optional
        The person, where one has several rows, as in start-stop data. Those rows are joined up to
        the first event, with the covariates' first values. Per-row results are indexed by unit.
    """
    covariates, ending = with_group(covariates, by, modifiers), [event, *optional_name(competing)]
    roles = {"time": [time], "event": ending[:1], "competing": ending[1:], "treatment": [treatment]}
    roles |= {"entry": optional_name(entry), "covariates": covariates}
    cluster = None if cluster == unit else cluster
    [sampling] = sampling_of([data], sample_weight, cluster, missing, by)
    timing, notes = Timing(time, ending, roles["entry"]), []
    if unit is not None:
        shared = {name: optional_name(sampling[name]) for name in ("sample_weight", "cluster")}
        opened = data if is_dask(data) else open_frame(data, "data")
        check_roles(opened, "data", {"unit": [unit], **roles, **shared})
        fixed = dict.fromkeys([treatment, *optional_name(by), *chain(*shared.values())])
        data = one_row_each(data, unit, timing, covariates, list(fixed))
        notes = [f"The rows of each {unit!r} are joined, up to its first event."]
        notes += changing_note(data, covariates)
    table = Table(data, "data", roles, **sampling, advice=_NO_TIME, noun="unit" if notes else "row")
    arms = Arms.read(table, treatment, control, np.all([*map(table.known, timing.names)], axis=0))
    columns = [*table.described(covariates), arms.column]
    keys = [arms.column, *table.described(optional_name(by))]
    study = _Study(timing, arms, columns, keys, timing.life_table(table, keys, horizons))
    question = study.question()
    doubts = [*study.doubts(table, question), *chained_rows(table, timing)]
    question = replace(question, doubts=doubts, notes=[*question.notes, *notes])
    return designed(question, study.build, table, by=by, modifiers=modifiers)


class _Study(NamedTuple):
    """What the survey of the frame found. `keys` has the arm's column, and then any group's."""

    timing: Timing
    arms: Arms
    columns: list[Column]
    keys: list[Column]
    life: LifeTable

    @property
    def labels(self) -> dict[float, str]:
        return dict(zip(self.life.horizons, as_labels(self.life.horizons), strict=True))

    def build(self, part: TablePart) -> DesignPart:
        """Build a stage for each period of the follow-up, on the rows that are at risk in it."""
        life, arms, columns, labels = self.life, self.arms, self.columns, self.labels
        # Each chain's arm, and its horizon. That of the time lived is None.
        chains: dict[str, tuple[str, float | None]] = {
            f"{arm} at {text}": (arm, h) for h, text in labels.items() for arm in arms.levels
        } | {f"rmst {arm}": (arm, None) for arm in arms.levels}
        followed = life.grid(self.timing.read(part))
        strata = strata_of([key.read(part.values(key.name)) for key in self.keys])
        pseudo = partial(life.pseudo_values, strata, followed)
        inputs, at = part.matrix(columns), spans(columns)[arms.column.name]
        whole = -math.inf, life.horizons[-1]
        stages, base, surviving, gained = list[Stage](), inputs, np.ones(1), None

        def stage(period: tuple[float, float]) -> Stage:
            rows, assigned = followed.at_risk_in(period), arms.assigned(base, at)
            open_chains = {n: arm for n, (arm, h) in chains.items() if h is None or h > period[0]}
            points: dict[str, Any] = {name: [] for name in chains}
            chance = surviving if stages else 1
            points |= {name: [(chance, assigned[arm])] for name, arm in open_chains.items()}
            return stage_on(part.sample, rows, inputs, columns, points, at, gained)

        if self.timing.entry and len(life.periods) > 1:
            # Few rows are at risk at first, so an empty period comes before, with rows to tune on.
            stages.append(stage(whole))
            base, surviving = stages[-1].inputs, np.ones(len(stages[-1].inputs))
        for period in life.periods:
            stages.append(stage(period))
            values = self._rewards(partial(pseudo, period), *period)
            gained = {name: values[horizon] for name, (_, horizon) in chains.items()}
            base, surviving = stages[-1].inputs, pseudo(period, Reward.surviving())
        if len(stages) == 1:
            return DesignPart.of(stages, gained, part.sample)
        # A period has few events, so one kernel is tuned on the whole follow-up.
        rewards = Reward.event_by(whole[1]), Reward.time_lived(life.origin, whole[1])
        overall = np.column_stack([pseudo(whole, one) for one in rewards])
        return DesignPart.of(stages, gained, part.sample, tuning_response=overall)

    def _rewards(self, pseudo: Callable, start: float, end: float) -> dict[float | None, Array]:
        """Return what each row adds in one period: by horizon, and under None to the time lived."""
        # To a period, all earlier horizons are alike, and so are all later ones.
        until = {horizon: min(max(horizon, start), end) for horizon in self.life.horizons}
        risks = {h: pseudo(Reward.event_by(h)) for h in set(until.values())}
        lived = pseudo(Reward.time_lived(max(start, self.life.origin), end))
        return {None: lived, **{horizon: risks[h] for horizon, h in until.items()}}

    def question(self) -> Question:
        """Ask for each arm's risks and mean time lived, and for their contrasts."""
        arms, origin, last = self.arms, self.life.origin, self.life.horizons[-1]
        time, event = str(self.timing.time), self.timing.ending[0]
        title = f"Effect of {arms.column.name} on the risk of {event}"
        risks = risk_question(title, list(arms.levels), arms.contrasts, self.labels, time, event)
        lived = [Estimand(f"rmst {arm}", limits=(0, last - origin)) for arm in arms.levels]
        for name, signs in arms.contrasts.items():
            lived.append(Estimand(f"rmst {name}", {f"rmst {arm}": s for arm, s in signs.items()}))
        note = f"rmst is the mean time free of any event, up to {time} = {self.labels[last]}."
        if self.timing.entry:
            note += f" It and the risks are given survival to the first entry, at {origin:g}."
        both = sorted([*risks.estimands, *lived], key=lambda one: one.definition is not None)
        return replace(risks, estimands=both, treatment=arms.treatment, notes=[*risks.notes, note])

    def doubts(self, table: Table, question: Question) -> Iterator[Doubt]:
        life, time, arms = self.life, self.timing.time, len(self.arms.levels)
        yield from (*self.arms.doubts, *self.timing.doubts(table, life, self.keys))
        if gaps := sorted(empty_spans(life), key=lambda span: span[0]):
            start, end = gaps[0]
            yield Doubt(
                "not_identified",
                f"From {time} = {figure(start)} to {figure(end)}, an arm has nobody at risk, so "
                "the data do not identify its later risks. The estimates suppose that no event "
                f"would have happened then. Choose horizons up to {figure(start)}, or start later.",
                tuple(e.name for e in question.estimands if not e.curve or e.position > start),
            )
        every = 1 + len(life.grid.points) // 40
        times = np.union1d(life.grid.points[1:-1:every], life.horizons)
        if loss := first_loss(table, self.columns[:-1], self._follow_up, arms, times):
            yield Doubt(
                "attrition",
                f"By {time} = {figure(loss.time)}, nearly all the rows in which {loss.who} have "
                "left without an event, in one arm or in all. Their later risk is unknown, so the "
                "estimates from then on rest on extrapolation. Choose earlier horizons, or leave "
                "out all such rows.",
                tuple(e.name for e in question.estimands if not e.curve or e.position >= loss.time),
            )
        yield from uneven_censoring(table, self.columns[:-1], self.timing, life, self._arm)
        if untimed := table.gaps.get(time):
            left_out = f"Leaving out {count(untimed, 'row')} without {time!r} may bias the risks."
            yield Doubt("missing_time", f"{left_out} {_NO_TIME}")

    def _follow_up(self, part: TablePart) -> tuple[Array, Array, Array]:
        """Return what `first_loss` needs: each row's arm, its last time, and whether it left."""
        _, times, causes = self.life.grid(self.timing.read(part))
        return self._arm(part), times, causes == CENSORED

    def _arm(self, part: TablePart) -> Array:
        column, arm = self.arms.column, part.matrix([self.arms.column])
        if column.levels:
            return column.codes(arm)
        return 1 * (arm[:, 0] == max(self.arms.levels.values()))
