"""A stage's fitted functions at new rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design
from kernel_rdr.design.new_rows import encoded
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, listing
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.recursion import Function
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.frames import Name

#: Each set of points, and its coefficient in each chain.
Terms = list[tuple[Points, Array]]
_BY_HAND = "Write the values that it would set into data, and call regression(data, stage=0)."


def regression(record: FitRecord, combination: Array, t: int, data: Any) -> pd.Series:
    chain, *others = record.distinct_links(combination, t)
    if others:
        raise InputError(
            f"At stage {t}, each side of this estimand has its own regression. Ask for one of "
            f"{listing(record.involved(combination))}, or for conditional(data)."
        )
    inputs, index = encoded(record.design.stages[t], data)
    values = record.fits[t].regression(Points(inputs))[:, chain]
    return pd.Series(values, index, name="regression")


def representer(record: FitRecord, combination: Array, t: int, data: Any) -> pd.Series:
    function = record.fits[t].representer
    if function is None:
        raise InputError(
            "Targeting, and Balance with on_path, simplex or cap, give each row a weight of its "
            "own, so there is no function to evaluate. Use weights()."
        )
    inputs, index = encoded(record.design.stages[t], data)
    return pd.Series(function(Points(inputs)) @ combination, index, name="representer")


def conditional(record: FitRecord, combination: Array, data: Any) -> pd.Series:
    stage, _ = record.design.stages[0], fixed_terms(record.design, combination)
    inputs, index = encoded(stage, data, unread=stage.treatments)
    return pd.Series(possible_values(record, combination, inputs), index, name="conditional")


def possible_values(record: FitRecord, combination: Array, inputs: Array) -> Array:
    """The conditional values, with each risk within its limits and rising along its curve."""
    design, chains, used = record.design, record.inference.chains, np.flatnonzero(combination)
    function = record.fits[0].regression
    if not np.isfinite(chains.high[used]).all():
        return at_inputs(function, fixed_terms(design, combination), inputs)
    total = np.zeros(len(inputs))
    for chain in used.tolist():
        curve = next((own for own in design.risk_curves if chain in own), [chain])
        terms = fixed_terms(design, 1.0 * (np.arange(len(combination)) == chain))
        values = sum(s[chain] * function(replace(at, base=inputs))[:, curve] for at, s in terms)
        values, place = np.asarray(values), curve.index(chain)
        middle = (values[:, : place + 1].max(axis=1) + values[:, place:].min(axis=1)) / 2
        total += combination[chain] * middle.clip(chains.low[chain], chains.high[chain])
    return total


def flat(record: FitRecord, combination: Array, name: Name | None = None) -> Iterator[Doubt]:
    """Warn if the model leaves an effect no way to vary, at all or along one covariate."""
    design, settings, stage = record.design, record.fits[0].settings, record.design.stages[0]
    names = list(stage.baseline) if name is None else [name]
    columns = [j for one in names for j in stage.baseline[one]]
    if not columns or settings.interacts or abs(combination.sum()) > 1e-9:
        return
    try:
        terms = fixed_terms(design, combination)
        rows = stage.inputs[:: 1 + len(stage.inputs) // 200]
    except InputError:
        return
    moved = rows.copy()
    moved[:, columns] = np.roll(rows[:, columns], 1, axis=0)
    change = np.subtract(*(at_inputs(record.fits[0].regression, terms, x) for x in (rows, moved)))
    if np.abs(change).max() < 1e-7 * record.inference.observed_error(combination):
        yield Doubt(
            "no_interaction",
            f"The model gives the same effect whatever the value of {listing(names, 4)}, since it "
            "has no such interaction. What it says of who benefits may be wrong, and the intervals "
            "do not show that. "
            + settings.remedy(design, [stage.labels[j] for j in columns], False),
        )


def fixed_terms(design: Design, combination: Array, remedy: str = "") -> Terms:
    """The first stage's functional, if it is the same for any row. Its points have no rows."""
    stage = design.stages[0]
    if combination[design.coefficients].any():
        raise InputError("A modifier's coefficient has no value for one row. Ask for the effect's.")
    if stage.offset is not None and design.question.own_target:
        remedy = remedy or ("Use " + argument("modifiers") + " or " + argument("by") + " instead.")
        raise InputError("A panel has no conditional effects. " + remedy)
    signs = stage.signs * combination
    terms = [(stage.points[j], signs[j]) for j in np.flatnonzero(signs.any(axis=1))]
    by_row = any(map(stage.varies_by_row, np.flatnonzero(combination).tolist()))
    if by_row or any(points.values is None or len(points.values) > 1 for points, _ in terms):
        raise InputError(
            f"This estimand does not set the first treatment to a fixed level. {remedy or _BY_HAND}"
        )
    return [(Points(at.base[:0].copy(), at.columns, at.values), sign) for at, sign in terms]


def at_inputs(function: Function, terms: Terms, inputs: Array) -> Array:
    values = np.zeros(len(inputs))
    for points, sign in terms:
        values += function(Points(inputs, points.columns, points.values)) @ sign
    return values


def importance_table(record: FitRecord) -> pd.DataFrame:
    generator, rows = np.random.default_rng(record.seed), []
    for t, (stage, fit) in enumerate(zip(record.design.stages, record.fits, strict=True)):
        inputs = stage.inputs[generator.permutation(len(stage.inputs))[:1000]]
        fitted, others = fit.regression(Points(inputs)), np.roll(inputs, 1, axis=0)
        variance = fitted.var(axis=0).sum() or np.inf
        for name, span in spans(stage.columns).items():
            change = fit.regression(Points(inputs, list(span), others[:, span])) - fitted
            rows.append((t, name, np.square(change).sum() / (2 * len(inputs) * variance)))
    table = pd.DataFrame(rows, columns=["stage", "column", "importance"])
    return table.sort_values(["stage", "importance"], ascending=[True, False], ignore_index=True)
