"""The design of a continuous treatment that is given once."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Axis, Estimand, Question, as_labels, positions
from kernel_rdr.design.stage import stage_on
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import Column, as_numbers, knots
from kernel_rdr.tables.frames import Name, Names, optional_name
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_DOSES = 11
_NEARBY = 20  # So many rows should lie within a tenth of the central range of each dose.


@within_memory("Building the design")
def dose_response(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    covariates: Names = (),
    doses: Any = None,
    by: Name | None = None,
    modifiers: Names = (),
    observed: Name | None = None,
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The mean outcome if everyone had each dose: `E E[Y | X, D = dose]`.

    The estimands are `"mean at 400"` for each dose, and `"slope"`, the mean derivative of the
    outcome in the dose at the doses that were observed. If many rows have a dose of zero, the
    outcome may jump from there, and the slope is that among the other rows. `result.curve()` and
    `result.plot()` give the curve with a joint band.

    `treatment` is a numeric column. `doses` are the values to ask about, and the default is eleven
    that span its central 90%. The other parameters are those of `treatment_effect`.
    """
    covariates = with_group(covariates, by, modifiers)
    roles = {"outcome": [outcome], "treatment": [treatment], "covariates": covariates}
    [sampling] = sampling_of([data], sample_weight, cluster, missing, by)
    table = Table(data, "data", roles, observed=optional_name(observed), **sampling)
    found = _Doses.of(table, treatment, doses)
    dose_columns = [Column(treatment, knots=found.knots)]
    if found.some_have_none:  # The outcome may jump from no dose to any.
        dose_columns.append(Column(f"any_{treatment}", positive=treatment))
    columns = [*table.described(covariates), *dose_columns]

    def build(part: TablePart) -> DesignPart:
        inputs, seen = part.matrix(columns), part.known(outcome)
        at = list(range(inputs.shape[1] - len(dose_columns), inputs.shape[1]))

        def with_dose(values: Any) -> Points:
            return Points(inputs, at, np.hstack([one.encode(values) for one in dose_columns]))

        points: dict[str, Any] = {name: with_dose([dose]) for dose, name in found.names.items()}
        # A central difference, which stays within the doses that occur.
        given = inputs[:, at[0]].clip(*found.limits)
        below, above = ((given + side * found.step).clip(*found.limits) for side in (-1, 1))
        steepness = 1 / (above - below)
        points["slope"] = [(steepness, with_dose(above)), (-steepness, with_dose(below))]
        stage = stage_on(part.sample, seen, inputs, columns, points, at)
        whom = {"slope": inputs[:, -1]} if found.some_have_none else None
        return DesignPart.of([stage], part.numbers(outcome), part.sample, whom)

    note = (
        f"Many rows have no dose, so the slope is that among the rows with {treatment} above zero. "
        f"The column any_{treatment} lets the outcome jump from no dose to any."
    )
    means = (Estimand(name, curve="mean", position=dose) for dose, name in found.names.items())
    observed_doses = "Observed doses", *found.histogram
    question = Question(
        f"Mean of {outcome} by dose of {treatment}",
        [*means, Estimand("slope")],
        headline="slope",
        axis=Axis("dose", str(treatment), f"Mean of {outcome}", observed_doses),
        notes=[note] if found.some_have_none else [],
        doubts=found.doubts,
        if_no_overlap="Choose doses that rows of every kind have, or restrict the population.",
    )
    return designed(question, build, table, by=by, modifiers=modifiers)


class _Doses(NamedTuple):
    """What is taken from the doses of the whole frame.

    `some_have_none` says that zero stands out as a mass of its own. `limits` then leaves it out.
    """

    names: dict[float, str]
    limits: tuple[float, float]
    step: float
    knots: tuple[float, ...]
    some_have_none: bool
    histogram: tuple[Array, Array]
    doubts: list[Doubt]

    @classmethod
    def of(cls, table: Table, treatment: Name, doses: Any) -> "_Doses":
        tally = table.tally([treatment])
        values = as_numbers(treatment, tally.values[treatment])
        order = values.argsort()
        values, rows = values[order], tally.rows[order]
        if len(values) < 3:
            raise InputError(
                f"Treatment {treatment!r} has {count(len(values), 'value')}, too few for a curve. "
                "To compare two levels, use treatment_effect."
            )
        low, high = tally.quantiles(treatment, [0.05, 0.95])
        if low == high:
            low, high = values[0], values[-1]
        central = values[(low <= values) & (values <= high)]
        if doses is None and len(central) <= _DOSES:
            doses = central
        elif doses is None:
            digits = 2 - math.floor(math.log10(high - low))
            doses = np.linspace(low, high, _DOSES).round(digits).clip(values[0], values[-1])
        doses = positions("doses", doses)
        names = {x: f"mean at {text}" for x, text in zip(doses, as_labels(doses), strict=True)}
        margins = (high - low) * np.array([-0.1, 0.1])
        shown = np.clip(np.add([doses[0], doses[-1]], margins), *values[[0, -1]])
        histogram = np.histogram(values, 40, tuple(shown), weights=rows)
        doubts = list(_unsupported(names, values, rows, (high - low) / 10))
        none = bool(values[0] == 0 and rows[0] >= max(rows.sum() / 20, 2 * rows[1:].max()))
        dosed = values[int(none) :]
        limits, step = (dosed[0], dosed[-1]), (high - low) / 1000
        return cls(names, limits, step, knots(dosed, rows[int(none) :]), none, histogram, doubts)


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
            "unsupported_dose",
            f"The dose of {name!r} has little support: {cause}. The estimate rests on "
            "extrapolation, which its interval does not show. Choose doses that more rows have.",
            (name,),
        )
