"""What the default kernel learns from the treatment, and from who a stage's rows are.

A confounder may be too faint in the outcome to be found there, and yet be plain in the treatment.
So we fit the treatment too, roughly and on a sample, and give the kernel bumps along that fit. The
weights then balance it, whatever the outcome's search has missed. No outcome is read here.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.special import chdtrc

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.patterns import Patterns, binned
from kernel_rdr.design.stage import Stage, StageSubsets
from kernel_rdr.devices import CPU, to_device
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.default.score import Score
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.default.fitter import ProcessFit, ProcessFitter
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.models.kernel.default.search import TermSearch
from kernel_rdr.models.kernel.default.waves import strongest_waves
from kernel_rdr.models.kernel.tuning_sample import TuningSample
from kernel_rdr.tables.columns import Column, spans
from kernel_rdr.tables.draws import SampleSize, drawn, unit_ordinals

_ROWS, _LEAST_ROWS, _LANDMARKS, _ROUNDS = 4000, 50, 48, 2
_PRICE_SHARE = 0.75  # A false rule costs a score some precision, but a missed one leaves a bias.
_COLUMNS = 24  # A fit sees at most so many, chosen by the screen.
_STAGES = 4  # A stage holds its own scores, and those of the few stages before it.
_CHANCE = 0.01  # A randomised treatment passes the screen about so often.
_FAINT = 0.03  # A Matern with a smaller share of the fit's variance is left out.


class LabelledScore(NamedTuple):
    """A score, with the labels of the columns that it reads, by which a later stage finds them."""

    labels: list[str]
    score: Score


def learned_scores(
    context: StageContext, known: Mapping[int, Sequence[LabelledScore]]
) -> dict[int, Sequence[LabelledScore]]:
    """Add the scores that this stage can hold to those that later stages have learned."""
    found = dict(known)
    for t in range(max(context.position + 1 - _STAGES, 0), context.position + 1):
        own = replace(context, position=t)
        covariates = {own.stage.labels[j] for at in own.stage.baseline.values() for j in at}
        if t not in found and covariates <= set(context.stage.labels):
            found[t] = [score for task in _tasks(own) if (score := _learned(own, *task))]
    return found


def held_scores(context: StageContext, known: Mapping[int, Sequence[LabelledScore]]) -> list[Score]:
    """An earlier stage's weights pass their balance on only if the later stages balance it too."""
    places = {label: j for j, label in enumerate(context.stage.labels)}
    return [
        replace(score, columns=[places[label] for label in labels])
        for t in range(context.position, context.position - _STAGES, -1)
        for labels, score in known.get(t, ())
        if places.keys() >= set(labels)
    ]


def _tasks(context: StageContext) -> Iterator[tuple[str, TuningSample, Sequence[int]]]:
    """Yield what sets a stage's weights: a name, rows to learn it on, and columns to leave out."""
    t, stage, design = context.position, context.stage, context.dataset.design
    before, most = design.samples[t], max(_ROWS, min(context.size.rows // 10, 2 * _ROWS))

    def rows(response: Callable[[Stage], Array]) -> TuningSample:
        return TuningSample.drawn(context, context.rows.lazily(response), most)

    def points(response: Callable[[DesignPart], Array], outside: bool) -> TuningSample:
        size = context.dataset.sizes[t]
        draw = partial(_points, t, response, outside, size, most, context.draw_seed)
        return TuningSample.joined(context.dataset.rows.each(draw))

    if latest := _latest_treatment(stage):
        name, at = latest
        yield f"the treatment {name}", rows(lambda part: part.inputs[:, at]), at
    if stage.subsets:
        share = rows(lambda part: cast(StageSubsets, part.subsets).by_chain.mean(axis=1)[:, None])
        yield "being a comparison unit", share, ()
    apart = before.source is not stage.rows.source
    if apart or context.dataset.sizes[t].rows > context.size.rows:
        others = points(lambda part: np.zeros((len(part.samples[t]), 1)), outside=True)
        own = rows(lambda part: np.ones((len(part.inputs), 1)))
        others = replace(others, units=others.units + apart * (1 + own.units.max()))
        both = TuningSample.joined([list(vars(one).values()) for one in (own, others)])
        yield "being in this stage's rows", both, stage.treatments if apart else ()
    if apart and t and (latest := _latest_treatment(design.stages[t - 1])):
        # As with a surrogate, the treatment is known only in the rows that this stage predicts for.
        name, earlier = latest
        treated = points(lambda part: part.stages[t - 1].inputs[:, earlier], outside=False)
        yield f"the treatment {name}", treated, stage.treatments


def _latest_treatment(stage: Stage) -> tuple[Hashable, range] | None:
    at = spans(stage.columns)
    given = (c for c in stage.columns if c.width and c.positive is None)
    names = [c.name for c in given if at[c.name].start in stage.treatments]
    return (names[-1], at[names[-1]]) if names else None


def _points(
    t: int,
    response: Callable[[DesignPart], Array],
    outside: bool,
    size: SampleSize,
    most: int,
    seed: int,
    part: DesignPart,
) -> list[Array]:
    """Draw rows that stage t predicts for, or only those of them that are `outside` its own."""
    before, stage = part.samples[t], part.stages[t]
    rows = drawn(before, size, most, seed)
    used = [np.broadcast_to(c.any(axis=1), len(before))[rows] for _, c in stage.terms]
    rows = rows[np.any(used, axis=0)]
    if outside and before.source is stage.rows.source:
        rows = rows[~np.isin(before.positions[rows], stage.rows.positions)]
    who = before.ordinals, unit_ordinals(before), before.raw_weights
    everyone = *who, stage.points[0].base, response(part)
    return [values[rows] for values in everyone]


def _learned(
    context: StageContext, target: str, sample: TuningSample, left_out: Sequence[int]
) -> LabelledScore | None:
    """Fit a score, unless a quick screen finds that no column predicts the target."""
    stage = context.stage
    _, first, unit = np.unique(sample.units, return_index=True, return_inverse=True)
    if (sample.response == sample.response[first[unit]]).all():  # It is one draw for each cluster.
        sample = sample[np.sort(first)]
    sample = replace(sample, weights=np.ones(len(sample.units))).distinct()[0]
    given = [j for j in stage.discrete if j not in left_out]
    free = sorted({*range(len(stage.labels))} - {*left_out, *given, *stage.coded})
    if len(sample.units) < _LEAST_ROWS or not free:
        return None
    response = _net_of(sample.inputs[:, given], sample.response, sample.inputs[:, free])
    if not (picked := {free[j] for j in _screened(sample.inputs[:, free], response)}):
        return None
    at = spans(stage.columns)
    columns = [c for c in stage.columns if {*picked, *given[-2:]}.intersection(at[c.name])]
    places = [j for column in columns for j in at[column.name]]
    sample = replace(sample, inputs=sample.inputs[:, places], response=response)
    treatments = [k for k, j in enumerate(places) if j in given]
    features, process = searched(sample, columns, treatments, context.device, _LANDMARKS, _ROUNDS)
    labels = [label for column in columns for label in column.labels]
    return LabelledScore(labels, _score_of(target, features, process))


def searched(
    sample: TuningSample,
    columns: Sequence[Column],
    treatments: Sequence[int],
    device: torch.device,
    landmarks: int,
    rounds: int,
) -> ProcessFit:
    """Learn the default kernel for a response that is no outcome.

    Under poor overlap an estimate is sensitive to this fit, so it gets no random choices of its
    own: with one seed for every fit, it depends on the sample's values alone.
    """
    points = Points(sample.inputs)
    stage = Stage(points, points, treatments=treatments, columns=columns)
    design = Design([stage], sample.response[:, 0])
    inner = StageContext(DesignRows.of(design), 0, device, 0)
    # Beside an infinite noise no slope is steep, so none leaves the kernel for the trend.
    fitter = ProcessFitter(inner, sample, "treatments", (), to_device([np.inf], device), landmarks)
    search = TermSearch(fitter, _PRICE_SHARE)
    fit = fitter.tuned(fitter.first, lambda data: [data.prior[0]])
    fit = search.grown(fit, rounds)[0] if fitter.response.shape[1] else fit
    scores = search.scores(fit)
    strengths = [scores.get(one, 0.0) for one in fit.features.terms]
    return fit._replace(features=replace(fit.features, strengths=strengths))


def _net_of(given: Array, response: Array, covariates: Array) -> Array:
    """The response's standardised residuals from the `given` columns, in at most three components.

    Of a treatment with more levels, those are kept that a line in the covariates predicts best.
    """
    known = np.column_stack([np.ones(len(given)), given])
    residuals = response - known @ np.linalg.lstsq(known, response)[0]
    left, values, _ = np.linalg.svd(residuals, full_matrices=False)
    left = left[:, values > 1e-9 * np.linalg.norm(response)] * len(left) ** 0.5
    if left.shape[1] <= 3:
        return left
    moments = left.T @ (covariates / covariates.std(axis=0).clip(min=1e-300))
    return left @ np.linalg.svd(moments)[0][:, :3]


def _screened(inputs: Array, response: Array) -> Sequence[int]:
    """Return the columns that predict the response best, or none if chance explains them all."""
    if not response.shape[1]:
        return []
    n, columns, codes = len(inputs), np.ascontiguousarray(inputs.T), binned(inputs)
    found = Patterns.of(codes, response.T)
    each = np.empty(len(columns))
    waves = strongest_waves(to_device(columns, CPU), to_device(response[:, 0], CPU))
    each[found.columns] = 3 * found.column_p
    each = np.minimum(each, [wave.p_value for wave in waves])
    # Many slight slopes show only together.
    leading = codes[found.columns[: n // 10]]
    ranks = torch.from_numpy(leading - leading.mean(axis=1, keepdims=True))
    moments = ranks @ torch.from_numpy(response)
    slopes = torch.linalg.pinv(ranks @ ranks.T, hermitian=True) @ moments
    explained = float((moments * slopes).sum())
    together = chdtrc(moments.numel(), explained) if len(ranks) == len(columns) else 1.0
    clear = found.pair_p * len(found.pairs) < _CHANCE / 3
    if min(each.min() * len(each), together) > _CHANCE / 3 and not clear.any():
        return []
    alone = each * len(each) < _CHANCE
    for pair, p_value in zip(found.pairs[clear], found.pair_p[clear], strict=True):
        if not alone[pair].any():
            each[pair] = np.minimum(each[pair], p_value)
    return each.argsort(kind="stable")[:_COLUMNS].tolist()


def _score_of(target: str, features: FeatureMap, process: LandmarkProcess) -> Score:
    """Write a fitted process without its trend as a `Score`, scaled to span nearly all the rows."""
    m, p = len(process.v), process.data.linear.shape[1]
    slopes = (process.spreads[:, None] * process.coefficients[m:])[:p]
    smooth, flat = process.between.values.double() @ process.beta, process.data.linear @ slopes
    if smooth.var(dim=0).sum() < _FAINT * (smooth + flat).var(dim=0).sum():
        m, smooth = 0, 0 * smooth
    ordered = (smooth + flat).sort(dim=0).values
    low, high = ordered[[len(ordered) // 100, -1 - len(ordered) // 100]]
    width = (high - low).clamp(min=1e-6)
    scaled = process.beta[:m] / width, slopes / width, -low / width
    return Score(target, (), features, process.stretch, process.v[:m], *scaled)
