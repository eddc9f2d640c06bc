"""The design of a continuous treatment that is given once."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.groups import grouped, with_group
from kernel_rdr.designs.outline import Curves, Outline, positions, spelt
from kernel_rdr.designs.partitioned import accepts_dask
from kernel_rdr.designs.roles import described, outcome_table, sampling_of
from kernel_rdr.designs.stage import Stage
from kernel_rdr.errors import Doubt, InputError, count
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.frames import Name, Names
from kernel_rdr.tables.table import Table

_DOSES = 11
_NEARBY = 20  # So many rows should lie within a tenth of the central range of each dose.


@accepts_dask
def dose_response(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    covariates: Names = (),
    doses: Any = None,
    by: Name | None = None,
    observed: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The mean outcome if everyone had each dose: `E E[Y | X, D = dose]`.

    The estimands are `"mean at 400"` for each dose, and `"slope"`, the mean derivative of the
    outcome in the dose at the doses that were observed. `result.curve()` and `result.plot()` give
    the curve with a joint band.

    `treatment` is a numeric column. `doses` are the values to ask about, and the default is eleven
    that span its central 90%. The other parameters are those of `treatment_effect`.
    """
    covariates = with_group(covariates, by)
    roles = {"outcome": [outcome], "treatment": [treatment], "covariates": covariates}
    [sampling] = sampling_of([data], sample_weight, cluster, missing)
    table = outcome_table(data, "data", roles, observed, sampling)
    given, seen = table.numbers(treatment), table.followed[-1]
    axis = doses if isinstance(doses, _Axis) else _Axis.of(table, treatment, doses)

    columns = [*described(covariates, table), Column(treatment)]
    inputs = np.column_stack([table.matrix(columns[:-1]), given])
    at = [inputs.shape[1] - 1]
    points: dict[str, Any] = {
        name: Points(inputs, at, np.array([[dose]])) for dose, name in axis.names.items()
    }
    # A central difference, which stays within the doses that occur.
    below, above = ((given + side * axis.step).clip(*axis.limits)[:, None] for side in (-1, 1))
    steepness = 1 / (above - below)[:, 0]
    points["slope"] = [
        (steepness, Points(inputs, at, above)),
        (-steepness, Points(inputs, at, below)),
    ]
    rows = table.sample[seen]
    stage = Stage(Points.among(inputs, seen), points, treatments=at, columns=columns, rows=rows)
    stage.discrete = ()  # Even a dose with few values is not compared level by level.

    title = f"Mean of {outcome} by dose of {treatment}"
    design = Design([stage], table.numbers(outcome), population=table.sample, title=title)
    lines = {"mean": axis.names}
    curves = Curves("dose", str(treatment), f"Mean of {outcome}", lines, axis.histogram)
    design._outline = Outline(headline="slope", curves=curves, doubts=axis.doubts)
    design._settled = {"doses": axis}
    return grouped(design, by)


class _Axis(NamedTuple):
    """What is taken from the doses of the whole frame."""

    names: dict[float, str]
    limits: tuple[float, float]
    step: float
    histogram: tuple[Array, Array]
    doubts: list[Doubt]

    @classmethod
    def of(cls, table: Table, treatment: Name, doses: Any) -> "_Axis":
        tally = table.tally([treatment])
        values = tally.values[treatment].to_numpy(float)
        order = values.argsort()
        values, rows, weights = values[order], tally.rows[order], tally.weights[order]
        if len(values) < 3:
            raise InputError(
                f"Treatment {treatment!r} has {count(len(values), 'value')}, too few for a curve. "
                "To compare two levels, use treatment_effect."
            )
        low, high = values[np.searchsorted(weights.cumsum() / weights.sum(), [0.05, 0.95])]
        if low == high:
            low, high = values[0], values[-1]
        central = values[(low <= values) & (values <= high)]
        if doses is None and len(central) <= _DOSES:
            doses = central
        elif doses is None:
            digits = 2 - math.floor(math.log10(high - low))
            doses = np.linspace(low, high, _DOSES).round(digits).clip(values[0], values[-1])
        doses = positions("doses", doses)
        names = {dose: f"mean at {text}" for dose, text in zip(doses, spelt(doses), strict=True)}
        shown = np.clip(
            [doses[0], doses[-1]] + (high - low) * np.array([-0.1, 0.1]), *values[[0, -1]]
        )
        histogram = np.histogram(values, 40, tuple(shown), weights=rows)
        doubts = list(_unsupported(names, values, rows, (high - low) / 10))
        return cls(names, (values[0], values[-1]), (high - low) / 1000, histogram, doubts)


def _unsupported(
    names: dict[float, str], values: Array, rows: Array, reach: float
) -> Iterator[Doubt]:
    for dose, name in names.items():
        nearby = int(rows[np.abs(values - dose) <= reach].sum())
        if not values[0] <= dose <= values[-1]:
            cause = f"it lies outside those in the data, {values[0]:g} to {values[-1]:g}"
        elif nearby < min(_NEARBY, rows.sum() / 50):
            cause = f"the data have {count(nearby, 'row')} within {reach:.3g} of it"
        else:
            continue
        yield Doubt(
            f"The dose of {name!r} has little support: {cause}. The estimate rests on "
            "extrapolation, which its interval does not show. Choose doses that more rows have.",
            (name,),
        )
