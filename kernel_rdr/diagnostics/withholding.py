"""A design as it would be if some covariates had not been measured."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from kernel_rdr.arrays import Array, changed
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError, argument, suggestion
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name


def withheld(dataset: DesignRows, names: Sequence[Name]) -> DesignRows:
    """Make these columns constant, so that any tuned model still fits the inputs."""
    stages = dataset.design.stages
    grouped = [[one.groups.columns] if one.groups else [] for one in stages]
    each = zip(stages, grouped, strict=True)
    covariates = {name for one, own in each for name, at in one.baseline.items() if at not in own}
    if not names:
        raise InputError("A benchmark needs covariates. Name one or several.")
    for name in names:
        if name not in covariates:
            fault = f"{name!r} is not a covariate that a benchmark can leave out, as a treatment "
            offer = suggestion(name, sorted(covariates, key=str))
            raise InputError(fault + "and the column of " + argument("by") + f" are not. {offer}")
    names = [*names, *{c.name for s in stages for c in s.columns if c.missing in names}]
    # A row near the middle of the first of the columns gives the constants.
    rows = []
    for stage in stages:
        first = next((at.start for name, at in spans(stage.columns).items() if name in names), 0)
        rows.append(stage.inputs[stage.inputs[:, first].argsort()[len(stage.inputs) // 2]])

    def change(part: DesignPart) -> DesignPart:
        return part.replaced(stages=tuple(map(partial(_constant, names), part.stages, rows)))

    design = Design.of_part(change(dataset.design), dataset.design.question, dataset.design.plan)
    return DesignRows(design, dataset.rows.over(dataset.rows.keep(change)))


def _constant(names: Sequence[Name], stage: Stage, row: Array) -> Stage:
    columns = [j for name, at in spans(stage.columns).items() if name in names for j in at]
    arrays = {id(base): base for base in (stage.inputs, *(at.base for at in stage.points))}
    for key, base in arrays.items():
        arrays[key] = base.copy()
        arrays[key][:, columns] = row[columns]
    points = tuple(replace(at, base=arrays[id(at.base)]) for at in stage.points)
    inputs = arrays[id(stage.inputs)]
    return changed(stage, inputs=inputs, points=points, withheld=tuple(map(str, names)))
