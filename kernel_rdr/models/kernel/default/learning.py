"""Learns the default kernel from a stage's rows and response, as docs/method.md describes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.errors import Doubt
from kernel_rdr.kernels.learned import LearnedKernel
from kernel_rdr.kernels.terms import FarValues, Rule, Term
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.default.periods import Tuned
from kernel_rdr.models.kernel.default.pool import Fit, Learning
from kernel_rdr.models.kernel.default.ridge import held_out_ridge
from kernel_rdr.models.kernel.default.search import Search
from kernel_rdr.models.kernel.default.training import Training
from kernel_rdr.models.kernel.tuning_rows import Pool
from kernel_rdr.rows.parts import PerPart

_FAINT = 60.0  # A rule with a lower score was only just found.
_TOLERATED = 1.25  # In standard errors.


class Learned(NamedTuple):
    """`least_ridge` is the least that the weights of this stage and earlier ones go by.

    `noise`, (k,), is the variance that a linear fit leaves at the last stage.
    """

    kernel: LearnedKernel
    ridge: float
    least_ridge: float
    notes: dict[str, object]
    doubts: tuple[Doubt, ...]
    noise: Tensor | None
    tuned: Tuned | None = None


def learned(
    context: Context, response: PerPart[Array], trend: str | None, terms: tuple[Term, ...]
) -> Learned:
    """`terms` join those that the columns and the response suggest."""
    pool, copies = Pool.drawn(context, response).distinct()
    later = context.later(learned)
    learning = Learning(context, pool, trend, terms, later.noise if later else None)
    notes: dict[str, object] = {"tuning_rows": len(pool.inputs), "tuning_steps": 0}
    if not learning.response.shape[1]:  # The trend explains everything, so any kernel will do.
        kernel = learning.at(learning.first, None).kernel()
        return Learned(kernel, 1.0, later.least_ridge if later else 0.0, notes, (), learning.noise)

    def starts(data: Training) -> list[Array]:
        if not later or not later.tuned:
            return [data.prior[0]]
        stages = context.dataset.design.stages[: context.position + 2]
        return [data.prior[0], later.tuned.shifted(learning.first, data, stages)]

    search, first = Search(learning), learning.tuned(learning.first, starts)
    tuned = Tuned.of(first.inputs, first.process.theta, context.stage)
    fit, unfinished = search.grown(first)
    ridge, scores = held_out_ridge(fit.process, learning.rows) * copies, search.scores(fit)
    bias = _possible_bias(learning, fit, scores)
    notes |= {"tuning_steps": learning.evaluations, "possible_bias": bias}
    doubt = Doubt(
        f"At stage {context.position}, some of the outcome's dependence on the covariates is still "
        f"unexplained, and the {len(pool.inputs):,} rows that tune the kernel are too few to learn "
        "it. If the treatment follows it too, the interval may be too narrow. Add any thresholds, "
        "scores or interactions that you know of as covariates, or leave out covariates that "
        "cannot matter."
    )
    # Far values are mentioned first, since they may be slips.
    strengths = [
        float("inf") if isinstance(t, FarValues) else scores.get(t, 0) for t in fit.inputs.terms
    ]
    kernel = fit._replace(inputs=replace(fit.inputs, strengths=strengths)).kernel()
    # An earlier stage's response may have no noise, but its weights meet the last stage's.
    least = later.least_ridge if later else ridge / 10
    doubts = (doubt,) * (unfinished or bias > _TOLERATED)
    return Learned(kernel, ridge, least, notes, doubts, learning.noise, tuned)


def _possible_bias(learning: Learning, fit: Fit, scores: Mapping[Term, float]) -> float:
    """Roughly, in standard errors, if the treatment follows what was missed as it does the fit.

    Two things show a variance that was missed. The Matern may be too rough for its landmarks. And
    where many rules were only just found, somewhat more again lies in rules that were not. A long
    rule is a leaf of a tree, and speaks for its siblings in the same way. The constants match the
    bias that was seen on random studies.
    """
    process, context = fit.process, learning.context
    treatments = learning.points[:, list(context.stage.treatments)]
    if treatments.shape[1] in (0, learning.points.shape[1]):
        return 0.0
    coefficients = process.coefficients[:, :1].clone()
    coefficients[len(coefficients) - process.data.trend.shape[1] :] = 0
    fitted = process.features_times(coefficients)[:, 0].double()
    fitted = (fitted - fitted.mean()) / process.diagonal_variance**0.5
    treatments = treatments / treatments.std(dim=0).clamp(min=1e-300)
    # A fit that is faint beside the noise says little of what the treatment follows.
    slope = float((fitted @ treatments).abs().max() / (fitted @ fitted).clamp(min=len(fitted) / 3))

    rows = context.size.rows
    # Beyond 2,000 rows, the final fit's higher rank takes in more of the Matern.
    rough = process.missed / process.diagonal_variance * min(rows, 2000) ** 0.5
    rules = [(len(t.cuts), score) for t, score in scores.items() if isinstance(t, Rule) and t.cuts]
    faint = sum(score * (score < _FAINT) + _FAINT * (cuts > 3) for cuts, score in rules)
    # Chance finds a faint rule or two, which must not count for more as the rows outgrow the pool.
    faint = faint * len(fitted) ** 0.5 + max(faint - 2 * _FAINT, 0) * (
        rows**0.5 - len(fitted) ** 0.5
    )
    return 0.6 * slope * (3 * rough + 1.5 * faint / len(fitted))
