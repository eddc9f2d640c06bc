"""The design of a treatment that is given once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.quantiles import with_quantiles
from kernel_rdr.design.roles.arms import Arms
from kernel_rdr.design.stage import stage_on
from kernel_rdr.errors import InputError, argument, suggestion
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name, Names, optional_name
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart


@within_memory("Building the design")
def treatment_effect(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    covariates: Names = (),
    control: Any = None,
    target: Any = "all",
    by: Name | None = None,
    modifiers: Names = (),
    quantiles: Any = None,
    observed: Name | None = None,
    sample_weight: Name | Sequence[Name | None] | None = None,
    cluster: Name | Sequence[Name | None] | None = None,
    missing: str = "error",
) -> Design:
    """The mean outcome under each level of a treatment: `E_target E[Y | X, D = d]`.

    The estimands are `control`, `treated` and `effect`. With more than two levels they are
    each level, and each `"b - a"` against the control.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        One row for each unit.
    outcome : column name
        Numbers or booleans.
    treatment : column name
        Two or more levels. For a continuous dose, use `dose_response`.
    covariates : column names
        What is adjusted for. They are measured before the treatment.
    control : optional
        The control level. It may be left out if that is 0, False or "no".
    target : {"all", "treated", "control"} or frame
        Whom the effect is averaged over. A frame holds another population's covariates.
    by : column name, optional
        A baseline column with a few levels, which joins the covariates. Every estimand is also
        given within each level, under a name such as `"effect | sex=1"`.
    modifiers : column names, optional
        Baseline columns, which join the covariates. Each contrast is also given as the best linear
        fit to them, under the names `"effect intercept"` and `"effect per age"`.
    quantiles : numbers between 0 and 1, optional
        Every estimand is also given for these quantiles of the outcome, under a name such as
        `"effect at quantile 0.5"`.
    observed : column name, optional
        1 where the outcome was seen, and 0 where the row left the study.
    sample_weight : column name, optional
        Survey weights. With two frames, the column is in both, or else pass a name or None for
        each.
    cluster : column name, optional
        Groups of dependent rows. With two frames, as for `sample_weight`.
    missing : {"error", "keep", "drop"}
        What to do with a row that lacks a value. "keep" fills a covariate's gap and adds an
        indicator of it, counts a row without its outcome as not observed, and drops any other.
    """
    covariates = with_group(covariates, by, modifiers)
    if isinstance(target, str) and target not in ("all", "treated", "control"):
        known = suggestion(target, ("all", "treated", "control"))
        raise InputError(f"target={target!r} is neither a frame nor an option. {known}")
    target = "all" if target is data else target
    frames = [data] if isinstance(target, str) else [data, target]
    sampling = sampling_of(frames, sample_weight, cluster, missing, by)
    roles = {"outcome": [outcome], "treatment": [treatment], "covariates": covariates}
    tables = [Table(data, "data", roles, observed=optional_name(observed), **sampling[0])]
    if not isinstance(target, str):
        tables.append(Table(target, "target", {"covariates": covariates}, **sampling[1]))
    arms = Arms.read(tables[0], treatment, control, tables[0].known(outcome))
    columns = [*tables[0].described(covariates, *tables[1:]), arms.column]
    at, whom = spans(columns)[treatment], ", in the target population" if len(tables) > 1 else ""
    arm = target if isinstance(target, str) and target != "all" else None
    if arm is not None:
        arms.require_two(argument("target", arm))
        whom = f", in the {arm} group"

    def build(part: TablePart, other: TablePart | None = None) -> DesignPart:
        inputs, seen = part.matrix(columns), part.known(outcome)
        population, base = part.sample, inputs
        if other is not None:
            population = other.sample
            base = np.pad(other.matrix(columns[:-1]), ((0, 0), (0, len(at))))
        elif arm is not None:
            chosen = (inputs[:, at] == arms.column.encode([arms.levels[arm]])).all(axis=1)
            population, base = part.sample[chosen], inputs[chosen]
        stage = stage_on(part.sample, seen, inputs, columns, arms.assigned(base, at), at)
        return DesignPart.of([stage], part.numbers(outcome), population)

    question = arms.question(f"Effect of {treatment} on {outcome}{whom}")
    takes_target = not whom and len(arms.levels) == 2
    question = replace(question, own_target=bool(whom), takes_target=takes_target)
    question, chains = with_quantiles(question, build, quantiles, tables[0], outcome)
    return designed(question, chains, *tables, by=by, modifiers=modifiers)
