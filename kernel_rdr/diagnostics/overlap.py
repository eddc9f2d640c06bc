"""How much of a chain's counterfactual points lie where its stage has no rows.

Penalised weights stay calm there, so this looks at the design and not at the fit. Points are
compared with the rows that have their treatment level.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.assignment import assignment, distinct_rows, having
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import TRIM
from kernel_rdr.design.stage import Stage
from kernel_rdr.diagnostics.regions import REACH, RegionSearch, effective_size
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import argument, count, figure, listing
from kernel_rdr.tables.columns import MOST_CODES, Column, spans
from kernel_rdr.tables.sample import Sample

MOST_ROWS = 4000
_FEW = 10  # So few rows support nothing, unless the whole study is small.
# A share s of extrapolated points biases by order s, and noise is of order 1 / sqrt(n). A later
# stage is allowed more, since its points are only roughly those that carry weight.
_TOLERATED = {"first": 2.5, "later": 3.3}
_PLENTY = 4
_FEW_ROWS = "Ask about a level that more rows have."
_APART = 0.85  # If this share of an arm resembles no row of another, the two are wholly apart.
_DOSE_STEP = 1.0  # In standard deviations: doses this close count as the same.


class Draw(NamedTuple):
    """A draw of m from `rows` rows: the values of its free columns, its masses and its units."""

    values: Array
    masses: Array
    units: Array
    rows: int

    @classmethod
    def of(cls, points: Points, kept: Array, sample: Sample, weights: Array, most: int) -> "Draw":
        rows = np.flatnonzero(weights > 0)
        some = rows if len(rows) <= most else np.random.default_rng(0).choice(rows, most, False)
        masses = sample.raw_weights[some] * weights[some] * (len(rows) / max(len(some), 1))
        return cls(points.taken(some, kept), masses, sample.units[some], len(rows))

    @property
    def size(self) -> float:
        """The effective number of drawn rows, which is less if a few have much of the mass."""
        return effective_size(self.masses)

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        values, masses, units, rows = zip(*draws, strict=True)
        units = tuple(own * len(draws) + part for part, own in enumerate(units))
        return cls(np.vstack(values), np.concatenate(masses), np.concatenate(units), sum(rows))


class LevelSupport(NamedTuple):
    """The points that ask for one treatment level, the rows that have it, and how many ask."""

    points: Draw
    support: Draw
    asked: int


class OverlapGap(NamedTuple):
    """The unsupported share of a chain's points at one stage, and a phrase that says why."""

    share: float = 0.0
    reason: str = ""
    few_rows: bool = False
    remedy: str = ""


#: By stage and chain.
Gaps = dict[tuple[int, int], OverlapGap]
#: By stage and chain, and then by set of points and the treatment columns' values.
Supports = dict[tuple[int, int], dict[tuple[int, tuple[float, ...]], LevelSupport]]


def _cells(
    judged: Sequence[int], sizes: Sequence[int], levels: Sequence[Sequence[Array]], part: DesignPart
) -> Supports:
    """Draw the points and the supporting rows of each treatment level, on one part.

    Only the rows at a level that the stage before asked for pass their points on.

    A part draws in proportion to its share of the samples, whose whole `sizes` are given. Its
    rows also support the `levels[t][j]` that other parts ask for.
    """
    found: Supports = defaultdict(dict)
    most = math.ceil(MOST_ROWS * max(np.divide(list(map(len, part.samples)), sizes)))
    for chain in judged:
        reached = np.ones(len(part.population))
        if part.population_weights is not None:
            reached = part.population_weights[:, chain].clip(min=0)
        for t, (before, stage) in enumerate(zip(part.samples, part.stages, strict=False)):
            peers = stage.peers(chain)
            supporting = np.zeros(len(stage.inputs), dtype=bool)
            for j in np.flatnonzero(stage.signs[:, chain]).tolist():
                columns, values = assignment(stage, stage.points[j])
                kept = _free(stage, j)
                counted = reached if stage.by_row[j] is None else reached * (stage.by_row[j] != 0)
                for level in distinct_rows(np.vstack([values, levels[t][j]])):
                    asking = np.broadcast_to((values == level).all(axis=1), reached.shape)
                    alike = peers & having(stage, columns, level)
                    supporting |= alike
                    points = Draw.of(stage.points[j], kept, before, asking * counted, most)
                    support = Draw.of(Points(stage.inputs), kept, stage.rows, alike, most)
                    cell = LevelSupport(points, support, int(asking.sum()))
                    found[t, chain][j, tuple(level)] = cell
            reached = supporting
    return dict(found)


def _free(stage: Stage, j: int) -> Array:
    """The columns in which a set of points can differ from the rows that have its level."""
    return np.delete(np.arange(stage.inputs.shape[1]), list(assignment(stage, stage.points[j])[0]))


def gaps(dataset: DesignRows) -> Gaps:
    """Find the points that lack support, for each stage and chain that has enough of them."""
    design, sizes = dataset.design, [size.rows for size in dataset.sizes]
    levels = [[distinct_rows(assignment(s, at)[1]) for at in s.points] for s in design.stages]
    stand_ins = _stand_ins(design)
    judged = sorted(set(stand_ins))
    found, parts = {}, dataset.rows.each(partial(_cells, judged, sizes, levels))
    for t, chain in dict.fromkeys(key for part in parts for key in part):
        stage, pieces = design.stages[t], defaultdict(list)
        for part in parts:
            for key, cell in part.get((t, chain), {}).items():
                pieces[key].append(cell)
        sides = (zip(*one, strict=True) for one in pieces.values())
        cells = (LevelSupport(Draw.joined(p), Draw.joined(s), sum(n)) for p, s, n in sides)
        asked = [(j, cell) for (j, _), cell in zip(pieces, cells, strict=True) if cell.points.rows]
        joined = [cell for _, cell in asked]
        total = sum(cell.points.masses.sum() for cell in joined)
        rows = sum(c.points.rows * c.points.size / len(c.points.masses) for c in joined)
        rows = min(rows, MOST_ROWS)
        tolerated = min(_TOLERATED["later" if t else "first"] / math.sqrt(rows or 1), 0.5)
        each = [_gap(cell, stage, _free(stage, j), chain, tolerated) for j, cell in asked]
        masses = [cell.points.masses.sum() for cell in joined]
        shares = np.multiply([gap.share for gap in each], masses) / total
        if sum(shares) >= tolerated:
            worst = int(np.argmax(shares))
            gap = each[worst]._replace(share=float(sum(shares)))
            remedy = design.question.if_no_overlap
            if gap.few_rows and stage.group_of(chain) is not None:
                remedy = "Merge small groups."
            elif design.question.treatment and not t:
                remedy = _FEW_ROWS if gap.few_rows else _remedy(design, chain, *asked[worst], parts)
            found[t, chain] = gap._replace(remedy=remedy)
    return {
        (t, chain): found[t, judge]
        for chain, judge in enumerate(stand_ins)
        for t, stage in enumerate(design.stages)
        if (t, judge) in found and stage.signs[:, chain].any()
    }


def _remedy(
    design: Design, chain: int, j: int, cell: LevelSupport, parts: Sequence[Supports]
) -> str:
    """For an arm that some points lack, see whether the other arms resemble its own rows."""
    stage, question = design.stages[0], design.question
    others = defaultdict(list)
    for part in parts:
        for (t, other), cells in part.items():
            for (at, level), own in cells.items() if not t else ():
                if at != j and stage.group_of(other) == stage.group_of(chain):
                    others[level, other].append(own.support)
    rivals = {level: Draw.joined(draws) for (level, _), draws in others.items()}.values()
    tolerated = min(_TOLERATED["first"] / math.sqrt(cell.support.size), 0.5)
    turned = (LevelSupport(cell.support, one, cell.support.rows) for one in rivals)
    found = (_gap(one, stage, _free(stage, j), chain, tolerated) for one in turned)
    share = max((gap.share for gap in found), default=1)
    if share > _APART:
        return (
            "The arms hardly share any kind of row, so no other target would help. If a cutoff "
            "decides the treatment, use a regression discontinuity, which this library lacks."
        )
    if share < tolerated and question.takes_target and stage.group_of(chain) is None:
        arm = design.chains[chain].partition(" ")[0]
        return "Average over that arm only, with " + argument("target", arm) + ". Or " + TRIM + "."
    return question.if_no_overlap


def _stand_ins(design: Design) -> list[int]:
    """Choose for each chain the first of the longest chains that ask for the same points.

    A variant has that of the chain which it varies.
    """
    whom, subsets = design.population_weights, design.stages[0].subsets
    paths = [
        (
            None if whom is None else (whom[:, chain] > 0).tobytes(),
            (design.stages[0].group_of(chain), subsets and subsets.of_chain[chain]),
            *(own.tobytes() for s in design.stages if (own := s.signs[:, chain] != 0).any()),
        )
        for chain in range(len(design.chains))
    ]
    longest: dict[tuple, int] = {}
    own = (chain for chain, name in enumerate(design.chains) if name not in design.variants)
    for chain in sorted(own, key=lambda chain: -len(paths[chain])):
        for length in range(3, len(paths[chain]) + 1):
            longest.setdefault(paths[chain][:length], chain)
    found = {design.chains[c]: longest.get(path, c) for c, path in enumerate(paths)}
    return [found[design.variants.get(name, name)] for name in design.chains]


def overlap_doubts(design: Design, found: Gaps) -> Iterator[Doubt]:
    """Warn of each chain's first stage with a gap. Chains that share that gap share the doubt."""
    sharing = defaultdict(list)
    for chain in range(len(design.chains)):
        if stages := sorted(t for t, which in found if which == chain):
            sharing[stages[0], found[stages[0], chain]].append(chain)
    for (t, gap), chains in sharing.items():
        names = [design.chains[chain] for chain in chains]
        names = [name for name in names if name not in design.variants]
        yield Doubt(
            "extrapolation",
            f"The estimate of {listing(names)} rests on "
            f"extrapolation: at stage {t}, {gap.share:.0%} of its counterfactual points lack "
            f"support, since {gap.reason}. The interval does not show poor overlap. " + gap.remedy,
            design.built_on(chains),
            stage=t,
        )


def _gap(cell: LevelSupport, stage: Stage, kept: Array, chain: int, tolerated: float) -> OverlapGap:
    support, in_group = cell.support, stage.group_of(chain) is not None
    if not support.rows:
        return OverlapGap(1.0, "no row follows it, so it is not identified by the data", True)
    if support.rows < _FEW and (in_group or cell.asked >= _FEW * support.rows):
        return OverlapGap(1.0, f"it is followed by only {count(support.rows, 'row')}", True)

    searched: list[int] = []
    found = []
    for column, span in zip(stage.columns, spans(stage.columns).values(), strict=True):
        searched += span if len(span) <= MOST_CODES and not column.coded else []
        if (len(span) > 1 or column.coded) and span.start not in stage.treatments:
            at = slice(*kept.searchsorted([span.start, span.stop]))
            found.append(_empty_levels(cell, column, at))
    places = np.flatnonzero(np.isin(kept, searched))
    return max([*found, _empty_region(cell, stage, kept[places].tolist(), places, tolerated)])


def _empty_levels(cell: LevelSupport, column: Column, at: slice) -> OverlapGap:
    """The points in the levels of a category that have no row, beyond what chance explains."""
    points, support = (column.codes(draw.values[:, at]) for draw in cell[:2])
    levels = len(column.levels or ())
    shares = np.bincount(points, cell.points.masses, levels) / cell.points.masses.sum()
    empty = (np.bincount(support, minlength=levels) == 0) & (shares > 0)
    # Chance is judged by half of the rows, since ordinary confounding empties some levels too.
    excess = shares @ (empty - np.exp(-len(support) * shares / 2))
    where = f"{count(int(empty.sum()), 'level')} of {column.name!r}"
    return OverlapGap(max(float(excess), 0.0), f"no comparable row is in {where}")


def _empty_region(
    cell: LevelSupport, stage: Stage, columns: list[int], places: Array, tolerated: float
) -> OverlapGap:
    points, support, labels = cell.points, cell.support, [*map(stage.labels.__getitem__, columns)]
    values = np.vstack([points.values[:, places], support.values[:, places]])
    for at, j in enumerate(columns):
        # A policy may pile its points on one dose, which no row has exactly.
        is_dose = j in stage.treatments and j not in stage.discrete
        if is_dose and (step := _DOSE_STEP * support.values[:, places[at]].std()):
            middle = np.median(points.values[:, places[at]])
            values[:, at] = middle + step * np.round((values[:, at] - middle) / step)
    # Where the rows far outnumber the points, a small share of them is still plenty.
    reach = REACH * max(1, support.rows / points.rows / _PLENTY)
    units = np.r_[points.units, support.units]
    search = RegionSearch(values, points.masses, support.masses, units, reach)
    region = search.emptiest(tolerated)
    bounds = []
    for j, low, high in region.bounds:
        least, most = figure(low, 3), figure(high, 3)
        extent = f"equal to {least}" if low == high else f"from {least} to {most}"
        bounds.append(f"{labels[j]!r} {extent}")
    what = " and ".join(bounds) or "their combination of values"
    rows = round(region.rows * support.rows)
    if rows < _FEW:
        return OverlapGap(region.excess, f"hardly any comparable row has {what}")
    theirs = f"only {region.rows:.1%} of the comparable rows do (about {rows:,})"
    return OverlapGap(region.excess, f"{region.points:.0%} of them have {what}, but {theirs}")
