"""Learns the default kernel from a stage's rows and response, as docs/method.md describes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.doubts import Doubt
from kernel_rdr.kernels.default.kernel import DefaultKernel
from kernel_rdr.kernels.default.terms import FarValues, Rule, Term
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.default.fitter import ProcessFit, ProcessFitter
from kernel_rdr.models.kernel.default.process_data import ProcessData
from kernel_rdr.models.kernel.default.rank import DEFAULT_EXACT_ROWS
from kernel_rdr.models.kernel.default.ridge import held_out_ridge, level_shares, noise_of
from kernel_rdr.models.kernel.default.scores import LabelledScore, held_scores, learned_scores
from kernel_rdr.models.kernel.default.search import TermSearch
from kernel_rdr.models.kernel.default.warm_start import WarmStart
from kernel_rdr.models.kernel.tuning_sample import TuningSample
from kernel_rdr.rows.parts import PerPart

_TOLERATED_BIAS = 1.25  # In standard errors.
LEAST_RIDGE_SHARE = 0.1  # Of the last stage's ridge.
_LEAST_NOISE_SHARE = 1e-3
_FAINT_SCORE = 60.0  # A rule with a lower score was only just found.
_LONG_RULE = 3  # A rule with more cuts is a leaf of a tree.
_CHANCE_RULES = 2  # Chance alone finds about so many faint rules.
_LEAST_SIGNAL = 1 / 3  # The fit's variance counts as at least this share of the noise's.
# The bias for each unit of variance that is missed, as it was seen on random studies.
_BIAS_OF_ROUGHNESS, _BIAS_OF_RULES = 1.8, 0.9


class DefaultKernelFit(NamedTuple):
    """The default kernel of one stage, its ridge, and what the stage before starts from.

    Attributes
    ----------
    least_ridge : the least ridge that the weights of this stage and of earlier ones go by
    noise : tensor of shape (k,), the variance that a linear fit leaves at the last stage
    warm_start : the parameters before any terms were searched for
    scores : those that have been learned so far, by their stage
    """

    kernel: DefaultKernel
    ridge: float
    least_ridge: float
    notes: dict[str, object]
    doubts: tuple[Doubt, ...]
    noise: Tensor | None
    scores: Mapping[int, Sequence[LabelledScore]]
    warm_start: WarmStart | None = None


def learn_default_kernel(
    context: StageContext,
    response: PerPart[Array],
    trend: str | None,
    terms: tuple[Term, ...],
    later: DefaultKernelFit | None,
) -> DefaultKernelFit:
    """Learn a stage's kernel and ridge, starting from those of the next stage, `later`.

    `terms` join those that the columns and the response suggest. If the design has a
    `tuning_response`, one kernel is learned on that, and serves every stage.
    """
    if context.dataset.design.tuning_response is not None:
        if later:
            return later
        response = context.dataset.rows.lazily(lambda part: part.tuning_response)
        context = replace(context, position=0)
    sample, copies = TuningSample.drawn(context, response).distinct()
    known = learned_scores(context, later.scores if later else {})
    balancing = held_scores(context, known)
    # The next stage's fit has these bumps, so its predictions do. No search need find them again.
    terms = (*(one.to(context.device) for one in terms), *(balancing if later else ()))
    fitter = ProcessFitter(context, sample, trend, terms, later.noise if later else None)
    notes: dict[str, object] = {"tuning_rows": len(sample.inputs), "tuning_steps": 0}
    if not fitter.response.shape[1]:  # The trend explains everything, so any kernel will do.
        kernel = fitter.at(fitter.first, None).kernel({}, balancing, 1.0)
        least = later.least_ridge if later else 0.0
        return DefaultKernelFit(kernel, 1.0, least, notes, (), fitter.noise, known)
    excess = 1.0 if later else fitter.tamed()

    def starts(data: ProcessData) -> list[Array]:
        if not later or not later.warm_start:
            return [data.prior[0]]
        stages = context.dataset.design.stages[: context.position + 2]
        return [data.prior[0], later.warm_start.shifted(fitter.first, data, stages)]

    search, first = TermSearch(fitter), fitter.tuned(fitter.first, starts)
    tuned = WarmStart.of(first.features, first.process.theta, context.stage)
    fit, unfinished = search.grown(first, excess=excess)
    # With heavy tails, held-out error is nearly flat in the ridge, and chance would pick one.
    if excess == 1:
        ridge = held_out_ridge(fit.process, fitter.rows)
    else:
        ridge = excess * noise_of(fit.process) / fit.process.amplitude
    ridge, scores = ridge * copies, search.scores(fit)
    bias = _possible_bias(fitter, fit, scores)
    notes |= {"tuning_steps": fitter.evaluations, "possible_bias": bias}
    doubt = Doubt(
        "unexplained",
        f"At stage {context.position}, some of the outcome's dependence on the covariates is still "
        f"unexplained, and the {len(sample.inputs):,} rows that tune the kernel are too few to "
        "learn it. If the treatment follows it too, the interval may be too narrow. Add any "
        "thresholds, scores or interactions that you know of as covariates, or leave out "
        "covariates that cannot matter.",
        stage=context.position,
    )
    # Far values are mentioned first, since they may be slips.
    strengths = [inf if isinstance(t, FarValues) else scores.get(t, 0) for t in fit.features.terms]
    # To the process, the intercepts of a category that is held as codes were part of the noise.
    shares = level_shares(fit.process, fitter.points, list(context.stage.coded))
    intercepts = {j: share * ridge for j, share in shares.items()}
    ridge *= max(1 - sum(shares.values()), _LEAST_NOISE_SHARE) / (1 + sum(intercepts.values()))
    # An earlier stage's response may have no noise, but its weights meet the last stage's.
    least = later.least_ridge if later else ridge * LEAST_RIDGE_SHARE
    fit = fit._replace(features=replace(fit.features, strengths=strengths))
    # A bump may be as large as the noise, whatever the outcome's likelihood would make of it.
    kernel = fit.kernel(intercepts, balancing, max(ridge, least) / copies)
    doubts = (doubt,) if unfinished or bias > _TOLERATED_BIAS else ()
    return DefaultKernelFit(kernel, ridge, least, notes, doubts, fitter.noise, known, tuned)


def _possible_bias(fitter: ProcessFitter, fit: ProcessFit, scores: Mapping[Term, float]) -> float:
    """Estimate roughly, in standard errors, the bias from what the kernel may have missed.

    It supposes that the treatment follows what was missed as it follows the fit. Two things show a
    variance that was missed. The Matern may be too rough for its landmarks. And where many rules
    were only just found, somewhat more again lies in rules that were not. A long rule speaks for
    its siblings in the same way.
    """
    process, context = fit.process, fitter.context
    treatments = fitter.points[:, list(context.stage.treatments)]
    if treatments.shape[1] in (0, fitter.points.shape[1]):
        return 0.0
    coefficients = process.coefficients[:, :1].clone()
    coefficients[len(coefficients) - process.data.trend.shape[1] :] = 0
    fitted = process.features_times(coefficients)[:, 0].double()
    fitted = (fitted - fitted.mean()) / process.diagonal_variance**0.5
    treatments = treatments / treatments.std(dim=0).clamp(min=1e-300)
    # A fit that is faint beside the noise says little of what the treatment follows.
    pooled, rows = len(fitted), context.size.rows
    signal = (fitted @ fitted).clamp(min=_LEAST_SIGNAL * pooled)
    slope = float((fitted @ treatments).abs().max() / signal)
    # In a larger sample, the final fit's higher rank takes in more of the Matern.
    rough = process.missed / process.diagonal_variance * min(rows, DEFAULT_EXACT_ROWS) ** 0.5
    rules = {t: score for t, score in scores.items() if isinstance(t, Rule) and t.cuts}
    faint = sum(score for score in rules.values() if score < _FAINT_SCORE)
    faint += _FAINT_SCORE * sum(len(rule.cuts) > _LONG_RULE for rule in rules)
    # What chance finds must not count for more as the rows outgrow those that tune the kernel.
    real = max(faint - _CHANCE_RULES * _FAINT_SCORE, 0)
    unfound = (faint * pooled**0.5 + real * (rows**0.5 - pooled**0.5)) / pooled
    return slope * (_BIAS_OF_ROUGHNESS * rough + _BIAS_OF_RULES * unfound)
