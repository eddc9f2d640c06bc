"""The design of a panel in which cohorts adopt a treatment at different times."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.groups import grouped, with_group
from kernel_rdr.designs.outline import Curves, Hypothesis, Outline, spelt
from kernel_rdr.designs.panel import Panel
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.roles import described, sampling_of
from kernel_rdr.designs.stage import Stage
from kernel_rdr.errors import Doubt, InputError, count
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.frames import Name, Names, check_roles, open_frame
from kernel_rdr.tables.table import Table

_FEW_UNITS = 5
_NEVER = 1e300


def difference_in_differences(
    data: Any,
    *,
    outcome: Name,
    unit: Name,
    time: Name,
    first_treated: Name,
    covariates: Names = (),
    by: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """Effects on the treated under staggered adoption, as in Callaway and Sant'Anna.

    Each cohort's change in the outcome is compared with that of never-treated units that have the
    same covariates. The change is from the period before adoption, or for an earlier time, from the
    period before that time. The estimands are

    - `"cohort 2004 at 2006"`, for each cohort and time;
    - `"after 1"`, their mean by time since adoption and by cohort size, negative before adoption;
    - `"effect"`, the mean after adoption within each cohort, and then by cohort size.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        Long: one row for each unit and time. Per-row results are indexed by unit.
    outcome, unit, time : column names
        Times are numbers.
    first_treated : column name
        The time from which a unit is treated. It is 0, missing or infinite if that is never. A unit
        that is treated from the first time is left out, with a warning.
    covariates : column names
        Their values at the first time are adjusted for.
    by, sample_weight, cluster : column names, optional
        As in `treatment_effect`. Each has one value for a unit. A unit is always a cluster.
    missing : {"error", "drop"}
        What to do with a unit that lacks a time, an outcome or a covariate.
    """
    covariates = with_group(covariates, by)
    [sampling] = sampling_of([data], sample_weight, None if cluster == unit else cluster, missing)
    fixed = {
        role: [sampling[role]]
        for role in ("sample_weight", "cluster")
        if sampling[role] is not None
    }
    roles = {"outcome": [outcome], "unit": [unit], "time": [time], "first_treated": [first_treated]}
    frame = data if is_dask(data) else open_frame(data, "data")
    check_roles(frame, "data", {**roles, "covariates": covariates, **fixed})
    constant = [name for [name] in fixed.values()] + [by] * (by is not None)
    panel = Panel(outcome, unit, time, first_treated, covariates, constant)
    wide, times = panel.wide(data)
    # A table refuses infinite values, so a time beyond any panel's stands for never.
    wide[first_treated] = wide[first_treated].clip(-_NEVER, _NEVER)
    return _of_units(wide, panel, times, by, sampling)


@accepts_dask
def _of_units(
    data: Any,
    panel: Panel,
    times: list[float],
    by: Name | None,
    sampling: dict[str, Any],
    cohorts: Any = None,
) -> Design:
    outcomes = [panel.outcome_at(time) for time in times]
    roles: dict[str, Any] = {"outcome": outcomes, "first_treated": [panel.first_treated]}
    advice = "Those are units that lack a time or a value."
    table = Table(
        data, "data", {**roles, "covariates": panel.covariates}, **sampling, advice=advice
    )
    cohorts = cohorts or _Cohorts.of(table, panel.first_treated, times)
    adopts, y = (
        table.numbers(panel.first_treated),
        np.column_stack(list(map(table.numbers, outcomes))),
    )
    never = np.isin(adopts, cohorts.never)

    columns = described(panel.covariates, table)
    inputs = table.matrix(columns) if columns else np.ones((len(y), 1))
    everyone, changes, members = Points(inputs), {}, {}
    cells: dict[str, tuple[str, float]] = {}  # Each cell's cohort, and its time since adoption.
    for start, label in zip(cohorts.sizes, spelt(list(cohorts.sizes)), strict=True):
        before = int(np.searchsorted(times, start)) - 1
        for j, text in enumerate(spelt(times)[1:], start=1):
            name = f"cohort {label} at {text}"
            cells[name] = f"size of cohort {label}", round(times[j] - start, 10)
            changes[name], members[name] = (
                y[:, j] - y[:, min(j - 1, before)],
                1.0 * (adopts == start),
            )
    # A cohort's size is a mean too, so that the averages' standard errors count its noise.
    sizes = {size: members[name] for name, (size, _) in cells.items()}

    # A cell is its cohort's mean of `change - f(covariates)`, with f fitted on the never treated.
    stage = Stage(
        Points.among(inputs, never),
        {name: [(-1, everyone)] for name in cells} | {name: [] for name in sizes},
        columns=columns or [Column("constant")],
        rows=table.sample[never],
        offset=changes | sizes,
    )
    lags = sorted({lag for _, lag in cells.values()})
    after = {lag: f"after {text}" for lag, text in zip(lags, spelt(lags), strict=True)}
    averages = {after[lag]: [n for n, (_, own) in cells.items() if own == lag] for lag in lags}
    averages["effect"] = [name for name, (_, lag) in cells.items() if lag >= 0]
    chains = [*cells, *sizes]
    design = Design(
        [stage],
        {name: changes.get(name, 0 * adopts)[never] for name in chains},
        population=table.sample,
        population_weights=members,
        contrasts={name: _average(own, cells, chains) for name, own in averages.items()},
        title=f"Effect of adoption on {panel.outcome}, by differences in differences",
    )
    early = [name for name, (_, lag) in cells.items() if lag < 0]
    axis = f"Time since adoption ({panel.time})", f"Effect on {panel.outcome}"
    design._outline = Outline(
        headline="effect",
        hidden=list(sizes),
        curves=Curves("time_since_adoption", *axis, {"effect": after}),
        hypotheses={"no cohort has an effect before adoption": Hypothesis(early, False)}
        if early
        else {},
        notes=[f"Each cohort is compared with {count(cohorts.compared, 'never-treated unit')}."],
        doubts=list(cohorts.doubts(cells)),
    )
    design._settled = {"cohorts": cohorts}
    return grouped(design, by)


class _Cohorts(NamedTuple):
    """The units of each cohort, the values that mean never, and counts of the other units."""

    sizes: dict[float, int]
    never: list[float]
    compared: int
    from_the_start: int

    @classmethod
    def of(cls, table: Table, column: Name, times: list[float]) -> "_Cohorts":
        tally = table.tally([column])
        units = dict(sorted(zip(tally.values[column].tolist(), tally.rows.tolist(), strict=True)))
        never = [start for start in units if start > times[-1]]
        # Where 0 is also one of the times, it means never only if nothing else does.
        if 0 in units and not (times[0] <= 0 <= times[-1] and _NEVER in units):
            if times[0] < 0 <= times[-1]:
                raise InputError(
                    f"It is unclear whether 0 in {column!r} is a time or means never, since the "
                    "panel has times on both sides of it. Write never as a missing value."
                )
            never.append(0)
        sizes = {start: n for start, n in units.items() if start > times[0] and start not in never}
        compared = sum(n for start, n in units.items() if start in never)
        if compared < 2:
            raise InputError(
                f"The panel has no comparison group: {count(compared, 'unit')} never treated. In "
                f"{column!r}, write never as 0 or a missing value. If all units adopt, keep only "
                "the times before the last cohort does, and it will serve as the comparison."
            )
        if not sizes:
            raise InputError(
                f"No unit adopts after the first time, {times[0]:g}, and by the last. Check that "
                f"{column!r} holds the time of adoption, and not a 0/1 flag."
            )
        return cls(sizes, never, compared, sum(units.values()) - compared - sum(sizes.values()))

    def doubts(self, cells: Mapping[str, tuple[str, float]]) -> Iterator[Doubt]:
        if self.from_the_start:
            yield Doubt(
                f"{count(self.from_the_start, 'unit')} treated from the first time, with no period "
                "before adoption, are left out. The estimates are for the other cohorts."
            )
        for label, size in zip(spelt(list(self.sizes)), self.sizes.values(), strict=True):
            if size < _FEW_UNITS:
                yield Doubt(
                    f"Cohort {label} has only {count(size, 'unit')}, so its intervals are too "
                    "narrow. Report the averages over cohorts.",
                    tuple(name for name in cells if name.startswith(f"cohort {label} at")),
                )


def _average(names: list[str], cells: Mapping[str, tuple[str, float]], chains: list[str]) -> Any:
    """Within each cohort, and then by cohort size. With one cohort it is a plain contrast."""
    cohorts: dict[str, list[str]] = {}
    for name in names:
        cohorts.setdefault(cells[name][0], []).append(name)
    if len(cohorts) == 1:
        return dict.fromkeys(names, 1 / len(names))
    return _BySize(cohorts, [chains.index(name) for name in names])


@dataclass(frozen=True)
class _BySize:
    """A mean over cohorts. A group of `by=` may lack some of them."""

    cohorts: Mapping[str, list[str]]
    chains: list[int]

    def defined_by(self, present: Array) -> bool:
        return bool(present[self.chains].any())

    def __call__(self, estimates: Mapping[str, Any]) -> Any:
        known = {size: own for size, own in self.cohorts.items() if own[0] in estimates}
        terms = (
            estimates[size] * sum(map(estimates.__getitem__, own)) / len(own)
            for size, own in known.items()
        )
        return sum(terms) / sum(map(estimates.__getitem__, known))
