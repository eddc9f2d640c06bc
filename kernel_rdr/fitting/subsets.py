"""Runs a lone stage whose chains are fitted to different rows, as a panel's cells may be.

The model is tuned once. The recursion then runs on each subset of the rows, for its own chains.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from kernel_rdr.arrays import Array, Points, changed
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Estimand, Question
from kernel_rdr.design.stage import StageSubsets
from kernel_rdr.errors import InputError
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.model import Settings, StageFit, TuningReport
from kernel_rdr.recursion import Function, RowResults
from kernel_rdr.solvers.low_rank.halving import HalfRankMoves

Chains = list[int]


def by_subset(
    context: StageContext,
    settings: Settings,
    tunings: Sequence[TuningReport] | None,
    runner: Callable,
) -> FitRecord:
    """Run a lone stage once for each subset of its rows, and join the runs.

    The largest subset goes first, and what it chooses, such as a rank, serves the others.
    """
    dataset, shares = context.dataset, context.dataset.subset_shares
    if not shares.all():
        name = dataset.design.chains[shares.argmin()]
        raise InputError(
            f"Some training set has no comparison unit for {name!r}. Leave folds out, or the times "
            "that few units have."
        )
    size, rows, settings = context.size, dataset.rows, settings.checked(context)
    if tunings:
        [tuning] = tunings
    else:  # For tuning, a row that a chain leaves out takes that chain's mean.
        means = rows.total(lambda part: size.shares(part.stages[0].rows) @ part.outcomes) / shares
        response = rows.lazily(lambda p: np.where(_subsets(p).by_chain, p.outcomes, means))
        settings, tuning = settings.tune(context, response)

    of_chain = np.array(_subsets(dataset.design).of_chain)
    sets = [np.flatnonzero(of_chain == subset).tolist() for subset in np.unique(of_chain)]
    sets.sort(key=lambda chains: -round(shares[chains[0]], 12))
    fits, passes = list[StageFit](), []
    for chains in sets:
        own = runner(_restricted(dataset, chains), context.device, context.seed)
        record = own.run([fits[0].settings if fits else settings], [tuning])
        fits.append(record.fits[0])
        passes.append(record.passes)
    joined = rows.keep(partial(_joined_passes, sets), dataset.population, rows.zip(passes))
    fit = _joined_fit(sets, fits, shares, size.rows)
    return FitRecord(dataset, [fit], joined, context.device, context.seed)


def _subsets(part: DesignPart) -> StageSubsets:
    return cast(StageSubsets, part.stages[0].subsets)


def _restricted(dataset: DesignRows, chains: Chains) -> DesignRows:
    """Keep some chains and their rows. As in a training set, the encoding stays that of all."""
    design, names = dataset.design, [dataset.design.chains[c] for c in chains]

    def narrowed(part: DesignPart) -> DesignPart:
        own = part.with_chains(chains, names)
        return own.replaced(stages=(changed(own.stages[0], subsets=None),))

    def on_its_rows(part: DesignPart) -> DesignPart:
        everyone = np.ones(len(part.population), dtype=bool)
        return narrowed(part).subset([everyone, part.stages[0].fitted_rows(chains[0])])

    question = Question(design.title, list(map(Estimand, names)))
    rows = dataset.rows.over(dataset.rows.keep(on_its_rows))
    return DesignRows(Design.of_part(narrowed(design), question, design.plan), rows)


def _joined_passes(
    sets: Sequence[Chains], part: DesignPart, population: Array, passes: Sequence[RowResults]
) -> RowResults:
    """Join the subsets' results. A row has no weight or residual in a chain that leaves it out."""
    [stage], generated = part.stages, np.zeros(population.shape)
    residuals, held_out, weights = np.zeros((3, len(stage.inputs), len(part.chains)))
    for chains, own in zip(sets, passes, strict=True):
        at = np.ix_(stage.fitted_rows(chains[0]), np.array(chains))
        generated[:, chains], weights[at] = own.generated[0], own.weights[1]
        residuals[at], held_out[at] = own.residuals[0], own.held_out[0]
    etas = [population, weights]
    return RowResults(part.outcomes, [stage.offset], [generated], [residuals], [held_out], etas)


def _joined_fit(
    sets: Sequence[Chains], fits: Sequence[StageFit], shares: Array, rows: int
) -> StageFit:
    rank, k = fits[0].open_rank, len(shares)
    if rank and rank.halving:
        spread = _widened(np.eye(len(sets[0])), sets[0], k)
        moves, covariance = rank.halving
        halving = HalfRankMoves(moves @ spread, spread.T @ covariance @ spread)
        rank = rank._replace(halving=halving)
    representers = [fit.representer for fit in fits if fit.representer]
    unidentified = [_widened(fit.unidentified, own, k) for fit, own in zip(fits, sets, strict=True)]
    regression = _Joined(sets, [fit.regression for fit in fits], np.ones(k))
    complete = len(representers) == len(fits)
    representer = _Joined(sets, representers, 1 / shares) if complete else None
    first, own = fits[0], (regression, representer, np.vstack(unidentified))
    report = replace(first.report, rows=rows)
    return StageFit(
        first.settings, report, *own, open_rank=rank, doubts=first.doubts, tuning=first.tuning
    )


def _widened(values: Array, chains: Chains, k: int) -> Array:
    wide = np.zeros((len(values), k))
    wide[:, chains] = values
    return wide


@dataclass(frozen=True, eq=False)
class _Joined:
    """Joins the subsets' functions into one, with a column for each chain, times `factors`."""

    sets: Sequence[Chains]
    functions: Sequence[Function]
    factors: Array

    def __call__(self, points: Points) -> Array:
        values = np.empty((len(points), len(self.factors)))
        for chains, function in zip(self.sets, self.functions, strict=True):
            values[:, chains] = function(points)
        return values * self.factors
