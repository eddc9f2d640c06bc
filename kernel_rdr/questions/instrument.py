"""The design of an instrument."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design, designed
from kernel_rdr.design.groups import with_group
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Estimand, Hypothesis, Question, Ratio, as_labels
from kernel_rdr.design.roles.arms import Arms, is_zero
from kernel_rdr.design.stage import stage_on
from kernel_rdr.errors import InputError, argument, listing
from kernel_rdr.memory import within_memory
from kernel_rdr.tables.columns import MOST_CODES, Column, as_numbers, knots, levels_of, spans
from kernel_rdr.tables.frames import Name, Names
from kernel_rdr.tables.table import Table, sampling_of
from kernel_rdr.tables.table_part import TablePart

_INTERVAL = "The effect has Anderson and Rubin's interval, which allows for a weak instrument."
_EFFECT = Ratio(
    "reduced_form",
    "first_stage",
    if_zero="the instrument does not move the treatment, so the effect has no estimate. Check the "
    "two columns.",
    if_weak="the instrument is weak: its first stage is only {strength:.2f} standard errors from "
    "zero. The data cannot limit the effect, and its standard error is no guide. Report the "
    "reduced form, or find a stronger instrument.",
)


@within_memory("Building the design")
def instrument(
    data: Any,
    *,
    outcome: Name,
    treatment: Name,
    instrument: Name,
    covariates: Names = (),
    control: Any = None,
    by: Name | None = None,
    modifiers: Names = (),
    sample_weight: Name | None = None,
    cluster: Name | None = None,
    missing: str = "error",
) -> Design:
    """The effect of a treatment on those whose treatment an instrument moves.

    The estimands are the instrument's effect on the outcome, `reduced_form`, its effect on the
    treatment, `first_stage`, and their ratio, `effect`. The ratio has Anderson and Rubin's interval
    and p-value, which hold however weak the instrument is. If that interval is unbounded, the fit
    warns.

    `instrument` has two levels, and `control` may name the one that comes first. Or it
    is a number with more values, and its two effects are then average derivatives. `treatment` is
    any numeric column. The other parameters are those of `treatment_effect`.
    """
    covariates = with_group(covariates, by, modifiers)
    roles = {"outcome": [outcome], "treatment": [treatment], "instrument": [instrument]}
    [sampling] = sampling_of([data], sample_weight, cluster, missing, by)
    advice = "This design takes no " + argument("observed") + " column."
    table = Table(data, "data", {**roles, "covariates": covariates}, **sampling, advice=advice)
    if np.ptp(table.numbers(treatment)) == 0:
        raise InputError(f"Treatment {treatment!r} is the same in every row. Check the column.")
    two = len(levels_of(table.values(instrument))) <= 2
    move = (_two_levels if two else _slope)(table, instrument, control, outcome)
    columns = [*table.described(covariates), move.column]
    at, responses = spans(columns)[instrument], {"outcome": outcome, "treatment": treatment}
    chains = {f"{role} {end}": (role, end) for role in responses for end in move.signs}

    def build(part: TablePart) -> DesignPart:
        inputs, seen = part.matrix(columns), part.known(outcome)
        points = dict(zip(move.signs, move.functionals(inputs, at), strict=True))
        by_chain = {name: points[end] for name, (_, end) in chains.items()}
        stage = stage_on(part.sample, seen, inputs, columns, by_chain, at)
        values = {"outcome": part.numbers(outcome), "treatment": part.numbers(treatment)[seen]}
        outcomes = {name: values[role] for name, (role, _) in chains.items()}
        inner = 1.0 * ~np.isin(inputs[:, at.start], move.heaps)
        whom = dict.fromkeys(chains, inner) if move.heaps else None
        return DesignPart.of([stage], outcomes, part.sample, whom)

    effects = (
        Estimand(name, {f"{role} {end}": sign for end, sign in move.signs.items()})
        for name, role in zip(("reduced_form", "first_stage"), responses, strict=True)
    )
    hidden = (Estimand(name, shown=False) for name in chains)
    question = Question(
        f"Effect of {treatment} on {outcome}, with the instrument {instrument}",
        [*hidden, *effects, Estimand("effect", _EFFECT)],
        headline="effect",
        hypotheses=[Hypothesis("the first stage is zero", ["first_stage"], as_f=True)],
        notes=[f"The reduced form and the first stage {move.meaning}.", _INTERVAL],
    )
    return designed(question, build, table, by=by, modifiers=modifiers)


class _Move(NamedTuple):
    """How the instrument is moved: some functionals, from the inputs and its place among them.

    The rows whose instrument has one of the values `heaps` are not moved.
    """

    column: Column
    signs: dict[str, float]
    functionals: Callable[[Array, range], Iterable[Any]]
    meaning: str
    heaps: Sequence[float] = ()


def _two_levels(table: Table, name: Name, control: Any, outcome: Name) -> _Move:
    if len(levels := levels_of(table.values(name))) < 2:
        raise InputError(f"Instrument {name!r} is the same in every row. Check the column.")
    if control is None and not any(map(is_zero, levels)):
        control = levels[0]  # The effect is the same either way.
    arms = Arms.read(table, name, control, table.known(outcome), "instrument")
    off, on = (f"{name}={arms.column.shown(level)}" for level in arms.levels.values())

    def points(inputs: Array, at: range) -> Iterable[Points]:
        return arms.assigned(inputs, at).values()

    return _Move(arms.column, {f"at {off}": -1, f"at {on}": 1}, points, f"compare {on} with {off}")


def _slope(table: Table, name: Name, control: Any, outcome: Name) -> _Move:
    if (levels := table.described([name])[0].levels) or control is not None:
        cause = f"has the levels {listing(levels)}" if levels else "has many values, and no control"
        remedy = "Pass two levels, or a number without " + argument("control") + "."
        raise InputError(f"Instrument {name!r} {cause}. " + remedy)
    tally = table.tally([name])
    order = (values := as_numbers(name, tally.values[name])).argsort()
    values, (low, high) = values[order], tally.quantiles(name, [0.05, 0.95])
    step = (high - low or np.ptp(values)) / 1000

    def derivative(inputs: Array, at: range) -> list[Any]:
        z = inputs[:, at.start]
        below, above = ((z + side * step).clip(values[0], values[-1]) for side in (-1, 1))
        if len(values) <= MOST_CODES:  # Nothing is known between such values.
            own, last = values.searchsorted(z), len(values) - 1
            below, above = values[(own - 1).clip(0, last)], values[(own + 1).clip(0, last)]
        ends = ((side / (above - below), end) for side, end in ((1, above), (-1, below)))
        return [[(c, Points(inputs, list(at), end[:, None])) for c, end in ends]]

    # A derivative is very noisy at a heap of rows on the edge, and where a logarithm is steep.
    rows = tally.rows[order]
    heaps = [values[j] for j in (0, -1) if len(values) > MOST_CODES and rows[j] > rows.sum() / 20]
    whom = f", in the rows where it is not {' or '.join(as_labels(heaps))}" if heaps else ""
    column = Column(name, knots=knots(values, rows), keeps_scale=True)
    meaning = f"are mean changes for one more unit of {name}{whom}"
    return _Move(column, {"slope": 1}, derivative, meaning, heaps)
