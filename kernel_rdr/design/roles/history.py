"""What each period of a long frame adjusts for, once the frame is made wide."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import argument
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.long_format import widen


class History(NamedTuple):
    """A wide frame, and the arguments of `time_varying` that name its columns.

    `roles` has each role's column in every period, and `covariates` what is new in each period.
    """

    data: pd.DataFrame
    roles: dict[str, Any]
    covariates: list[list[Any]]
    doubts: list[Doubt]


def history_of(
    data: pd.DataFrame,
    unit: Name,
    time: Name,
    roles: Mapping[str, Sequence[Name]],
    covariates: Sequence[Name],
    risks: bool,
) -> History:
    """Widen a long frame, and decide in which period each of its columns is adjusted for.

    A covariate that changes within some unit enters each period, and any other the first. An
    outcome that changes enters the period after its own, since it may drive that treatment. That
    is needless for `risks`, where only rows without the event go on. A role has one column or none.
    """
    [outcome], [treatment] = roles["outcome"], roles["treatments"]
    changes = {c: data.groupby(unit)[c].nunique().max() > 1 for c in (outcome, *covariates)}
    moving = [name for name in covariates if name != outcome and changes[name]]
    varying = [*(name for own in roles.values() for name in own), *moving]
    wide = widen(data, unit=unit, time=time, varying=varying, incomplete="keep")
    by_period = wide.columns[len(data.columns) - 1 - len(varying) :]
    at = {name: by_period[j :: len(varying)].tolist() for j, name in enumerate(varying)}

    periods, doubts = [[at[name][t] for name in moving] for t in range(len(at[outcome]))], []
    periods[0] += [name for name in covariates if name not in (outcome, *moving)]
    for t, earlier in enumerate(at[outcome][:-1] if changes[outcome] and not risks else (), 1):
        known = wide[earlier][wide[at[treatment][t]].notna()].notna()
        if known.all() or (known.any() and outcome in covariates):
            periods[t].insert(0, earlier)
        elif known.any():
            message = (
                f"{earlier!r} is missing for some units, so it is not in the history. If it drives "
                f"the next treatment, impute it, or list {outcome} among the covariates and pass "
            )
            remedy = argument("missing", "keep") + "."
            doubts.append(Doubt("incomplete_history", message + remedy, stage=t))
    return History(
        wide, {role: at[c[0]] if c else [] for role, c in roles.items()}, periods, doubts
    )
