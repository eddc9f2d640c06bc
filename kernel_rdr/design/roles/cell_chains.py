"""The chains behind a panel's cells: from changes within units, or from repeated cross-sections."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points, changed
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import as_labels
from kernel_rdr.design.roles.cohorts import Cell, Cohorts
from kernel_rdr.design.roles.panel import Panel
from kernel_rdr.design.stage import Stage, StageSubsets
from kernel_rdr.errors import InputError
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart


class CellChains(NamedTuple):
    """The `cells` that can be estimated. Those that are no chains themselves have `contrasts`.

    A cohort's size is a chain too, so that the averages' standard errors count its noise.
    """

    cells: list[Cell]
    contrasts: Mapping[str, Mapping[str, float]]
    build: Callable[[TablePart], DesignPart]


def from_changes(table: Table, panel: Panel, cohorts: Cohorts) -> CellChains:
    """A cell is its cohort's mean of `change - f(covariates)`, with f from the comparison units.

    A unit serves each cell whose two times it has.
    """
    outcomes, columns = panel.outcomes(cohorts.clock), table.described(panel.covariates)
    possible = list(cohorts.cells())

    def sides(part: TablePart, cells: Sequence[Cell]) -> tuple[Array, Array]:
        """Two masks, (cells, units): each cell's own units, and its comparison units."""
        adopts, has = part.numbers(panel.first_treated), np.array([*map(part.known, outcomes)])
        starts, places = cohorts.starts(adopts), cohorts.places(adopts)
        others = {own: np.isin(places, own) for own in {cell.compared for cell in cells}}
        both = has[[cell.base for cell in cells]] & has[[cell.time for cell in cells]]
        own = starts == np.array([cell.start for cell in cells])[:, None]
        return both & own, both & np.array([others[cell.compared] for cell in cells])

    treated, compared = table.total(lambda part: np.sum(sides(part, possible), axis=2))
    cells = _of_cohorts_with_effects(possible, (treated >= 1) & (compared >= 2))
    gappy = {j for j, name in enumerate(outcomes) if name in table.gaps and panel.missing == "keep"}
    keys = [(cell.compared, frozenset(gappy & {cell.base, cell.time})) for cell in cells]
    # Cells with the same key have the same comparison units, and one of them stands for all.
    stand_in = {key: j for j, key in enumerate(keys)}
    firsts, subset = np.unique([stand_in[key] for key in keys], return_inverse=True)

    def build(part: TablePart) -> DesignPart:
        y, (own, others) = [*map(part.numbers_or_nan, outcomes)], sides(part, cells)
        inputs = part.matrix(columns) if columns else np.ones((len(y[0]), 1))
        rows = others.sum(axis=0) > 0
        changes = {cell.name: np.nan_to_num(y[cell.time] - y[cell.base]) for cell in cells}
        sizes, everyone = _sizes(part, panel, cohorts, cells), Points(inputs)
        stage = Stage(
            Points.among(inputs, rows),
            {name: [(-1, everyone)] for name in changes} | {name: [] for name in sizes},
            columns=columns or [Column("constant")],
            rows=part.sample[rows],
            offset=changes | sizes,
        )
        responses = {
            name: (changes[name] * mask)[rows] for name, mask in zip(changes, others, strict=True)
        }
        responses |= {name: np.zeros(len(stage.inputs)) for name in sizes}
        found = DesignPart.of(
            [stage], responses, part.sample, dict(zip(changes, 1.0 * own, strict=True))
        )
        if len(firsts) == 1:
            return found
        subsets = StageSubsets(others[firsts][:, rows].T, [*subset.tolist(), *[0] * len(sizes)])
        return found.replaced(stages=(changed(found.stages[0], subsets=subsets),))

    return CellChains(cells, {}, build)


def from_cross_sections(table: Table, panel: Panel, cohorts: Cohorts) -> CellChains:
    """A cell is the change in the *gap* between its cohort and the comparison cohorts.

    One regression has the covariates, the cohort and the time. A gap is averaged over all the rows
    of its cohort, as in Sant'Anna and Zhao, so that chance differences between samples cancel.
    """
    tally, times = (
        table.tally(
            [panel.first_treated, panel.time, panel.outcome][: 2 + (panel.outcome in table.gaps)]
        ),
        as_labels(cohorts.clock.labels),
    )
    adopts, when = (tally.values[name].to_numpy() for name in (panel.first_treated, panel.time))
    names = dict(
        zip(cohorts.sizes, as_labels([*map(cohorts.clock.label, cohorts.sizes)]), strict=True)
    )

    def named(adopts: Array) -> Array:
        """Each row's cohort, or an empty name if it is treated too early to be of use."""
        distinct, at = np.unique(adopts, return_inverse=True)
        places = cohorts.places(distinct)
        rest = np.where(
            np.isinf(places),
            "never",
            np.where(places >= len(times), [f"period {p + 1:g}" for p in places], ""),
        )
        return np.array(
            [*map(names.get, cohorts.starts(distinct).tolist(), rest.tolist())], dtype=object
        )[at]

    who = named(adopts)
    seen = sorted({(name, int(time)) for name, time in zip(who, when, strict=True) if name})
    place = dict(zip(who, cohorts.places(adopts), strict=True))
    weight = {name: float(tally.weights[who == name].sum()) for name, _ in seen}

    def others(cell: Cell) -> tuple[str, ...]:
        ends = cell.base, cell.time
        return tuple(
            c for c in weight if place[c] in cell.compared and all((c, t) in seen for t in ends)
        )

    possible = list(cohorts.cells())
    usable = [
        bool(others(c)) and all((names[c.start], t) in seen for t in (c.base, c.time))
        for c in possible
    ]
    cells, contrasts = _of_cohorts_with_effects(possible, np.array(usable)), {}
    gaps: dict[str, tuple[str, int, tuple[str, ...]]] = {}
    for cell in cells:
        own, rest = names[cell.start], others(cell)
        ends = {
            f"gap of {own} to {', '.join(rest)} at {times[t]}": t for t in (cell.base, cell.time)
        }
        gaps |= {name: (own, t, rest) for name, t in ends.items()}
        contrasts[cell.name] = dict(zip(ends, (-1.0, 1.0), strict=True))

    covariates = table.described(panel.covariates)
    keys = [
        Column(panel.first_treated, tuple(weight)),
        Column(panel.time, tuple(times[t] for t in sorted({t for _, t in seen}))),
        Column(table.unused_name("cell"), tuple(f"{name} at {times[t]}" for name, t in seen)),
    ]
    codes = {
        (name, t): np.hstack(
            [
                key.encode([level])
                for key, level in zip(keys, (name, times[t], f"{name} at {times[t]}"), strict=True)
            ]
        )
        for name, t in seen
    }

    def build(part: TablePart) -> DesignPart:
        who, when = named(part.numbers(panel.first_treated)), part.numbers(panel.time)
        y, members = part.numbers_or_nan(panel.outcome), {name: who == name for name in weight}
        rows = (who != "") & ~np.isnan(y)
        inputs = np.pad(part.matrix(covariates), ((0, 0), (0, sum(key.width for key in keys))))
        at = list(range(sum(column.width for column in covariates), inputs.shape[1]))
        for (name, t), code in codes.items():
            inputs[np.ix_(members[name] & (when == t), at)] = code
        points = {key: Points(inputs, at, code) for key, code in codes.items()}
        sizes = _sizes(part, panel, cohorts, cells)
        functionals: dict[str, Any] = {}
        offsets, whom = dict(sizes), {}
        for name, (own, t, rest) in gaps.items():
            total = sum(weight[c] for c in rest)
            functionals[name] = [(-weight[c] / total, points[c, t]) for c in rest]
            if covariates:
                functionals[name].append((1, points[own, t]))
                whom[name] = 1.0 * members[own]
            else:  # The cohort's own mean then needs no regression.
                offsets[name], whom[name] = (
                    np.nan_to_num(y),
                    1.0 * (members[own] & (when == t) & rows),
                )
        stage = Stage(
            Points.among(inputs, rows),
            functionals | {name: [] for name in sizes},
            treatments=at,
            columns=[*covariates, *keys],
            rows=part.sample[rows],
            offset=offsets,
        )
        return DesignPart.of([stage], y[rows], part.sample, whom)

    return CellChains(cells, contrasts, build)


def _sizes(
    part: TablePart, panel: Panel, cohorts: Cohorts, cells: Sequence[Cell]
) -> dict[str, Array]:
    starts = cohorts.starts(part.numbers(panel.first_treated))
    return {
        size: 1.0 * (starts == start) for size, start in {c.size: c.start for c in cells}.items()
    }


def _of_cohorts_with_effects(cells: Sequence[Cell], usable: Array) -> list[Cell]:
    """A cohort with no usable cell after its adoption only serves as a comparison."""
    kept = [cell for cell, has in zip(cells, usable, strict=True) if has]
    starts = {cell.start for cell in kept if cell.after}
    if not starts:
        raise InputError(
            "No cohort can be compared with two or more untreated units, both before and after it "
            "adopts. Check the times of adoption, and that units have the time just before theirs."
        )
    return [cell for cell in kept if cell.start in starts]
