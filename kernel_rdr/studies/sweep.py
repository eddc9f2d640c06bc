"""All penalties at one bandwidth, as extra columns of one run of the recursion."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
import torch

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.computing import block_size
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.groups import copies
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.quantiles import at_thresholds
from kernel_rdr.design.question import Question, in_group
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.fitting.run import collected
from kernel_rdr.fitting.thresholds import thresholds
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.memory import free_memory
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.models.kernel.stage_settings import KernelSettings
from kernel_rdr.recursion import RowResults, recurse
from kernel_rdr.results.assessment import quantities_of
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem

FIGURES = ("estimate", "plug_in", "balancing", "std_error", "lower", "upper")


class SweptStage:
    """One stage at one bandwidth, decomposed once. The penalties of `settings` play no part."""

    def __init__(self, settings: KernelSettings, context: StageContext) -> None:
        self.base = settings.prepare(context)
        system, self.rows = self.base.system, context.size.rows
        assert isinstance(system, LowRankSystem | SpectralSystem)
        self.path, self.rank = system, len(system.features)
        #: The share of the kernel's trace that the features miss.
        self.missed = system.features.missed[-1] if isinstance(system, LowRankSystem) else 0.0

    def at(self, dataset: DesignRows, penalties: Array, riesz_penalties: Array) -> KernelStage:
        """Return this stage for a design whose chains are repeated for each pair of penalties."""
        chains = len(dataset.design.chains) // len(penalties)
        ridge, riesz = (self.rows * one.repeat(chains) for one in (penalties, riesz_penalties))
        context = replace(self.base.context, dataset=dataset)
        return replace(self.base, context=context, ridge=ridge, riesz_ridge=riesz)

    def errors(self, penalties: Array, response: PerPart[Array]) -> Array:
        """The held-out mean squared error at each penalty, averaged over the chains."""
        context, found = self.base.context, []
        for part in batches(len(penalties), context.dataset, context.device):
            some = penalties[part]
            ridges = self.rows * some.repeat(len(context.dataset.design.chains))
            tiled = context.rows.lazily(lambda _, own, some=some: np.tile(own, len(some)), response)
            held_out = context.rows.unzip(replace(self.base, ridge=ridges).solve(tiled).residuals)[
                1
            ]
            found.append(self.mean_squares(held_out, len(some)))
        return np.concatenate(found)

    def mean_squares(self, held_out: PerPart[Array], cells: int) -> Array:
        """Each cell's weighted mean of squared residuals, over its chains.

        Rows of leverage 1 are left out. If they are half of the rows or more, the result is NaN.
        """
        size = self.base.context.size

        def sums(part: Stage, own: Array) -> Array:
            squares = size.weights(part.rows)[:, None] * own**2
            return np.stack([np.nansum(squares, axis=0), (~np.isnan(own)).sum(axis=0)])

        total, known = self.base.context.rows.total(sums, held_out)
        means = total / np.where(2 * known > size.rows, known, np.nan)
        return means.reshape(cells, -1).mean(axis=1)

    def rho(self, riesz_penalties: Array) -> Array:
        """The largest shrinkage factor. With a trend it is 1 whatever the penalty, so NaN."""
        largest = np.nan if self.base.trend_basis.trend.constant else float(self.path.values[-1])
        return largest / (largest + self.rows * riesz_penalties)


def _changed(
    dataset: DesignRows, change: Callable[[DesignPart], DesignPart], question: Question
) -> DesignRows:
    design = Design.of_part(change(dataset.design), question, dataset.design.plan)
    if dataset.rows.in_memory:
        return DesignRows.of(design)
    return DesignRows(design, dataset.rows.map(change))


def repeated(dataset: DesignRows, cells: int) -> DesignRows:
    """The design's chains once for each cell, which is a group with everyone in it."""
    design, labels = dataset.design, list(map(str, range(cells)))
    names = [in_group(chain, label) for label in labels for chain in design.chains]
    means = (e for e in design.question.estimands if e.definition is None)
    own = [e if e.risk else replace(e, curve=None) for e in means]
    estimands = [one for label in labels for one in copies(own, label)]
    axis = design.question.axis if design.risk_curves else None
    question = Question(design.title, estimands, axis=axis)
    chains = [*range(len(design.chains))] * cells
    return _changed(dataset, partial(DesignPart.with_chains, chains=chains, names=names), question)


def batches(cells: int, dataset: DesignRows, device: torch.device) -> Iterator[slice]:
    """Split the cells into batches that fit in memory."""
    values = len(dataset.design.chains) * max(size.rows for size in dataset.sizes)
    each = 4 * 8 * values * (2 + 6 * len(dataset.sizes))
    size = 64 if block_size(device, each, cells) == cells else free_memory(device) / each
    return blocks(cells, int(np.clip(size, 1, 64)))


class Sweep:
    """The fits of some cells, each given by a pair of penalties, at one bandwidth.

    `joint` has the `repeated` chains. Cell j has columns `j k` to `(j + 1) k` of them.
    """

    def __init__(
        self, joint: DesignRows, stages: list[SweptStage], penalties: Array, riesz: Array
    ) -> None:
        self.stages, self.penalties, self.riesz = stages, penalties, riesz
        dataset = stages[0].base.context.dataset
        self.design, self._datasets = dataset.design, [dataset] * len(penalties)
        self._shape = cells, k = len(penalties), len(self.design.chains)
        self._joint = self._run(joint)
        # As in a fit, a second run has each threshold at its quantile.
        if self.design.quantile_chains:
            moved = [thresholds(self._record(cell)) for cell in range(cells)]
            changes = (partial(at_thresholds, own) for own in moved)
            self._datasets = [_changed(dataset, one, self.design.question) for one in changes]
            every = {j * k + chain: x for j, own in enumerate(moved) for chain, x in own.items()}
            joint = _changed(joint, partial(at_thresholds, every), joint.design.question)
            self._joint = self._run(joint)

    def _run(self, joint: DesignRows) -> FitRecord:
        swept = [stage.at(joint, self.penalties, self.riesz) for stage in self.stages]
        context = self.stages[0].base.context
        sides = recurse(lambda t, _: swept[t], len(swept), joint.outcome, joint.population)
        record = FitRecord(joint, [], collected(joint, *sides), context.device, context.seed)
        if not np.isfinite(record.values).all():
            raise ArithmeticError("the estimates are not finite")
        return record

    def _record(self, cell: int) -> FitRecord:
        own = np.s_[:, cell * self._shape[1] : (cell + 1) * self._shape[1]]

        def sliced(_: DesignPart, passes: Any) -> RowResults:
            lists: Any = ([x if x is None else x[own] for x in each] for each in passes[1:-1])
            return RowResults(passes.outcome[own], *lists)

        passes = self._joint.rows.lazily(sliced, self._joint.passes)
        return replace(self._joint, dataset=self._datasets[cell], passes=passes)

    def _quantities(self, cell: int, names: Sequence[str]) -> list[Quantity]:
        """These estimands in one cell. If all are linear, the cells share their inference.

        With clusters they cannot, since each cell has its own correlation within them.
        """
        clustered = any(one.clusters is not None for one in self.design.samples)
        if clustered or not self.design.estimands.keys() >= set(names):
            found = quantities_of(self._record(cell))
            return [found[name] for name in names]
        inference, gradients = self._joint.inference, np.zeros((len(names), *self._shape))
        gradients[:, cell] = [self.design.estimands[name] for name in names]
        chains = np.vstack([inference.chains.values, self._joint.values[1:]])
        each = zip(names, gradients.reshape(len(names), -1), strict=True)
        return [Quantity.combination(inference, name, chains, own) for name, own in each]

    def rows(self, names: Sequence[str], level: float) -> list[dict[str, Any]]:
        """A row for each cell and estimand, with its estimates and its interval."""
        return [
            {"estimand": one.name, "penalty": penalty, "riesz_penalty": riesz}
            | dict(zip(FIGURES, (*one.values, one.std_error, *one.conf_int(level)), strict=True))
            for cell, (penalty, riesz) in enumerate(zip(self.penalties, self.riesz, strict=True))
            for one in self._quantities(cell, names)
        ]

    def diagnosed(self, names: Sequence[str], level: float) -> list[dict[str, Any]]:
        """The same rows, with the figures that describe each cell's regressions and weights."""
        last, joint, shape, signs = self.stages[-1], self._joint, self._shape, self._signs
        held_out = joint.rows.lazily(lambda _, passes: passes.held_out[-1], joint.passes)
        by_cell = {
            "loo_error": last.mean_squares(held_out, shape[0]),
            "degrees_of_freedom": last.path.degrees_of_freedom(last.rows * self.penalties),
            "rho_product": np.prod([stage.rho(self.riesz) for stage in self.stages], axis=0),
            "rank": np.full(shape[0], max(stage.rank for stage in self.stages)),
            "kernel_missed": np.full(shape[0], max(stage.missed for stage in self.stages)),
        }
        standards = [stage.base.context.standard for stage in self.stages]
        by_input = joint.rows.total(partial(_gaps, standards), joint.passes)
        gaps = np.abs(by_input).max(axis=0).reshape(shape)
        sums, squares = joint.rows.total(partial(_weight_sums, shape, signs), joint.passes)
        rows = self.rows(names, level)
        places = {name: j for j, name in enumerate(self.design.estimands)}
        for row, (cell, name) in zip(rows, product(range(shape[0]), names), strict=True):
            row |= {column: values[cell] for column, values in by_cell.items()}
            if (j := places.get(name)) is not None:
                row["imbalance"] = gaps[cell, signs[:, j] != 0].max(initial=0)
                # Kish's size, from absolute weights so that it also serves a contrast.
                row["effective_sample_size"] = sums[cell, j] ** 2 / (squares[cell, j] or 1)
        return rows

    @property
    def _signs(self) -> Array:
        """(k, linear estimands)."""
        return np.array(list(self.design.estimands.values())).T

    def change_from(self, coarse: "Sweep") -> Array:
        """For each cell, the largest move from the same at a lower rank, in standard errors.

        A move may be small by chance, so twice the noise that the change of weights gives counts
        too.
        """
        joint, shape, signs = self._joint, self._shape, self._signs
        other = coarse._joint  # noqa: SLF001

        def squares(_: DesignPart, own: RowResults, theirs: RowResults) -> Array:
            residuals = map(np.nan_to_num, own.held_out)
            each = zip(own.weights[1:], theirs.weights[1:], residuals, strict=True)
            terms = (((a - b) * e).reshape(-1, *shape) @ signs for a, b, e in each)
            return np.sum([np.square(one).sum(axis=0) for one in terms], axis=0)

        noise = joint.rows.total(squares, joint.passes, other.passes) ** 0.5
        moves = np.abs((joint.values[0] - other.values[0]).reshape(shape) @ signs)
        errors = np.linalg.norm(joint.inference.root.reshape(-1, *shape) @ signs, axis=0)
        return (np.maximum(moves, 2 * noise) / np.where(errors > 0, errors, np.inf)).max(axis=1)


def _gaps(standards: Sequence[Scaling], part: DesignPart, passes: RowResults) -> Array:
    """(all stages' inputs, chains): each input's standardised target, less its weighted sum."""
    found = []
    for t, (stage, standard) in enumerate(zip(part.stages, standards, strict=True)):
        terms = [(at[:], passes.weights[t] * c) for at, c in stage.terms]
        terms.append((stage.inputs, -passes.weights[t + 1]))
        each = (standard(z).T @ to_device(w, standard.device) for z, w in terms)
        found.append(to_host(reduce(torch.add, each)))
    return np.vstack(found)


def _weight_sums(
    shape: tuple[int, int], signs: Array, part: DesignPart, passes: RowResults
) -> Array:
    """(2, cells, estimands): the sums of the last stage's absolute and squared weights."""
    weights = passes.weights[-1].reshape(-1, *shape)
    each = (np.einsum("ijk,k->ij", weights, one) for one in signs.T)
    return np.stack([[np.abs(one).sum(axis=0), np.square(one).sum(axis=0)] for one in each], axis=2)
