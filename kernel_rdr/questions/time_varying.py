"""The design of a treatment that is given over several periods."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.quantiles import with_quantiles
from kernel_rdr.design.question import (
    Estimand,
    Question,
)
from kernel_rdr.design.roles.attrition import first_loss
from kernel_rdr.design.roles.regimes import Path, Period, read_regimes
from kernel_rdr.design.roles.risk_curves import Contrasts, both_at_once, risk_question
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import Doubt, InputError, count
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import (
    Name,
    Names,
    as_names,
    is_tuple_name,
)
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart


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
    treatments, flags, rivals = as_names(treatments), as_names(observed), as_names(competing)
    if not treatments:
        raise InputError("treatments is empty. Name one treatment column for each period.")
    several = isinstance(outcome, list | tuple | pd.Index) and not is_tuple_name(outcome, data)
    events = as_names(outcome) if several else []
    depth = max(len(events), len(treatments))
    if several and quantiles is not None:
        raise InputError("quantiles needs one outcome, and not an event for each period.")
    if rivals and not several:
        raise InputError("competing needs an outcome for each period. Pass outcome as a list.")
    for role, names in {"observed": flags, "competing": rivals, "outcome": events}.items():
        if (names or (several and role == "outcome")) and len(names) != depth:
            ones = ", with a column of ones for a period in which nobody leaves"
            raise InputError(
                f"{role} names {count(len(names), 'column')} for {count(depth, 'period')}. "
                f"Name one for each period{ones * (role == 'observed')}."
            )
    new = _covariates_by_period(covariates, len(treatments), depth)
    new[0] = with_group(new[0], by, modifiers)
    measured = [[*names, *treatments[t : t + 1]] for t, names in enumerate(new)]

    # Within a period, a row may leave, have a competing event, or have the event, in that order.
    gates = [[names[t] for names in (flags, rivals, events) if names] for t in range(depth)]
    each = len(gates[0])
    following: list[list[Name]] = [*measured[1:], [] if several else [outcome]]
    roles = {"outcome": events or [outcome], "competing": rivals, "treatments": treatments}
    table = Table(
        data,
        "data",
        {**roles, "covariates": [name for names in new for name in names]},
        observed=[name for names in gates for name in names],
        events=[*rivals, *events],
        periods=[names for after in following for names in [*[after[:0]] * (each - 1), after]],
        **sampling_of([data], sample_weight, cluster, missing, by)[0],
    )

    def followed(part: TablePart, t: int) -> tuple[Array, Array]:
        """The rows that reach period t, and those that are still followed after its treatment."""
        staying = part.followed[each * t + bool(flags)]
        outcomes = [*events[t : t + 1], *rivals[t : t + 1]] or [outcome] * (t == depth - 1)
        for name in outcomes:
            staying = staying & ~part.lacks(name)
        return part.followed[each * t], staying

    by_period = list(map(table.described, measured))
    columns = [column for own in by_period for column in own]
    at, ends = spans(columns), np.cumsum(list(map(len, by_period)))
    periods = [
        Period.of(table, columns[: ends[t]], at[name], *followed(table, t))
        for t, name in enumerate(treatments)
    ]
    plans = read_regimes(regimes, periods)
    any_row = np.hstack([column.encode(table.values(column.source)[:1]) for column in columns])

    def build(part: TablePart) -> DesignPart:
        history, stages, happened = part.matrix(columns), [], np.empty(0)
        for t in range(depth):
            known = history[:, : sum(column.width for column in columns[: ends[t]])]
            present, staying = followed(part, t)
            base, offset = Points.among(known, present).base, None
            points: dict[str, Any] = {
                name: plan.points(base, periods[: t + 1], part, present)
                if t < len(periods) or isinstance(plan, Path)
                else Points(base)
                for name, plan in plans.items()
            }
            if several:
                at_risk = present[followed(part, t - 1)[1]] if t else None
                points = _by_horizon(points, at_risk, any_row, t, depth)
                offset = _from_horizon(happened, plans, t - 1, depth) if t else None
                happened = _events(part, events[t], rivals[t : t + 1], staying, each * (t + 1))
            stages.append(
                Stage(
                    Points.among(known, staying),
                    points,
                    treatments=[j for earlier in periods[: t + 1] for j in earlier.span],
                    columns=columns[: ends[t]],
                    rows=part.sample[staying],
                    offset=offset,
                )
            )
        y = _from_horizon(happened, plans, depth - 1, depth) if several else part.numbers(outcome)
        return DesignPart.of(stages, y, part.sample)

    first, *later = plans
    contrasts: Contrasts = {f"{name} - {first}": {name: 1, first: -1} for name in later}
    over = f"under regimes over {count(depth, 'period')}"
    if several:
        horizons, title = (
            {float(t): str(t) for t in range(1, depth + 1)},
            f"Risk of {events[-1]} {over}",
        )
        question = risk_question(title, list(plans), contrasts, horizons, "Period", "the event")
    else:
        estimands = [*map(Estimand, plans), *starmap(Estimand, contrasts.items())]
        question = Question(f"Mean of {outcome} {over}", estimands)
    paths = [
        f"{name} sets {', '.join(map(str, plan.values))}"
        for name, plan in plans.items()
        if isinstance(plan, Path)
    ]
    note = "; ".join([f"The treatments are {', '.join(map(str, treatments))}", *paths])

    def follow_up(part: TablePart) -> tuple[Array, Array, Array]:
        gates_passed = np.sum(part.followed[1:], axis=0)
        left = (gates_passed % each == 0) & (gates_passed < each * depth)
        return 0 * gates_passed, gates_passed // each + ~left, left

    baseline, doubts = by_period[0][:-1], []
    ends_of_periods = np.arange(1, depth + 1)
    if len(flags) > 1 and (loss := first_loss(table, baseline, follow_up, 1, ends_of_periods)):
        late = (e.name for e in question.estimands if not several or e.position >= loss.time)
        message = (
            f"By the end of period {loss.time}, nearly all the rows in which {loss.who} have left "
            "the study. Their later outcomes are unknown, so the estimates rest on extrapolation. "
            "Study fewer periods, or leave out all such rows."
        )
        doubts.append(Doubt(message, tuple(late)))
    remedy = "Restrict the population, or choose a regime that more rows follow."
    notes = [*question.notes, f"{note}."]
    question = replace(question, notes=notes, doubts=doubts, if_no_overlap=remedy)
    question, chains = with_quantiles(question, build, quantiles, table, outcome)
    return designed(question, chains, table, by=by, modifiers=modifiers)


def _events(part: TablePart, event: Name, rival: list[Name], rows: Array, gate: int) -> Array:
    """1 for each of `rows` that has the event, which is the table's `gate`-th flag."""
    before, after = part.followed[gate - 1], part.followed[gate]
    if rival and (part.marked(event) & rows & ~before).any():
        raise both_at_once(event, rival[0])
    return 1.0 * (before & ~after)[rows]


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


def _covariates_by_period(covariates: Any, treatments: int, periods: int) -> list[list[Name]]:
    listed = as_names(covariates)
    flat = all(isinstance(name, str | int) for name in listed)
    if flat and (treatments == 1 or not listed):
        listed = [listed]
    elif flat or len(listed) not in (treatments, periods):
        raise InputError(
            f"covariates needs one list for each of the {treatments} treatments, holding what is "
            "new before that treatment: [['age', 'x1'], ['x2']]. A list may be empty."
        )
    return [as_names(names) for names in [*listed, *[()] * (periods - len(listed))]]
