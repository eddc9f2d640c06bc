"""Designs with a treatment that is given once: its effect, its mediation, its surrogates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kernel_rdr.designs.arms import Arms
from kernel_rdr.designs.columns import Column, describe, spans
from kernel_rdr.designs.design import Design, Points, Stage
from kernel_rdr.designs.frames import Name, Names, as_names, per_frame
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.table import Table
from kernel_rdr.errors import InputError, suggestion


@accepts_dask
def treatment_effect(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    covariates: Names = (),
    control: Any = None,
    target: Any = "all",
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
        One row a unit.
    outcome : column name
        Numbers or booleans.
    treatment : column name
        Two or more levels. For a continuous dose, give `time_varying` one period and a policy.
    covariates : column names
        What is adjusted for. They are measured before the treatment.
    control : optional
        The control level. It may be left out if that is 0 or False.
    target : {"all", "treated", "control"} or frame
        Whom the effect is averaged over. A frame holds another population's covariates.
    observed : column name, optional
        1 where the outcome was seen, and 0 where the row left the study.
    sample_weight : column name, optional
        Survey weights. With two frames, the column is in both, or else pass a name or None for
        each.
    cluster : column name, optional
        Groups of dependent rows. With two frames, as for `sample_weight`.
    missing : {"error", "drop"}
        What to do with a row that lacks a value.
    """
    covariates = as_names(covariates)
    if isinstance(target, str) and target not in ("all", "treated", "control"):
        known = suggestion(target, ("all", "treated", "control"))
        raise InputError(f"target={target!r} is neither a frame nor an option. {known}")
    target = "all" if target is data else target
    sampling = _sampling(1 if isinstance(target, str) else 2, sample_weight, cluster, missing)
    roles = {"outcome": [outcome], "treatment": [treatment], "covariates": covariates}
    tables = [_outcome_table(data, "data", roles, observed, sampling[0])]
    if not isinstance(target, str):
        tables.append(Table(target, "target", {"covariates": covariates}, **sampling[1]))
    table, seen = tables[0], tables[0].followed[-1]

    arms = Arms.read(table, treatment, control, seen)
    columns = [*_described(covariates, *tables), arms.column]
    inputs, at = table.matrix(columns), spans(columns)[treatment]
    if not isinstance(target, str):
        population, whom = tables[1].sample, ", in the target population"
        base = np.pad(tables[1].matrix(columns[:-1]), ((0, 0), (0, len(at))))
    elif target == "all":
        population, base, whom = table.sample, inputs, ""
    else:
        arms.require_two(f"target={target!r}")
        chosen = (table.values(treatment) == arms.levels[target]).to_numpy()
        population, base, whom = table.sample[chosen], inputs[chosen], f", in the {target} group"

    stage = Stage(
        Points.among(inputs, seen),
        arms.assigned(base, at),
        treatments=at,
        columns=columns,
        rows=table.sample[seen],
    )
    return Design(
        [stage],
        table.numbers(outcome),
        population=population,
        contrasts=arms.contrasts,
        title=f"Effect of {treatment} on {outcome}{whom}",
    )


@accepts_dask
def mediation(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    mediators: Names,
    covariates: Names = (),
    control: Any = None,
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
    covariates, mediators = as_names(covariates), _at_least_one("mediators", mediators)
    roles = {"outcome": [outcome], "treatment": [treatment], "mediators": mediators}
    [sampling] = _sampling(1, sample_weight, cluster, missing)
    table = _outcome_table(data, "data", {**roles, "covariates": covariates}, observed, sampling)
    seen = table.followed[-1]

    arms = Arms.read(table, treatment, control, seen)
    arms.require_two("mediation")
    before = [*_described(covariates, table), arms.column]
    columns = [*before, *_described(mediators, table)]
    inputs, at = table.matrix(columns), spans(columns)[treatment]
    early = inputs[:, : at.stop]
    draws_mediator = list(arms.assigned(early, at).values())
    sets_treatment = list(arms.assigned(inputs, at).values())
    worlds = {f"y{d}{m}": (d, m) for d in (0, 1) for m in (0, 1)}
    first = {name: draws_mediator[m] for name, (_, m) in worlds.items()}
    second = {name: sets_treatment[d] for name, (d, _) in worlds.items()}
    return Design(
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
    covariates, surrogates = as_names(covariates), _at_least_one("surrogates", surrogates)
    if outcome == treatment:
        raise InputError(f"Column {outcome!r} has two roles, outcome and treatment. Change one.")
    shared = {"surrogates": surrogates, "covariates": covariates}
    treated, measured = {"treatment": [treatment], **shared}, {"outcome": [outcome], **shared}
    sampling = _sampling(2, sample_weight, cluster, missing)
    if experimental is observational and sampling[0] == sampling[1]:
        trial = study = _outcome_table(
            experimental, "experimental", treated | measured, observed, sampling[0]
        )
    else:
        trial = Table(experimental, "experimental", treated, **sampling[0])
        study = _outcome_table(observational, "observational", measured, observed, sampling[1])
    seen = study.followed[-1]

    arms = Arms.read(trial, treatment, control, trial.followed[0])
    adjusted = _described(covariates, trial, study)
    first, second = [*adjusted, arms.column], [*adjusted, *_described(surrogates, trial, study)]
    inputs, at = trial.matrix(first), spans(first)[treatment]
    return Design(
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


def _sampling(frames: int, sample_weight: Any, cluster: Any, missing: str) -> list[dict[str, Any]]:
    weights = per_frame("sample_weight", sample_weight, frames)
    clusters = per_frame("cluster", cluster, frames)
    return [
        {"sample_weight": weight, "cluster": group, "missing": missing}
        for weight, group in zip(weights, clusters, strict=True)
    ]


def _outcome_table(
    frame: Any, name: str, roles: dict[str, list[Name]], observed: Any, sampling: dict[str, Any]
) -> Table:
    flags = [] if observed is None else [observed]
    return Table(frame, name, roles, observed=flags, periods=[roles["outcome"]], **sampling)


def _described(names: Sequence[Name], *tables: Table) -> list[Column]:
    return [describe(name, *(table.values(name) for table in tables)) for name in names]


def _at_least_one(role: str, names: Names) -> list[Name]:
    if listed := as_names(names):
        return listed
    raise InputError(f"{role} is empty. Name at least one column, or use treatment_effect.")
