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
from kernel_rdr.design.roles.regimes import Path, Period, Policy, Regime, Terms, read_regimes
from kernel_rdr.design.roles.risk_curves import Contrasts, risk_question
from kernel_rdr.design.roles.timeline import Timeline
from kernel_rdr.design.stage import stage_on
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import Column, spans
from kernel_rdr.tables.frames import Name, Names, as_names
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
    history: int | None = None,
    baseline: Names = (),
    discount: float | None = None,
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
        a row's event are never read, so it need not be carried forward. With `discount`, the list
        has a reward for each period instead.
    treatments : column names
        One a period, in time order. With a list of outcomes, the last periods may have none.
    covariates : list of lists of column names
        One list a period: what is new before that period's treatment.
    regimes : dict, optional
        Name to regime: a tuple with a value for each period, a dict of values by treatment, or a
        policy `f(data, treatment_name) -> new values`. Values overwrite the whole path. A policy
        sees the history up to its period and overwrites that period only, as a `Stochastic`
        regime does. The default, for 0/1 treatments, is `never` and `always`.
    competing : column names, optional
        With a list of outcomes, one for each period: 1 for an event that rules the outcome out.
    observed : column names, optional
        One a period: 1 if the row was still followed after that period's treatment. Later
        cells of a row that has left are never read.
    history : int, optional
        A stage sees only so many periods, its own included, and so does a policy. This assumes
        that earlier periods matter only through those. The default is all of them.
    baseline : column names
        Covariates from before the first treatment that stay in every stage, as the columns of `by`
        and `modifiers` do.
    discount : float, optional
        From 0 to 1. The estimand is then the mean of `R_1 + discount R_2 + discount^2 R_3 + ...`.
        A reward follows its period's treatment, and may be a covariate of the next period too.
    """
    line = Timeline.of(data, outcome, treatments, covariates, observed, competing, discount)
    if (line.events or line.rewards) and quantiles is not None:
        kind = "an event" if line.events else "a reward"
        raise InputError(f"quantiles needs one outcome, and not {kind} for each period.")
    lasting = with_group(baseline, by, modifiers)
    if late := [name for names in line.new[1:] for name in names if name in as_names(baseline)]:
        raise InputError(
            f"baseline lists {listing(late)}, from after the first treatment. List only what was "
            "measured before it."
        )
    line = line._replace(new=[with_group(line.new[0], None, lasting), *line.new[1:]])
    table = line.table(data, sampling_of([data], sample_weight, cluster, missing, by)[0])
    histories = line.histories(table, history, lasting)
    periods = [
        Period.of(table, histories[t], spans(histories[t])[name], *line.followed(table, t))
        for t, name in enumerate(line.treatments)
    ]
    plans = read_regimes(regimes, periods)
    columns = {column.name: column for own in histories for column in own}
    one_row = {name: c.encode(table.values(c.source)[:1]) for name, c in columns.items()}
    any_rows = [np.hstack([one_row[column.name] for column in own]) for own in histories]
    build = partial(_chains, line, histories, periods, plans, any_rows)
    question = _question(line, plans, history)
    question = replace(question, doubts=list(_attrition(line, table, histories[0][:-1], question)))
    question, chains = with_quantiles(question, build, quantiles, table, outcome)
    return designed(question, chains, table, by=by, modifiers=modifiers)


def _chains(
    line: Timeline,
    histories: Sequence[Sequence[Column]],
    periods: Sequence[Period],
    plans: Mapping[str, Regime],
    any_rows: Sequence[Array],
    part: TablePart,
) -> DesignPart:
    """Build a stage for each period, on that period's history."""
    # A history that starts as the last one does is a view of it, so whole histories share memory.
    last, stages, depth = part.matrix(histories[-1]), [], len(histories)
    offset: Any = None
    for t, columns in enumerate(histories):
        shared = columns == histories[-1][: len(columns)]
        known = last[:, : any_rows[t].shape[1]] if shared else part.matrix(columns)
        present, staying = line.followed(part, t)
        base, points = Points.among(known, present).base, dict[str, Terms]()
        for name, plan in plans.items():
            if isinstance(plan, Path):
                points[name] = plan.terms(base, columns)
            else:
                decides = t < len(periods)
                terms = plan.terms(base, periods[t], part, present) if decides else None
                points[name] = [(1, Points(base))] if terms is None else terms
        if line.events:
            at_risk = present[line.followed(part, t - 1)[1]] if t else None
            points = _by_horizon(points, at_risk, any_rows[t], t, depth)
        elif line.rewards and t:
            points = {n: [(line.discount * c, at) for c, at in own] for n, own in points.items()}
        at = [j for name, span in spans(columns).items() if name in line.treatments for j in span]
        stages.append(stage_on(part.sample, staying, known, columns, points, at, offset))
        # What a period adds to the outcome is known, so it is an offset of the next functional.
        if line.events:
            offset = _from_horizon(line.happened(part, t), plans, t, depth)
        elif line.rewards:
            offset = part.numbers_or_nan(line.rewards[t])[staying]
    return DesignPart.of(stages, offset if line.events else part.numbers(line.outcome), part.sample)


def _question(line: Timeline, plans: Mapping[str, Regime], history: int | None) -> Question:
    """Ask for each regime's mean or risks, and for each later regime's contrast with the first."""
    first, *later = plans
    contrasts: Contrasts = {f"{name} - {first}": {name: 1, first: -1} for name in later}
    what = f"rewards, discounted by {line.discount:g}," if line.rewards else line.outcome
    title = f"of {what} under regimes over {count(len(line.new), 'period')}"
    if line.events:
        ends = {float(t): str(t) for t in range(1, len(line.new) + 1)}
        question = risk_question(f"Risk {title}", [*plans], contrasts, ends, "Period", "the event")
    else:
        estimands = [*map(Estimand, plans), *starmap(Estimand, contrasts.items())]
        question = Question(f"Mean {'sum ' * bool(line.rewards)}{title}", estimands)
    paths = {name: plan.values for name, plan in plans.items() if isinstance(plan, Path)}
    note = f"The treatments are {', '.join(map(str, line.treatments))}"
    note += "".join(f"; {name} sets {', '.join(map(str, own))}" for name, own in paths.items())
    remedy = "Restrict the population, or choose a regime that more rows follow."
    if any(isinstance(plan, Policy) for plan in plans.values()):
        remedy += " A policy returns a treatment's value. For its chance, use Stochastic."
    notes = [*question.notes, f"{note}."]
    if history is not None and history < len(line.new):
        notes.append(f"Each stage sees {count(history, 'period')}, and any baseline covariates.")
    return replace(question, notes=notes, if_no_overlap=remedy)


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
    points: Mapping[str, Terms], at_risk: Array | None, any_row: Array, t: int, depth: int
) -> dict[str, Terms]:
    """Stage t's functionals. It counts for the later horizons, in the rows still at risk.

    `at_risk` marks those among the rows of the stage before. The others borrow the first one's
    points, or else `any_row`, since their own later cells are never read.
    """
    if at_risk is not None:
        rows, mask = (at_risk.cumsum() - 1) * at_risk, 1.0 * at_risk
        base = next(iter(points.values()))[0][1].base
        base = (base if len(base) else any_row)[rows]

        def widened(c: Any) -> Array:
            return mask * (c if not np.ndim(c) else c[rows] if len(c) else 0)

        points = {
            n: [(widened(c), at.subset(rows, base)) for c, at in own] for n, own in points.items()
        }
    return {f"{n} at {h + 1}": points[n] if h >= t else [] for h in range(depth) for n in points}


def _from_horizon(values: Array, regimes: Iterable[str], t: int, depth: int) -> dict[str, Array]:
    """Period t's events count for the chains of that horizon and the later ones."""
    return {f"{name} at {h + 1}": values * (h >= t) for h in range(depth) for name in regimes}
