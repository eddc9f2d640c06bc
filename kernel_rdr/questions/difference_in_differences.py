"""The design of a panel in which cohorts adopt a treatment at different times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Integral
from typing import Any

from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.question import Average, Axis, Estimand, Hypothesis, Question, as_labels
from kernel_rdr.design.roles.cell_chains import (
    CellChains,
    from_changes,
    from_cross_sections,
    unseen_lead,
)
from kernel_rdr.design.roles.cohorts import Cell, Cohorts
from kernel_rdr.design.roles.panel import Panel
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.memory import within_memory
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.tables.clock import Clock
from kernel_rdr.tables.frames import Name, Names, as_names, check_roles, open_frame, optional_name
from kernel_rdr.tables.long_format import changing_note
from kernel_rdr.tables.table import Table, sampling_of

_UNSEEN = (
    "A unit that is untreated when last seen counts as never treated. One that adopts during a gap "
    "is left out."
)
_LATE = (
    "A comparison unit that adopts just after its last row is already responding, and every cohort "
    "adopts too late to do without those rows. If the later adoptions are known, give them as "
    + argument("first_treated")
    + "."
)
_NO_UNITS = "No unit is named, so the rows are taken as repeated cross-sections."


@within_memory("Building the design")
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
        Units may respond so many periods before they adopt, so changes are from before then. Under
        `treatment`, a unit may adopt just after its last row, so its last rows are no comparison.
    covariates : column names
        Each unit's first value before adoption is adjusted for.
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
    cluster = None if cluster == unit else cluster
    [sampling] = sampling_of([data], sample_weight, cluster, missing, by)
    fixed = {name: optional_name(sampling[name]) for name in ("sample_weight", "cluster")}
    roles = {"outcome": [outcome], "unit": optional_name(unit), "time": [time], role: [adoption]}
    roles |= {"covariates": covariates, **fixed}
    check_roles(data if is_dask(data) else open_frame(data, "data"), "data", roles)
    constant = [*fixed["sample_weight"], *fixed["cluster"], *optional_name(by)]
    panel = Panel(
        outcome, unit, time, adoption, covariates, constant, is_flag, missing, anticipation
    )
    table, clock, notes = _surveyed(data, panel, role, sampling)
    cohorts = Cohorts.of(table, adoption, clock, comparison == "not_yet", anticipation, not is_flag)
    chains = (from_cross_sections if unit is None else from_changes)(table, panel, cohorts)
    # A group or a modifier may lack some cells, and its averages then need the cohorts' sizes.
    lacking = missing == "keep" and (by is not None or bool(as_names(modifiers)))
    estimands = _estimands(chains, lacking)
    question = _question(panel, table, cohorts, chains.cells, estimands)
    if is_flag and anticipation and not unseen_lead(panel, cohorts):
        question = replace(question, doubts=[*question.doubts, Doubt("unseen_adoption", _LATE)])
    origins = [table.origin._replace(roles=roles)]
    question = replace(question, origins=origins, notes=[*question.notes, *notes])
    return designed(question, chains.build, table, by=by, modifiers=modifiers)


def _surveyed(
    data: Any, panel: Panel, role: str, sampling: dict[str, Any]
) -> tuple[Table, Clock, list[str]]:
    """Survey the frame: with a row for each unit, or as it is if the rows are cross-sections."""
    frame, clock = panel.read(data)
    roles: dict[str, Sequence[Name]] = {"outcome": [panel.outcome], role: [panel.first_treated]}
    roles["covariates"] = panel.covariates
    if panel.unit is None:
        roles["period"] = [panel.time]
        return Table(frame, "data", roles, **sampling, advice=_NO_UNITS), clock, []
    roles["outcome"], advice = panel.outcomes(clock), "Those are units that lack a time or a value."
    _require_waves(frame, panel, clock)
    table = Table(frame, "data", roles, **sampling, advice=advice, noun="unit")
    return table, clock, changing_note(frame, panel.covariates)


def _require_waves(frame: Any, panel: Panel, clock: Clock) -> None:
    """Refuse a wide frame that is no panel, or that lacks a time which it needs."""
    seen = (~frame[panel.outcomes(clock)].isna()).drop_duplicates()
    seen = (seen.compute() if is_dask(seen) else seen).to_numpy()
    if seen.sum(axis=1).max() == 1:
        raise InputError(
            f"No {panel.unit!r} has an outcome at two times, so these rows are no panel. To take "
            "them as repeated cross-sections, pass " + argument("unit", None, "unit=None") + "."
        )
    absent = [time for time, has in zip(clock.labels, seen.any(axis=0), strict=True) if not has]
    if absent and (panel.missing != "keep" or not seen.any()):
        raise InputError(
            f"Column {panel.outcome!r} is missing for every unit where {panel.time!r} is "
            f"{', '.join(as_labels(absent)[:8])}. Leave out those rows, or pass "
            + argument("missing", "keep")
            + "."
        )


def _estimands(chains: CellChains, lacking: bool) -> list[Estimand]:
    """List the cells, the hidden steps towards them, and their averages."""
    cells, contrasts, _ = chains

    def average(cells: Iterable[Cell], by_member: bool = False) -> Average | dict[str, float]:
        """Average each cohort's cells, and then by cohort size. One cohort needs no sizes."""
        sets: dict[str, list[str]] = {}
        for cell in cells:
            sets.setdefault(cell.size, []).append(cell.name)
        first, *others = sets.values()
        plain = not others and not contrasts and not lacking
        return dict.fromkeys(first, 1 / len(first)) if plain else Average(sets, by_member)

    lags, after = sorted({cell.lag for cell in cells}), [cell for cell in cells if cell.after]
    by_lag = zip(as_labels(lags), lags, strict=True)
    means = {lag: average(cell for cell in cells if cell.lag == lag) for lag in lags}
    return [
        *(Estimand(name, shown=False) for name in dict.fromkeys(chain(*contrasts.values()))),
        *(Estimand(cell.name, contrasts.get(cell.name), detail=True) for cell in cells),
        *(Estimand(size, shown=False) for size in dict.fromkeys(cell.size for cell in cells)),
        *(Estimand(f"after {x}", means[lag], curve="effect", position=lag) for x, lag in by_lag),
        Estimand("effect", average(after)),
        Estimand("simple effect", average(after, by_member=True)),
    ]


def _question(
    panel: Panel, table: Table, cohorts: Cohorts, cells: list[Cell], estimands: list[Estimand]
) -> Question:
    """Add the event study's axis, the test of earlier trends, and the notes."""
    # Cells before adoption may show the anticipation that was allowed for.
    clock, ahead = cohorts.clock, cohorts.anticipation
    responding = {c.lag for c in cells if c.time + ahead >= clock.times.searchsorted(c.start)}
    early = [one.name for one in estimands if one.curve and one.position not in responding]
    since = f"{'Time' if clock.counts is None else 'Periods'} since adoption ({panel.time})"
    notes = list(_notes(cohorts, cells, table.selection.noun))
    end = len(clock.times) - unseen_lead(panel, cohorts)
    if end < len(clock.times):
        last = f"its last {count(ahead, 'period')} cannot serve as a comparison"
        notes.append(f"Any unit may adopt just after its last row, so {last}.")
    return Question(
        f"Effect of adoption on {panel.outcome}, by differences in differences",
        estimands,
        headline="effect",
        axis=Axis(
            "time_since_adoption", since, f"Effect on {panel.outcome}", effects_from_zero=True
        ),
        hypotheses=[Hypothesis("no cohort has an effect before adoption", early)] if early else [],
        notes=[*notes, _UNSEEN] if panel.is_flag and table.gaps else notes,
        doubts=[*cohorts.doubts, *_lost_cells(cohorts, cells, end)],
        own_target=True,
        if_no_overlap="Leave out the adopters that no comparison unit resembles.",
    )


def _check(
    unit: Any, first_treated: Any, treatment: Any, comparison: Any, anticipation: Any
) -> None:
    if (first_treated is None) == (treatment is None):
        either = argument("first_treated") + ", the time of adoption, and " + argument("treatment")
        raise InputError("Pass one of " + either + ", a 0/1 column.")
    if unit is None and treatment is not None:
        raise InputError(
            "Without "
            + argument("unit")
            + ", a 0/1 treatment does not show who adopts later. Name the unit, or give each row "
            "its group's time of adoption as " + argument("first_treated") + "."
        )
    if comparison not in ("never", "not_yet"):
        raise InputError(f"comparison={comparison!r} is not an option. Pass 'never' or 'not_yet'.")
    if not isinstance(anticipation, Integral) or int(anticipation) < 0:
        raise InputError(
            argument("anticipation", anticipation) + " counts periods. Pass 0, 1, 2 or so."
        )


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


def _lost_cells(cohorts: Cohorts, cells: Sequence[Cell], end: int) -> Iterator[Doubt]:
    kept = {cell.name for cell in cells} | {c.name for c in cohorts.cells() if c.time >= end}
    if lost := [c.name for c in cohorts.cells() if c.after and c.compared and c.name not in kept]:
        yield Doubt(
            "lost_cells",
            f"The averages leave out {listing(lost)}. Such a cell needs one adopter and two "
            "comparison units that are seen both then and just before the adoption.",
        )
