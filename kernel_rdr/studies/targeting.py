"""Whether it pays to treat some rows first: the effect among those whom a ranking puts on top.

The design is fitted once. A top share's weights are then that fit's, times a function of each
row's rank. So a row's residual counts for its own rank alone, which a learned ranking needs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np
import torch

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.assignment import followers
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Axis, Estimand, Question
from kernel_rdr.doubts import Doubt, warn
from kernel_rdr.errors import InputError, argument, suggestion
from kernel_rdr.fitting.fit import check_call, quiet_fit
from kernel_rdr.fitting.folds import check_folds, splits
from kernel_rdr.fitting.ranks import run_until_settled
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.model import Model, StageFit
from kernel_rdr.recursion import Function, RowResults
from kernel_rdr.results.assessment import assess
from kernel_rdr.results.prediction import at_inputs, fixed_terms, flat
from kernel_rdr.results.result import Result, record_of
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import PerPart, Rows
from kernel_rdr.studies.ranking import SHARES, Ranking, Ranks, Score, by_column, scored
from kernel_rdr.tables.frames import Name

_FOLDS, _FEW = 5, 5
_PRIORITY = argument("targeting", "NAME", "priority=")
_BY_COVARIATE = "Pass " + _PRIORITY + ", to rank by a covariate."
_TOPS = [f"in top {share:.0%}" for share in SHARES]
_WEIGHTINGS = [*_TOPS, "by rank"]
_GRID = (np.arange(200) + 0.5) / 200


def targeting(
    design: Design,
    model: Model | None = None,
    priority: Name | None = None,
    *,
    estimand: str | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
) -> Result:
    """The effect among the rows that a ranking puts first, and whether that beats the average.

    The estimands are `"effect in top 10%"` to `"effect in top 100%"`, and `"autoc"`: how far that
    curve lies above its last point, on average over all shares (Yadlowsky and others). It is zero
    if the ranking is no better than chance. `curve()` and `plot()` give the curve and its band.

    Parameters
    ----------
    priority : column name, optional
        A numeric baseline covariate, whose highest values come first. Without it, rows are ranked
        by their conditional effect. They are then dealt into five folds, and each fold is ranked by
        a fit to the folds before it, so the estimates are for the last four.
    estimand : str, optional
        The effect to study. The default is the design's first contrast.

    The other parameters are those of `fit`.
    """
    check_call(design, seed, client)
    design = (model if isinstance(model, Model) else KernelRidge()).encoded(design)
    name, first = estimand or design.headline, design.stages[0]
    combination = _combination(design, name)
    if priority is None:
        fixed_terms(design, combination, _BY_COVARIATE)
        check_folds(design, _FOLDS, 1, "A learned ranking needs that many. " + _BY_COVARIATE)
    scores: list[Score | None] = [None if priority is None else by_column(first, priority)]

    fitted = quiet_fit(design, model, None, 1, device, seed, progress, client)
    record = record_of(fitted)

    def deal(part: DesignPart, number: int | None) -> list[Array]:
        return splits(_FOLDS if priority is None else 1, 1, seed, part, number)[0]

    folds = record.rows.keep(deal, record.rows.numbers())
    if priority is None:
        scores += [_learned(record, model, combination, folds, fold) for fold in range(1, _FOLDS)]
    chains = np.flatnonzero(combination).tolist()
    own = record.rows.keep(partial(scored, scores), folds)
    ranking = _ranking(record, chains[0], own, folds, priority)

    question = _question(design, name, combination, priority, ranking.ranked)
    pilot = _ranks(ranking, design, scored(scores, design, deal(design, 0)), deal(design, 0))
    plan = design.plan and design.plan.followed_by(_no_refit)
    wider = Design.of_part(_widened(ranking, chains, design, pilot), question, plan)
    ranks = record.rows.keep(partial(_ranks, ranking), own, folds)
    record = replace(record, doubts=[*record.doubts, *flat(record, combination, priority)])
    reweighted = _reweighted(record, wider, ranking, chains, ranks)
    result = Result(reweighted, fitted.model, assess(reweighted))
    warn(result.doubts)
    return result


def _combination(design: Design, name: str) -> Array:
    if name not in design.question.shown:
        raise InputError(
            f"There is no estimand {name!r}. {suggestion(name, design.question.shown)}"
        )
    combination = design.estimands.get(name)
    if combination is None or combination[design.coefficients].any():
        raise InputError(
            f"{name!r} is not a mean over one set of rows, so it has no top shares. Pass as "
            + argument("estimand")
            + " a difference of means, such as one cell of a panel or a reduced form."
        )
    return combination


def _learned(
    record: FitRecord, model: Model | None, combination: Array, folds: PerPart, fold: int
) -> Score:
    """The conditional effect from the earlier folds. It is tuned on those alone too."""
    earlier = record.rows.lazily(lambda part, own: [one < fold for one in own], folds)
    runner = FitRunner(record.dataset.subset(earlier), record.device, record.seed)
    settings = (model or KernelRidge()).split(len(record.fits))
    fitted = run_until_settled(runner, [one.without_weights() for one in settings])
    function = fitted.fits[0].regression
    terms = fixed_terms(record.design, combination)
    # Equal effects should tie, and not be ranked by their rounding.
    grain = 1e-6 * (record.inference.observed_error(combination) or 1)
    return lambda inputs: np.round(at_inputs(function, terms, inputs) / grain)


def _ranking(
    record: FitRecord, chain: int, scores: PerPart, folds: PerPart, priority: Name | None
) -> Ranking:
    def population(part: DesignPart, own: list[Array], labels: list[Array], eta: Array) -> Array:
        rows = ~np.isnan(own[0]) & (eta[:, chain] > 0)
        return np.stack([own[0], labels[0], eta[:, chain]])[:, rows]

    found = record.rows.each(population, scores, folds, record.dataset.population)
    values, labels, masses = np.hstack(found)
    each = [Ranks.of(values[labels == j], masses[labels == j]) for j in range(_FOLDS)]
    if max(len(one.scores) for one in each) < 2:
        if priority is not None:
            named = argument("targeting", priority, f"priority={priority!r}")
            raise InputError(named + " is the same in every row, so it gives no ranking.")
        raise InputError(
            "The model predicts the same effect for every row, so it gives no ranking. Use the "
            "default model, or a formula with interactions, or pass " + _PRIORITY + "."
        )
    return Ranking(each, float(masses.sum()))


def _ranks(
    ranking: Ranking, part: DesignPart, scores: Sequence[Array], folds: Sequence[Array]
) -> list[Array]:
    return list(map(ranking.ranks, scores, folds))


def _question(
    design: Design, name: str, combination: Array, priority: Name | None, ranked: float
) -> Question:
    signs = {design.chains[c]: combination[c] for c in np.flatnonzero(combination)}

    def within(weighting: str, sign: int = 1) -> dict[str, float]:
        return {f"{chain}, {weighting}": sign * own for chain, own in signs.items()}

    order = "their predicted effect" if priority is None else f"{priority}, the highest first"
    meaning = "autoc is the mean height of the curve above its last point."
    notes = [f"Rows are ranked by {order}. {meaning}"]
    if priority is None:
        notes.append(
            "A fifth of the rows only rank the others, so the last point is not fit's effect."
        )
    elif ranked < 1 - 1e-9:
        notes.append(f"The estimates are for the {ranked:.0%} of the rows that have {priority!r}.")
    tops = [
        Estimand(f"effect {text}", within(text), curve="effect", position=10.0 * j)
        for j, text in enumerate(_TOPS, start=1)
    ]
    plain = design.question
    hidden = [
        Estimand(chain, shown=False, variant_of=None if chain == whole else whole)
        for own in _WEIGHTINGS
        for chain, whole in zip(within(own), within(_TOPS[-1]), strict=True)
    ]
    autoc = Estimand("autoc", within("by rank") | within(_TOPS[-1], -1))
    labels = "top_percent", "Rows that come first (%)", "Effect among them"
    doubts = (one for one in plain.doubts if name in (one.estimands or [name]))
    return replace(
        plain,
        title=f"{plain.title}: who benefits" + ("" if name == "effect" else f" in {name!r}"),
        estimands=[*hidden, *tops, autoc],
        headline="autoc",
        axis=Axis(*labels, contrasts=["effect"], baseline=tops[-1].name),
        hypotheses=(),
        notes=notes,
        doubts=[replace(one, estimands=None) for one in doubts],
    )


def _no_refit(part: DesignPart) -> NoReturn:
    raise InputError("This design only describes a result of targeting. Fit the original one.")


def _widened(
    ranking: Ranking, chains: list[int], part: DesignPart, ranks: Sequence[Array]
) -> DesignPart:
    """The chains of the estimand, once for each weighting."""
    names = [f"{part.chains[chain]}, {own}" for own in _WEIGHTINGS for chain in chains]
    wider = part.with_chains(chains * len(_WEIGHTINGS), names)
    weights = wider.averaging_weights * ranking.weights(ranks[0]).repeat(len(chains), axis=1)
    return wider.replaced(population_weights=weights, projections=None)


def _reweighted(
    record: FitRecord, design: Design, ranking: Ranking, chains: list[int], ranks: PerPart
) -> FitRecord:
    rows, columns = record.rows, chains * len(_WEIGHTINGS)
    parts = rows.over(rows.keep(partial(_widened, ranking, chains), ranks))

    def carried(passes: PerPart[RowResults]) -> PerPart[RowResults]:
        found = parts.keep(partial(_carried, ranking, columns), passes, ranks)
        for t in range(len(design.stages)):
            wanted, reached = parts.total(partial(_weight_sums, t), found)
            # The weights should balance a constant, which chance keeps them from in a small share.
            usable = (np.abs(wanted) > 1e-6) & (wanted * reached > 0)
            factors = np.divide(wanted, reached, out=np.ones_like(wanted), where=usable)
            found = parts.lazily(partial(_rescaled, t + 1, factors.clip(0.5, 2)), found)
        sums = parts.total(partial(_by_tenth, len(chains)), found)
        return parts.keep(partial(_centred, sums), found, ranks)

    fits = []
    for one in record.fits:
        own = _Columns(one.regression, columns), None, one.unidentified[:, columns]
        fits.append(StageFit(one.settings, one.report, *own, tuning=one.tuning))
    crossed = record.crossed
    crossed = crossed and crossed._replace(passes=list(map(carried, crossed.passes)))
    doubts = [replace(one, estimands=None) for one in record.doubts]
    doubts += _thin(design, parts, ranks, ranking)
    dataset, passes = DesignRows(design, parts), carried(record.passes)
    return FitRecord(dataset, fits, passes, record.device, record.seed, doubts, crossed)


def _thin(
    design: Design, parts: Rows[DesignPart], ranks: PerPart, ranking: Ranking
) -> Iterator[Doubt]:
    """A share with hardly any row of one arm has none of that arm's noise in its interval."""
    each = len(design.chains) // len(_WEIGHTINGS)

    def counted(part: DesignPart, own: Sequence[Array]) -> Array:
        masks = ([*followers(part, chain)][-1] for chain in range(each))
        within = ranking.weights(own[-1]) > 0
        return np.array([within.sum(axis=0) if m is None else m @ (1 * within) for m in masks])

    least = parts.total(counted, ranks).min(axis=0)[: len(SHARES)]
    if few := np.flatnonzero(least < _FEW).tolist():
        yield Doubt(
            "thin_share",
            f"Under {_FEW} rows of one arm are {_TOPS[few[-1]]}, so the estimates up to there "
            "rest on the model, and their intervals may be far too narrow. Read the larger shares.",
            (*(f"effect {_TOPS[j]}" for j in few), "autoc"),
        )


def _carried(
    ranking: Ranking, columns: list[int], part: DesignPart, old: RowResults, ranks: Sequence[Array]
) -> RowResults:
    each = len(columns) // len(_WEIGHTINGS)
    arrays = old.generated, old.residuals, old.held_out, old.weights
    generated, residuals, held_out, weights = ([one[:, columns] for one in own] for own in arrays)
    for eta, own in zip(weights, ranks, strict=True):
        eta *= ranking.weights(own).repeat(each, axis=1)
    offsets = [stage.offset for stage in part.stages]
    return RowResults(part.outcomes, offsets, generated, residuals, held_out, weights)


def _weight_sums(t: int, part: DesignPart, passes: RowResults) -> Array:
    """(2, k): the sum that stage t's weights should have, and the one that they have."""
    coefficients = sum(c for _, c in part.stages[t].terms)
    wanted, reached = passes.weights[t] * coefficients, passes.weights[t + 1]
    return np.stack([wanted.sum(axis=0), reached.sum(axis=0)])


def _rescaled(t: int, factors: Array, part: DesignPart, passes: RowResults) -> RowResults:
    weights = list(passes.weights)
    weights[t] = weights[t] * factors
    return passes._replace(weights=weights)


def _by_tenth(each: int, part: DesignPart, passes: RowResults) -> Array:
    """(10, chains): the plug-in estimate within each tenth of the ranks."""
    tops = passes.estimates[1].reshape(-1, each)[: len(SHARES)]
    return np.diff(SHARES[:, None] * tops, axis=0, prepend=0) * len(SHARES)


def _centred(
    tenths: Array, part: DesignPart, passes: RowResults, ranks: Sequence[Array]
) -> RowResults:
    """The ranks are estimated too, since one more row pushes all those below it down.

    A row in a top share thus counts by its distance from the one that it pushes out. Under
    `-log(rank)`, it counts by its distance from all below it, each weighted by 1 / rank.
    """
    middles, own = SHARES - 0.05, np.nan_to_num(ranks[0].mean(axis=0))
    centres = np.empty((len(own), len(_WEIGHTINGS), tenths.shape[1]))
    for chain, means in enumerate(tenths.T):
        centres[:, : len(SHARES), chain] = [*np.interp(SHARES[:-1], middles, means), means.mean()]
        below = np.stack([np.interp(_GRID, middles, means), np.ones(len(_GRID))]) / _GRID
        sums, sizes = below[:, ::-1].cumsum(axis=1)[:, ::-1]
        centres[:, -1, chain] = np.interp(own, _GRID, sums / sizes)
    return passes._replace(centres=centres.reshape(len(own), len(part.chains)))


@dataclass(frozen=True, eq=False)
class _Columns:
    function: Function
    columns: list[int]

    def __call__(self, points: Points) -> Array:
        return self.function(points)[:, self.columns]
