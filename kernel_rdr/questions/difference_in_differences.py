"""The design of a panel in which cohorts adopt a treatment at different times."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from numbers import Integral
from typing import Any

from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.question import (
    Average,
    Axis,
    Estimand,
    Hypothesis,
    Question,
    as_labels,
)
from kernel_rdr.design.roles.cell_chains import from_changes, from_cross_sections
from kernel_rdr.design.roles.cohorts import Cell, Cohorts
from kernel_rdr.design.roles.panel import Panel
from kernel_rdr.errors import Doubt, InputError, count, listing
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.tables.frames import (
    Name,
    Names,
    as_names,
    check_roles,
    open_frame,
    optional_name,
)
from kernel_rdr.tables.table import Table, sampling_of

_UNSEEN = (
    "A unit that is untreated when last seen counts as never treated. One that adopts during a gap "
    "is left out."
)
_NO_UNITS = "No unit is named, so the rows are taken as repeated cross-sections."


def difference_in_differences(
    data: Any,
    *,
    outcome: Name,
    time: Name,
    unit: Name | None = None,
    first_treated: Name | None = None,
    treatment: Name | None = None,
    comparison: str = "never",
    anticipation: int = 0,
    covariates: Names = (),
    by: Name | None = None,
    modifiers: Names = (),
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """Effects on the treated under staggered adoption, as in Callaway and Sant'Anna.

    Each cohort's change in the outcome is compared with that of untreated units that have the
    same covariates. The change is from the period before adoption, or for an earlier time, from the
    period before that time. The estimands are

    - `"cohort 2004 at 2006"`, for each cohort and time;
    - `"after 1"`, their mean by time since adoption and by cohort size, negative before adoption;
    - `"effect"`, the mean after adoption within each cohort, and then by cohort size;
    - `"simple effect"`, the mean of all cells after adoption, each by its cohort's size.

    Parameters
    ----------
    data : pandas, Polars or Dask frame
        Long: one row for each unit and time. Per-row results are indexed by unit.
    outcome, time : column names
        Times are numbers, dates, pandas periods, or codes such as 201909. Except for plain numbers,
        the time since adoption is counted in periods.
    unit : column name, optional
        Whose row it is. Without it, the rows are repeated cross-sections of different units.
    first_treated : column name
        The time from which a unit is treated. It is 0, missing or infinite if that is never. A unit
        that is treated from the first time is left out, with a warning.
    treatment : column name
        In place of `first_treated`: 1 from a unit's adoption on, and 0 before.
    comparison : {"never", "not_yet"}
        Whom a cohort is compared with: the units that never adopt, or also those that adopt later.
    anticipation : int
        Units may respond so many periods before they adopt, so changes are from before then.
    covariates : column names
        Their values in each unit's first row are adjusted for.
    modifiers : column names, optional
        As in `treatment_effect`. Each cell has its own linear fit, and these are then averaged.
    by, sample_weight, cluster : column names, optional
        As in `treatment_effect`. Each has one value for a unit. A unit is always a cluster.
    missing : {"error", "keep", "drop"}
        What to do with a unit that lacks a time, an outcome or a covariate. Under "keep", it serves
        each cell whose two times it has, and a covariate's gap is filled.
    """
    _check(unit, first_treated, treatment, comparison, anticipation)
    covariates, is_flag = with_group(covariates, by, modifiers), treatment is not None
    role, adoption = ("treatment", treatment) if is_flag else ("first_treated", first_treated)
    [sampling] = sampling_of(
        [data], sample_weight, None if cluster == unit else cluster, missing, by
    )
    fixed = {name: optional_name(sampling[name]) for name in ("sample_weight", "cluster")}
    roles = {"outcome": [outcome], "unit": optional_name(unit), "time": [time], role: [adoption]}
    frame = data if is_dask(data) else open_frame(data, "data")
    check_roles(frame, "data", given := {**roles, "covariates": covariates, **fixed})
    constant = [*fixed["sample_weight"], *fixed["cluster"], *optional_name(by)]
    panel = Panel(outcome, unit, time, adoption, covariates, constant, is_flag, missing)
    frame, clock = panel.read(data)
    roles = {"outcome": [outcome], role: [adoption], "covariates": covariates}
    if unit is None:
        table = Table(frame, "data", roles | {"period": [time]}, **sampling, advice=_NO_UNITS)
    else:
        roles["outcome"], advice = (
            panel.outcomes(clock),
            "Those are units that lack a time or a value.",
        )
        table = Table(frame, "data", roles, **sampling, advice=advice, noun="unit")
    cohorts = Cohorts.of(table, adoption, clock, comparison == "not_yet", anticipation, not is_flag)
    cells, contrasts, build = (from_cross_sections if unit is None else from_changes)(
        table, panel, cohorts
    )
    after = [cell for cell in cells if cell.after]
    partial = by is not None or bool(as_names(modifiers))  # Then some cells may have no estimate.

    def average(cells: Iterable[Cell], by_member: bool = False) -> Average | dict[str, float]:
        """Over each cohort's cells, and then by cohort size. One cohort's is a plain contrast."""
        sets: dict[str, list[str]] = {}
        for cell in cells:
            sets.setdefault(cell.size, []).append(cell.name)
        first, *others = sets.values()
        plain = not others and not contrasts and not (partial and missing == "keep")
        return dict.fromkeys(first, 1 / len(first)) if plain else Average(sets, by_member)

    lags = sorted({cell.lag for cell in cells})
    by_lag = [
        Estimand(
            f"after {text}",
            average(cell for cell in cells if cell.lag == lag),
            curve="effect",
            position=lag,
        )
        for lag, text in zip(lags, as_labels(lags), strict=True)
    ]
    # Cells before adoption may show the anticipation that was allowed for.
    responding = {
        c.lag for c in cells if c.time + anticipation >= clock.times.searchsorted(c.start)
    }
    early = [one.name for one in by_lag if one.position not in responding]
    labels = (
        f"{'Time' if clock.counts is None else 'Periods'} since adoption ({time})",
        f"Effect on {outcome}",
    )
    question = Question(
        f"Effect of adoption on {outcome}, by differences in differences",
        [
            *(Estimand(name, shown=False) for name in dict.fromkeys(chain(*contrasts.values()))),
            *(Estimand(cell.name, contrasts.get(cell.name), detail=True) for cell in cells),
            *(Estimand(size, shown=False) for size in dict.fromkeys(cell.size for cell in cells)),
            *by_lag,
            Estimand("effect", average(after)),
            Estimand("simple effect", average(after, by_member=True)),
        ],
        headline="effect",
        axis=Axis("time_since_adoption", *labels, effects_from_zero=True),
        hypotheses=[Hypothesis("no cohort has an effect before adoption", early)] if early else [],
        notes=[
            *_notes(cohorts, cells, table.selection.noun),
            *[_UNSEEN] * (is_flag and bool(table.gaps)),
        ],
        doubts=[*cohorts.doubts, *_lost_cells(cohorts, cells)],
        origins=[table.origin._replace(roles=given)],
        own_target=True,
        if_no_overlap="Leave out the adopters that no comparison unit resembles.",
    )
    return designed(question, build, table, by=by, modifiers=modifiers)


def _check(
    unit: Any, first_treated: Any, treatment: Any, comparison: Any, anticipation: Any
) -> None:
    if (first_treated is None) == (treatment is None):
        raise InputError(
            "Pass one of first_treated=, the time of adoption, and treatment=, a 0/1 column."
        )
    if unit is None and treatment is not None:
        raise InputError(
            "Without unit=, a 0/1 treatment does not show who adopts later. Name the unit, or "
            "give each row its group's time of adoption as first_treated=."
        )
    if comparison not in ("never", "not_yet"):
        raise InputError(f"comparison={comparison!r} is not an option. Pass 'never' or 'not_yet'.")
    if not isinstance(anticipation, Integral) or int(anticipation) < 0:
        raise InputError(f"anticipation={anticipation!r} counts periods. Pass 0, 1, 2 or so.")


def _notes(cohorts: Cohorts, cells: Sequence[Cell], noun: str) -> Iterator[str]:
    never = count(sum(cohorts.units[start] for start in cohorts.never), f"never-treated {noun}")
    if not cohorts.not_yet:
        yield f"Each cohort is compared with {never}."
    elif cohorts.never:
        yield f"Each cohort is compared with those not yet treated, and with {never}."
    else:
        last = as_labels(cohorts.clock.labels)[max(cell.time for cell in cells)]
        yield f"Each cohort is compared with those not yet treated, so the estimates end at {last}."
    if cohorts.anticipation:
        yield f"Units may respond {count(cohorts.anticipation, 'period')} before they adopt."
    if noun == "row":
        yield _NO_UNITS


def _lost_cells(cohorts: Cohorts, cells: Sequence[Cell]) -> Iterator[Doubt]:
    kept = {cell.name for cell in cells}
    if lost := [c.name for c in cohorts.cells() if c.after and c.compared and c.name not in kept]:
        yield Doubt(
            f"The averages leave out {listing(lost)}. Such a cell needs one adopter and two "
            "comparison units that are seen both then and just before the adoption."
        )
