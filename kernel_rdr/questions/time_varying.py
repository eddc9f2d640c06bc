"""The design of a treatment that is given over several periods."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.quantiles import with_quantiles
from kernel_rdr.design.question import Estimand, Question
from kernel_rdr.design.roles.attrition import first_loss
from kernel_rdr.design.roles.regimes import Path, Period, Policy, read_regimes
from kernel_rdr.design.roles.risk_curves import Contrasts, risk_question
from kernel_rdr.design.roles.timeline import Timeline
from kernel_rdr.design.stage import stage_on
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import Column, spans
from kernel_rdr.tables.frames import Name, Names
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart


@within_memory("Building the design")
def time_varying(
    data: Any,
    *,
    outcome: Any,
    treatments: Names,
    covariates: Sequence[Names] = (),
    regimes: Mapping[str, Any] | None = None,
    competing: Names | None = None,
    by: Name | None = None,
    modifiers: Names = (),
    quantiles: Any = None,
    observed: Names | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The mean outcome under each treatment regime, by the g-formula.

    Stage t conditions on the history `(X_1, D_1, ..., X_t, D_t)`. The estimands are each
    regime, and each later one minus the first, as `"always - never"`. With an outcome for each
    period they are risks by each period, counted from 1, as `"always - never at 2"`.

    The parameters that are not listed here are those of `treatment_effect`.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        Wide: one row a unit.
    outcome : column name, or list of them
        Measured after the last treatment. A list has a 0/1 event for each period. The cells after
        a row's event are never read, so it need not be carried forward.
    treatments : column names
        One a period, in time order. With a list of outcomes, the last periods may have none.
    covariates : list of lists of column names
        One list a period: what is new before that period's treatment.
    regimes : dict, optional
        Name to regime: a tuple with a value for each period, a dict of values by treatment, or a
        policy `f(data, treatment_name) -> new values`. Values overwrite the whole path. A policy
        sees the history up to its period and overwrites that period only. The default, for
        0/1 treatments, is `never` and `always`.
    competing : column names, optional
        With a list of outcomes, one for each period: 1 for an event that rules the outcome out.
    observed : column names, optional
        One a period: 1 if the row was still followed after that period's treatment. Later
        cells of a row that has left are never read.
    """
    line = Timeline.of(data, outcome, treatments, covariates, observed, competing)
    if line.events and quantiles is not None:
        raise InputError("quantiles needs one outcome, and not an event for each period.")
    line = line._replace(new=[with_group(line.new[0], by, modifiers), *line.new[1:]])
    table = line.table(data, sampling_of([data], sample_weight, cluster, missing, by)[0])
    histories = line.histories(table)
    periods = [
        Period.of(table, histories[t], spans(histories[t])[name], *line.followed(table, t))
        for t, name in enumerate(line.treatments)
    ]
    plans = read_regimes(regimes, periods)
    any_row = np.hstack([one.encode(table.values(one.source)[:1]) for one in histories[-1]])
    build = partial(_chains, line, histories, periods, plans, any_row)
    question = _question(line, plans)
    question = replace(question, doubts=list(_attrition(line, table, histories[0][:-1], question)))
    question, chains = with_quantiles(question, build, quantiles, table, outcome)
    return designed(question, chains, table, by=by, modifiers=modifiers)


def _chains(
    line: Timeline,
    histories: Sequence[Sequence[Column]],
    periods: Sequence[Period],
    plans: Mapping[str, Path | Policy],
    any_row: Array,
    part: TablePart,
) -> DesignPart:
    """Build a stage for each period, on that period's history."""
    encoded, stages, happened, depth = part.matrix(histories[-1]), [], np.empty(0), len(histories)
    for t, columns in enumerate(histories):
        known = encoded[:, : sum(column.width for column in columns)]
        present, staying = line.followed(part, t)
        base, offset = Points.among(known, present).base, None
        points: dict[str, Any] = {
            name: plan.points(base, periods[: t + 1], part, present)
            if t < len(periods) or isinstance(plan, Path)
            else Points(base)
            for name, plan in plans.items()
        }
        if line.events:
            at_risk = present[line.followed(part, t - 1)[1]] if t else None
            points = _by_horizon(points, at_risk, any_row, t, depth)
            offset = _from_horizon(happened, plans, t - 1, depth) if t else None
            happened = line.happened(part, t)
        at = [j for earlier in periods[: t + 1] for j in earlier.span]
        stages.append(stage_on(part.sample, staying, known, columns, points, at, offset))
    if line.events:
        return DesignPart.of(stages, _from_horizon(happened, plans, depth - 1, depth), part.sample)
    return DesignPart.of(stages, part.numbers(line.outcome), part.sample)


def _question(line: Timeline, plans: Mapping[str, Path | Policy]) -> Question:
    """Ask for each regime's mean or risks, and for each later regime's contrast with the first."""
    first, *later = plans
    contrasts: Contrasts = {f"{name} - {first}": {name: 1, first: -1} for name in later}
    title = f"of {line.outcome} under regimes over {count(len(line.new), 'period')}"
    if line.events:
        ends = {float(t): str(t) for t in range(1, len(line.new) + 1)}
        question = risk_question(f"Risk {title}", [*plans], contrasts, ends, "Period", "the event")
    else:
        estimands = [*map(Estimand, plans), *starmap(Estimand, contrasts.items())]
        question = Question(f"Mean {title}", estimands)
    paths = {name: plan.values for name, plan in plans.items() if isinstance(plan, Path)}
    note = f"The treatments are {', '.join(map(str, line.treatments))}"
    note += "".join(f"; {name} sets {', '.join(map(str, own))}" for name, own in paths.items())
    remedy = "Restrict the population, or choose a regime that more rows follow."
    return replace(question, notes=[*question.notes, f"{note}."], if_no_overlap=remedy)


def _attrition(
    line: Timeline, table: Table, baseline: Sequence[Column], question: Question
) -> Iterator[Doubt]:
    """Warn if nearly all rows of one kind leave the study, a few in each period."""
    ends = np.arange(1, len(line.new) + 1)
    if len(line.flags) > 1 and (loss := first_loss(table, baseline, line.follow_up, 1, ends)):
        yield Doubt(
            "attrition",
            f"By the end of period {loss.time}, nearly all the rows in which {loss.who} have left "
            "the study. Their later outcomes are unknown, so the estimates rest on extrapolation. "
            "Study fewer periods, or leave out all such rows.",
            tuple(e.name for e in question.estimands if not line.events or e.position >= loss.time),
        )


def _by_horizon(
    points: Mapping[str, Points], at_risk: Array | None, any_row: Array, t: int, depth: int
) -> dict[str, Any]:
    """Stage t's functionals. It counts for the later horizons, in the rows still at risk.

    `at_risk` marks those among the rows of the stage before. The others borrow the first one's
    points, or else `any_row`, since their own later cells are never read.
    """
    terms: dict[str, Any] = {name: [(1, own)] for name, own in points.items()}
    if at_risk is not None:
        rows, c = (at_risk.cumsum() - 1) * at_risk, 1.0 * at_risk
        base = next(iter(points.values())).base
        base = (base if len(base) else any_row[:, : base.shape[1]])[rows]
        terms = {name: [(c, own.subset(rows, base))] for name, own in points.items()}
    return {f"{n} at {h + 1}": terms[n] if h >= t else [] for h in range(depth) for n in points}


def _from_horizon(values: Array, regimes: Iterable[str], t: int, depth: int) -> dict[str, Array]:
    """Period t's events count for the chains of that horizon and the later ones."""
    return {f"{name} at {h + 1}": values * (h >= t) for h in range(depth) for name in regimes}
