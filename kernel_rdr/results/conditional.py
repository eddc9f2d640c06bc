"""How far a conditional effect may be from the truth: by a kernel's posterior, or a sandwich."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.computing import computing
from kernel_rdr.design.assignment import row_labels
from kernel_rdr.design.design import Design
from kernel_rdr.design.new_rows import encoded
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import as_labels
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.errors import InputError, suggestion
from kernel_rdr.inference.influence import Influence
from kernel_rdr.inference.intervals import Normal
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.inference.uncertainty import critical_value
from kernel_rdr.kernels.default.kernel import DefaultKernel
from kernel_rdr.models.basis import Basis, BasisStage, pull_back
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.posterior import PosteriorVariance
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.recursion import RowResults
from kernel_rdr.results import plots
from kernel_rdr.results.prediction import Terms, fixed_terms, possible_values
from kernel_rdr.solvers.least_squares import stacked_factor
from kernel_rdr.tables.frames import Name

_ROWS, _FEW_VALUES, _RULE_PRICE = 1024, 8, 20


@computing
def conditional_intervals(
    record: FitRecord, quantity: Quantity, data: Any, level: float
) -> pd.DataFrame:
    design = record.design
    combination, stage = _for_everyone(design, quantity), design.stages[0]
    terms = fixed_terms(record.design, combination)
    record.basis_fits("conditional_int")
    reach = critical_value(Normal(record.inference, 0.0, combination).freedom, level)
    inputs, index = encoded(stage, data, unread=stage.treatments)
    first = record.prepared(0)
    if isinstance(first, KernelStage):
        variances = _by_posterior(record, first, combination, inputs)
    else:
        variances = _robust(record, first, combination, terms, inputs)
    values, errors = possible_values(record, combination, inputs), np.sqrt(variances)
    limits = quantity.limits or (-np.inf, np.inf)
    lower, upper = (values - reach * errors).clip(*limits), (values + reach * errors).clip(*limits)
    ends = {"lower": lower, "upper": upper}
    return pd.DataFrame({"estimate": values, "std_error": errors, **ends}, index)


def _for_everyone(design: Design, quantity: Quantity) -> Array:
    """A row's effect is the same whichever group's mean was asked about."""
    labels = {one.name: one.label for one in design.question.estimands}
    plain = [design.chains.index(labels[chain]) for chain in design.chains]
    return np.bincount(plain, quantity.combination_for("conditional value"), len(plain))


def conditional_plot(
    record: FitRecord, quantity: Quantity, name: Name, level: float, ax: Any
) -> Any:
    stage = record.design.stages[0]
    known, rows = stage.baseline, stage.points[0].base
    if not any(name is one or name == one for one in known):
        raise InputError(f"{name!r} is not a baseline covariate. {suggestion(name, known)}")
    typical = np.quantile(rows, 0.5, axis=0, method="lower")
    for span in known.values():
        if len(span) > 1:
            typical[span] = np.arange(len(span)) == rows[:, span].sum(axis=0).argmax()
    column = next(one for one in stage.columns if one.name == name)
    seen = rows[:, known[name].start]
    values = np.array(column.levels, dtype=object) if column.levels else np.unique(seen)
    if not (few := bool(column.levels) or len(values) <= _FEW_VALUES):
        values = np.linspace(np.quantile(seen, 0.01), np.quantile(seen, 0.99), 101)
    inputs = np.tile(typical, (len(values), 1))
    inputs[:, known[name]] = column.encode(values)
    table = conditional_intervals(record, quantity, inputs, level)
    texts = map(column.texts.get, values, as_labels(values.tolist()))
    table.index = pd.Index(list(texts) if few else values)
    labels = record.design.title, str(name), quantity.name
    return plots.along_covariate(table, None if few else seen, quantity.estimate, labels, level, ax)


def _by_posterior(
    record: FitRecord, first: KernelStage, combination: Array, inputs: Array
) -> Array:
    """The posterior variance is that of the noise, plus that of what the smoothing leaves out.

    The noise's variance is set so that it gives the mean effect its robust standard error.
    Clusters, uneven noise and the noise of later stages thus count too.
    """
    if not first.ridge:
        raise InputError("conditional_int needs a positive penalty, or there is no posterior.")
    posterior, size = PosteriorVariance(first), record.dataset.sizes[1]
    sets = record.sharing_response(combination, 0)
    parts = np.array([combination * np.isin(range(len(combination)), own) for own in sets]).T

    means = record.values[1]

    def sums(part: DesignPart, passes: RowResults) -> Array:
        pairs = zip(passes.weights[1:], passes.held_out, strict=True)
        terms = [np.nan_to_num(eta * e) @ combination[:, None] for eta, e in pairs]
        robust = np.square(_by_unit(part, terms)).sum()
        weights = size.weights(part.stages[0].rows)
        response = [*passes.generated, passes.outcome][1]
        plain = np.square(passes.weights[1] @ parts).sum(axis=1) @ (1 / weights)
        centred = response - means
        return np.r_[robust, plain, weights @ (passes.residuals[0] * centred) / size.rows]

    totals = record.rows.total(sums, record.passes)
    noise, variances = totals[0] / (totals[1] or np.inf), np.zeros(len(inputs))
    for chains, own in zip(sets, parts.T, strict=True):
        terms = [(points, sign.sum()) for points, sign in fixed_terms(record.design, own)]
        for rows in blocks(len(inputs), _ROWS):
            points = [(Points(inputs[rows], at.columns, at.values), c) for at, c in terms]
            sampling, smoothing = posterior.variances(points)
            # The likelihood's estimate of the kernel's scale is `residuals' response / (n ridge)`.
            scale = max(totals[2 + chains[0]], 0) / first.ridge
            variances[rows] += noise * sampling + scale * smoothing
    if not isinstance(first.basis.kernel.module, DefaultKernel):
        return variances
    return variances.clip(min=totals[0] * _unseen(first.context, inputs))


def _unseen(context: StageContext, inputs: Array) -> Array:
    """How much variation in the effect the default could miss, in variances of the mean effect.

    A kernel that found none is too sure that there is none: a rule has to score about 20 to be
    found. Few covariates, or few values of them, leave less room. An unusual row has more, since a
    slope that was missed grows with the distance.
    """
    columns = [j for span in context.stage.baseline.values() for j in span]
    cells = row_labels(context.stage.inputs[:_ROWS, columns]).max() + 1
    squares = to_host(context.standard(inputs)[:, columns].square().sum(dim=1))
    return min(_RULE_PRICE, 5 * len(columns), cells) * (squares / (len(columns) or 1)).clip(min=1)


def _robust(
    record: FitRecord, first: BasisStage, combination: Array, terms: Terms, inputs: Array
) -> Array:
    """Each coefficient of the first stage is an estimand, with weights in every stage."""
    stages = [first, *map(record.prepared, range(1, len(record.fits)))]
    chains, rows, basis = np.flatnonzero(combination).tolist(), record.rows, first.basis
    columns, width = np.repeat(chains, len(basis)).tolist(), len(basis)
    weights = [first.outcome_weights(to_device(np.tile(np.eye(width), len(chains)), basis.device))]
    for t, stage in enumerate(stages[1:], start=1):
        target = rows.total(partial(_target, stage.basis, t, columns), weights[-1])
        weights.append(stage.outcome_weights(target))

    def factor(part: DesignPart, passes: RowResults, etas: Sequence[Array]) -> Array:
        pairs = zip(etas, passes.held_out, strict=True)
        return stacked_factor([_by_unit(part, [eta * e[:, columns] for eta, e in pairs])])

    root = stacked_factor(rows.each(factor, record.passes, rows.zip(weights)))
    variances = np.empty(len(inputs))
    for span in blocks(len(inputs), _ROWS):
        each = ((replace(at, base=inputs[span]), sign[chains]) for at, sign in terms)
        gradients = sum(np.kron(sign, to_host(basis.dense(at))) for at, sign in each)
        variances[span] = np.square(gradients @ root.T).sum(axis=1)
    return variances


def _target(basis: Basis, t: int, columns: list[int], part: DesignPart, weights: Array) -> Tensor:
    return pull_back(basis, part.stages[t].with_chains(columns), weights)


def _by_unit(part: DesignPart, terms: Sequence[Array]) -> Array:
    """Each stage's contributions, added within units. The population has none."""
    terms = [np.zeros((len(part.population), terms[0].shape[1])), *terms]
    return Influence.of_terms(part, terms, terms).by_unit()
