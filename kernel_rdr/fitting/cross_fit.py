"""Cross-fitting: reuse the settings tuned on all rows, and predict each fold from the others."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.part import DesignPart
from kernel_rdr.diagnostics.doubts import unreached
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import listing
from kernel_rdr.fitting.folds import splits
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.record import CrossFit, FitRecord
from kernel_rdr.models.model import Settings, StageFit
from kernel_rdr.progress import reporting, start
from kernel_rdr.recursion import RowResults
from kernel_rdr.rows.graphs import spread
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.tables.draws import SampleSize


def cross_fitted(
    runner: FitRunner, record: FitRecord, folds: int | None, repeats: int
) -> FitRecord:
    """Add held-out predictions and residuals to a record, unless `folds` is None.

    Given workers and rows in memory, each fold runs as one Dask task.
    """
    if folds is None:
        return record
    rows, sizes = record.rows, record.dataset.sizes
    every = rows.keep(partial(splits, folds, repeats, runner.seed), rows.numbers())
    labels = [rows.lazily(lambda part, own, r=r: own[r], every) for r in range(repeats)]
    settings = [fit.resumed.for_folds() for fit in record.fits]
    if not any(one.holds_out_weights for one in settings):
        settings = [one.without_weights() for one in settings]
    learn = partial(_learn, FitRunner(runner.dataset, runner.device, runner.seed), settings)
    found = spread(runner.workers, learn, [(one, fold) for one in labels for fold in range(folds)])

    repeated, unidentified = [], []
    for repeat, one in enumerate(labels):
        learned = []
        for fold in range(folds):
            with reporting(f"Fold {repeat * folds + fold + 1} of {folds * repeats}"):
                start("on the other folds", 1)
                learned.append(next(found))
        unidentified += [fit.unidentified for fits in learned for fit in fits]
        passes = rows.keep(partial(_held_out, sizes, learned), one, record.passes)
        repeated.append(rows.keep(partial(_topped_up, sizes, _shortfalls(record, passes)), passes))
    doubts = [*record.doubts, *_lost_in_folds(record, unidentified)]
    return replace(record, crossed=CrossFit(folds, labels, repeated), doubts=doubts)


def _learn(
    runner: FitRunner, settings: Sequence[Settings], left_out: tuple[PerPart[Sequence[Array]], int]
) -> Sequence[StageFit]:
    """Fit to all folds but one."""
    labels, fold = left_out
    masks = runner.dataset.rows.lazily(lambda part, own: [one != fold for one in own], labels)
    fits = replace(runner, dataset=runner.dataset.subset(masks)).run(settings).fits
    return [f if f.settings.holds_out_weights else replace(f, representer=None) for f in fits]


def _held_out(
    sizes: Sequence[SampleSize],
    learned: Sequence[Sequence[StageFit]],
    part: DesignPart,
    labels: Sequence[Array],
    in_sample: RowResults,
) -> RowResults:
    """Evaluate each `learned[fold][t]` on the rows that `labels` puts in that fold.

    A stage without a representer keeps its in-sample weights, whose solve uses no outcomes.
    """
    generated = [np.zeros_like(one) for one in in_sample.generated]
    fitted = [np.zeros_like(one) for one in in_sample.residuals]
    weights = [eta.copy() for eta in in_sample.weights]
    for fold, fits in enumerate(learned):
        masks = [own == fold for own in labels]
        for t, (stage, fit) in enumerate(zip(part.subset(masks).stages, fits, strict=True)):
            generated[t][masks[t]] = stage.functional(fit.regression)
            fitted[t][masks[t + 1]] = fit.regression(Points(stage.inputs))
            if fit.representer is not None:
                shares = sizes[t + 1].shares(stage.rows)[:, None]
                weights[t + 1][masks[t + 1]] = shares * fit.representer(Points(stage.inputs))
    residuals = list(map(np.subtract, [*generated[1:], in_sample.outcome], fitted))
    if subsets := part.stages[0].subsets:
        residuals[0], weights[1] = residuals[0] * subsets.by_chain, weights[1] * subsets.by_chain
    return in_sample._replace(
        generated=generated, residuals=residuals, held_out=residuals, weights=weights
    )


def _shortfalls(record: FitRecord, held_out: PerPart[RowResults]) -> Array:
    """Return the sum of in-sample minus held-out weights, (T + 1, k), or 0 if there is no trend.

    A trend fixes the sum of the in-sample weights. Unless the held-out weights have the same sum,
    adding a constant to the outcome would distort the balancing estimate.
    """
    wanted, found = (
        record.rows.total(lambda part, own: np.stack([w.sum(axis=0) for w in own.weights]), passes)
        for passes in (record.passes, held_out)
    )
    bases = [getattr(fit.representer, "basis", None) for fit in record.fits]
    has_trend = [False, *(basis is not None and basis.free.any() for basis in bases)]
    return (wanted - found) * np.array(has_trend)[:, None]


def _topped_up(
    sizes: Sequence[SampleSize], shortfalls: Array, part: DesignPart, passes: RowResults
) -> RowResults:
    """Add a constant to each representer, so that the sum of its weights rises by the shortfall."""
    shares = map(SampleSize.shares, sizes, part.samples)
    added = map(np.outer, shares, shortfalls)
    return passes._replace(weights=list(map(np.add, passes.weights, added)))


def _lost_in_folds(record: FitRecord, unidentified: Sequence[Array]) -> Iterator[Doubt]:
    anyway = unreached(record.design, np.vstack([fit.unidentified for fit in record.fits]))
    lost = unreached(record.design, np.vstack(unidentified))
    if names := tuple(name for name in lost if name not in anyway):
        yield Doubt(
            "not_identified_in_fold",
            f"Some training set does not identify {listing(names)}: a treatment level or a "
            "category occurs in one fold only. Merge rare levels, or leave folds out.",
            names,
        )
