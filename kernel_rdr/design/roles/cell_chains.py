"""The chains behind a panel's cells: from changes within units, or from repeated cross-sections."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points, changed
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import as_labels
from kernel_rdr.design.roles.cohorts import Cell, Cohorts
from kernel_rdr.design.roles.panel import Panel
from kernel_rdr.design.stage import StageSubsets, stage_on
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


def unseen_lead(panel: Panel, cohorts: Cohorts) -> int:
    """For how many of its last periods a unit may respond to an adoption that no row shows.

    This is zero if no cohort would keep an effect without those periods.
    """
    times, lead = cohorts.clock.times, cohorts.anticipation * panel.is_flag
    return lead if times.searchsorted(min(cohorts.sizes)) + lead < len(times) else 0


def from_changes(table: Table, panel: Panel, cohorts: Cohorts) -> CellChains:
    """A cell is its cohort's mean of `change - f(covariates)`, with f from the comparison units.

    A unit serves each cell whose two times it has.
    """
    outcomes, columns = panel.outcomes(cohorts.clock), table.described(panel.covariates)
    possible, lead = list(cohorts.cells()), unseen_lead(panel, cohorts)

    def sides(part: TablePart, cells: Sequence[Cell]) -> tuple[Array, Array]:
        """Two masks, (cells, units): each cell's own units, and its comparison units."""
        adopts, has = part.numbers(panel.first_treated), np.array([*map(part.known, outcomes)])
        starts, places = cohorts.starts(adopts), cohorts.places(adopts)
        others = {own: np.isin(places, own) for own in {cell.compared for cell in cells}}
        both = has[[cell.base for cell in cells]] & has[[cell.time for cell in cells]]
        own = starts == np.array([cell.start for cell in cells])[:, None]
        last = len(has) - 1 - has[::-1].argmax(axis=0)
        adopter = np.isin(starts, [*cohorts.sizes])
        calm = np.array([(last >= cell.time + lead) | adopter for cell in cells])
        return both & own, both & calm & np.array([others[cell.compared] for cell in cells])

    treated, compared = table.total(lambda part: np.sum(sides(part, possible), axis=2))
    cells = _of_cohorts_with_effects(possible, (treated >= 1) & (compared >= 2))
    gappy = {j for j, name in enumerate(outcomes) if name in table.gaps and panel.missing == "keep"}
    keys = [
        (c.compared, frozenset(gappy & {c.base, c.time}), (lead and gappy and c.time) or 0)
        for c in cells
    ]
    # Cells with the same key have the same comparison units, and one of them stands for all.
    stand_in = {key: j for j, key in enumerate(keys)}
    firsts, subset = np.unique([stand_in[key] for key in keys], return_inverse=True)

    def build(part: TablePart) -> DesignPart:
        y, (own, others) = [*map(part.numbers_or_nan, outcomes)], sides(part, cells)
        inputs = part.matrix(columns) if columns else np.ones((len(y[0]), 1))
        rows = others.sum(axis=0) > 0
        changes = {cell.name: np.nan_to_num(y[cell.time] - y[cell.base]) for cell in cells}
        sizes, everyone = _sizes(part, panel, cohorts, cells), Points(inputs)
        terms = {name: [(-1, everyone)] if name in changes else [] for name in (*changes, *sizes)}
        named = columns or [Column("constant")]
        stage = stage_on(part.sample, rows, inputs, named, terms, offset=changes | sizes)
        responses = {n: (changes[n] * mask)[rows] for n, mask in zip(changes, others, strict=True)}
        responses |= {name: np.zeros(len(stage.inputs)) for name in sizes}
        whom = dict(zip(changes, 1.0 * own, strict=True))
        found = DesignPart.of([stage], responses, part.sample, whom)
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
    sections = _CrossSections.of(table, panel, cohorts)
    possible = list(cohorts.cells())
    cells = _of_cohorts_with_effects(possible, np.array(list(map(sections.usable, possible))))
    times, gaps, contrasts = as_labels(cohorts.clock.labels), dict[str, Any](), {}
    for cell in cells:
        own, rest = sections.names[cell.start], sections.compared(cell)
        ends = [f"gap of {own} to {', '.join(rest)} at {times[t]}" for t in (cell.base, cell.time)]
        gaps |= {ends[0]: (own, cell.base, rest), ends[1]: (own, cell.time, rest)}
        contrasts[cell.name] = {ends[0]: -1.0, ends[1]: 1.0}
    columns = table.described(panel.covariates), *sections.encoding(table.unused_name("cell"))
    return CellChains(cells, contrasts, partial(sections.build, cells, gaps, *columns))


class _CrossSections(NamedTuple):
    """The cohorts of repeated cross-sections, those that only serve as comparisons included.

    `names` has the adopters' by their start. `seen` lists each cohort's name with each time at
    which it has rows. `places` and `weights` have each one's first treated time and total weight.
    """

    panel: Panel
    cohorts: Cohorts
    names: dict[float, str]
    seen: Sequence[tuple[str, int]] = ()
    places: Mapping[str, float] = {}
    weights: Mapping[str, float] = {}

    @classmethod
    def of(cls, table: Table, panel: Panel, cohorts: Cohorts) -> "_CrossSections":
        labels = as_labels([*map(cohorts.clock.label, cohorts.sizes)])
        found = cls(panel, cohorts, dict(zip(cohorts.sizes, labels, strict=True)))
        keys = [panel.first_treated, panel.time]
        tally = table.tally([*keys, panel.outcome] if panel.outcome in table.gaps else keys)
        adopts, when = (tally.values[name].to_numpy() for name in keys)
        who = found.named(adopts)
        seen = sorted({(name, int(time)) for name, time in zip(who, when, strict=True) if name})
        places = dict(zip(who, cohorts.places(adopts), strict=True))
        weights = {name: float(tally.weights[who == name].sum()) for name, _ in seen}
        return found._replace(seen=seen, places=places, weights=weights)

    def named(self, adopts: Array) -> Array:
        """Name each row's cohort. The name is empty if it is treated too early to be of use."""
        distinct, at = np.unique(adopts, return_inverse=True)
        places, times = self.cohorts.places(distinct), len(self.cohorts.clock.times)
        rest = [
            "never" if p == np.inf else f"period {p + 1:g}" if p >= times else "" for p in places
        ]
        names = map(self.names.get, self.cohorts.starts(distinct).tolist(), rest)
        return np.array(list(names), dtype=object)[at]

    def compared(self, cell: Cell) -> list[str]:
        """List the cohorts that a cell can be compared with."""
        allowed = (name for name in self.weights if self.places[name] in cell.compared)
        return [name for name in allowed if {(name, cell.base), (name, cell.time)} <= {*self.seen}]

    def usable(self, cell: Cell) -> bool:
        own = {(self.names[cell.start], t) for t in (cell.base, cell.time)}
        return bool(self.compared(cell)) and own <= {*self.seen}

    def encoding(self, name: str) -> tuple[list[Column], dict[tuple[str, int], Array]]:
        """Return the columns of the cohort, the time and both, and their values by `seen`."""
        times = as_labels(self.cohorts.clock.labels)
        levels = {(own, t): (own, times[t], f"{own} at {times[t]}") for own, t in self.seen}
        keys = [
            Column(self.panel.first_treated, tuple(self.weights)),
            Column(self.panel.time, tuple(times[t] for t in sorted({t for _, t in self.seen}))),
            Column(name, tuple(both for _, _, both in levels.values())),
        ]
        values = zip(*levels.values(), strict=True)
        codes = np.hstack([key.encode(own) for key, own in zip(keys, values, strict=True)])
        return keys, dict(zip(levels, codes[:, None], strict=True))

    def build(
        self,
        cells: Sequence[Cell],
        gaps: Mapping[str, tuple[str, int, Sequence[str]]],
        covariates: Sequence[Column],
        keys: Sequence[Column],
        codes: Mapping[tuple[str, int], Array],
        part: TablePart,
    ) -> DesignPart:
        """Build a chain for each of the `gaps`, which have a cohort, a time and its comparisons."""
        panel, weights = self.panel, self.weights
        who, when = self.named(part.numbers(panel.first_treated)), part.numbers(panel.time)
        y, members = part.numbers_or_nan(panel.outcome), {name: who == name for name in weights}
        rows = (who != "") & ~np.isnan(y)
        inputs = np.pad(part.matrix(covariates), ((0, 0), (0, sum(key.width for key in keys))))
        at = list(range(sum(column.width for column in covariates), inputs.shape[1]))
        for (name, t), code in codes.items():
            inputs[np.ix_(members[name] & (when == t), at)] = code
        points = {key: Points(inputs, at, code) for key, code in codes.items()}
        sizes = _sizes(part, panel, self.cohorts, cells)
        terms, offsets, whom = dict[str, Any](), dict(sizes), {}
        for name, (own, t, rest) in gaps.items():
            total = sum(weights[c] for c in rest)
            terms[name] = [(-weights[c] / total, points[c, t]) for c in rest]
            if covariates:
                terms[name].append((1, points[own, t]))
                whom[name] = 1.0 * members[own]
            else:  # The cohort's own mean then needs no regression.
                offsets[name] = np.nan_to_num(y)
                whom[name] = 1.0 * (members[own] & (when == t) & rows)
        terms |= {name: [] for name in sizes}
        stage = stage_on(part.sample, rows, inputs, [*covariates, *keys], terms, at, offsets)
        return DesignPart.of([stage], y[rows], part.sample, whom)


def _sizes(
    part: TablePart, panel: Panel, cohorts: Cohorts, cells: Sequence[Cell]
) -> dict[str, Array]:
    starts = cohorts.starts(part.numbers(panel.first_treated))
    named = {cell.size: cell.start for cell in cells}
    return {size: 1.0 * (starts == start) for size, start in named.items()}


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
