"""The design of a panel in which cohorts adopt a treatment at different times."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import Part
from kernel_rdr.design.question import (
    Average,
    Axis,
    Estimand,
    Hypothesis,
    Question,
    as_labels,
)
from kernel_rdr.design.roles.panel import Panel
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import Doubt, InputError, count
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.frames import (
    Name,
    Names,
    check_roles,
    open_frame,
)
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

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
    outcomes: list[Name] = [panel.outcome_at(time) for time in times]
    roles = {"outcome": outcomes, "first_treated": [first_treated], "covariates": covariates}
    advice = "Those are units that lack a time or a value."
    table = Table(wide, "data", roles, **sampling, advice=advice)
    cohorts, columns = _Cohorts.of(table, first_treated, times), table.described(covariates)
    cells = list(cohorts.cells(times))

    def build(part: TablePart) -> Part:
        adopts, y = part.numbers(first_treated), list(map(part.numbers, outcomes))
        never = np.isin(adopts, cohorts.never)
        inputs = part.matrix(columns) if columns else np.ones((len(adopts), 1))
        changes = {cell.name: y[cell.time] - y[cell.base] for cell in cells}
        members = {start: 1.0 * (adopts == start) for start in cohorts.sizes}
        # A cohort's size is a mean too, so that the averages' standard errors count its noise.
        sizes, everyone = {cell.size: members[cell.start] for cell in cells}, Points(inputs)
        # A cell is its cohort's mean of `change - f(covariates)`, with f from the never treated.
        stage = Stage(
            Points.among(inputs, never),
            {name: [(-1, everyone)] for name in changes} | {name: [] for name in sizes},
            columns=columns or [Column("constant")],
            rows=part.sample[never],
            offset=changes | sizes,
        )
        responses = {name: changes.get(name, 0 * adopts)[never] for name in (*changes, *sizes)}
        whom = {cell.name: members[cell.start] for cell in cells}
        return Part.of([stage], responses, part.sample, whom)

    lags = sorted({cell.lag for cell in cells})
    by_lag = [
        Estimand(
            f"after {text}",
            _average(cell for cell in cells if cell.lag == lag),
            curve="effect",
            position=lag,
        )
        for lag, text in zip(lags, as_labels(lags), strict=True)
    ]
    early = [one.name for one in by_lag if one.position < 0]
    labels = f"Time since adoption ({time})", f"Effect on {outcome}"
    question = Question(
        f"Effect of adoption on {outcome}, by differences in differences",
        [
            *(Estimand(cell.name) for cell in cells),
            *(Estimand(size, shown=False) for size in dict.fromkeys(cell.size for cell in cells)),
            *by_lag,
            Estimand("effect", _average(cell for cell in cells if cell.lag >= 0)),
        ],
        headline="effect",
        axis=Axis("time_since_adoption", *labels, effects_from_zero=True),
        hypotheses=[Hypothesis("no cohort has an effect before adoption", early)] if early else [],
        notes=[f"Each cohort is compared with {count(cohorts.compared, 'never-treated unit')}."],
        doubts=list(cohorts.doubts()),
        row="unit",
    )
    return designed(question, build, table, by=by)


class _Cell(NamedTuple):
    """One cohort at one time. Its change is from the time at position `base` to that at `time`.

    `size` names the chain of the cohort's share of all units.
    """

    name: str
    size: str
    start: float
    lag: float
    base: int
    time: int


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

    def cells(self, times: list[float]) -> Iterator[_Cell]:
        for start, label in zip(self.sizes, as_labels(list(self.sizes)), strict=True):
            before = int(np.searchsorted(times, start)) - 1
            for j, text in enumerate(as_labels(times)[1:], start=1):
                names = f"cohort {label} at {text}", f"size of cohort {label}"
                yield _Cell(*names, start, round(times[j] - start, 10), min(j - 1, before), j)

    def doubts(self) -> Iterator[Doubt]:
        if self.from_the_start:
            yield Doubt(
                f"{count(self.from_the_start, 'unit')} treated from the first time, with no period "
                "before adoption, are left out. The estimates are for the other cohorts."
            )


def _average(cells: Iterable[_Cell]) -> Average | dict[str, float]:
    """Within each cohort, and then by cohort size. With one cohort it is a plain contrast."""
    cohorts: dict[str, list[str]] = {}
    for cell in cells:
        cohorts.setdefault(cell.size, []).append(cell.name)
    first, *others = cohorts.values()
    return Average(cohorts) if others else dict.fromkeys(first, 1 / len(first))
