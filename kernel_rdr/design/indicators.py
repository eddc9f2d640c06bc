"""From the codes of a category with very many levels to the indicators that most models need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernel_rdr.arrays import Array, Points, changed
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import count
from kernel_rdr.memory import require_memory
from kernel_rdr.tables.columns import spans

_REMEDY = "Merge rare levels, or use the default model, which needs no indicators for so many."


def with_indicators(part: DesignPart) -> DesignPart:
    return part.replaced(stages=tuple(map(_widened, part.stages)))


def _widened(stage: Stage) -> Stage:
    columns = tuple(replace(column, coded=False) for column in stage.columns)
    pairs = list(zip(spans(stage.columns).values(), spans(columns).values(), strict=True))
    moved = [j for old, new in pairs for j in new[: len(old)]]
    width = sum(column.width for column in columns)

    def wide(values: Array) -> Array:
        extent = f"{count(len(values), 'row')} of {count(width, 'column')}"
        require_memory("The design", 8.0 * len(values) * width, extent, _REMEDY)
        found = np.zeros((len(values), width))
        found[:, moved] = values
        for old, new in (pair for pair in pairs if len(pair[0]) < len(pair[1])):
            found[:, new.start] = 0
            found[np.arange(len(values)), new.start + values[:, old.start].astype(int)] = 1
        return found

    def at(places: Sequence[int]) -> tuple[int, ...]:
        return tuple(moved[j] for j in places)

    bases = {id(base): base for base in (stage.inputs, *(one.base for one in stage.points))}
    bases = {key: wide(base) for key, base in bases.items()}
    if groups := stage.groups:
        first, last = moved[groups.columns[0]], moved[groups.columns[-1]]
        groups = groups._replace(columns=range(first, last + 1))
    points = tuple(Points(bases[id(p.base)], list(at(p.columns)), p.values) for p in stage.points)
    roles = {name: at(getattr(stage, name)) for name in ("treatments", "modifiers", "discrete")}
    inputs = bases[id(stage.inputs)]
    return changed(stage, inputs=inputs, points=points, columns=columns, groups=groups, **roles)
