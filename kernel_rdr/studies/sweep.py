"""All penalties at one bandwidth, as extra columns of one run of the recursion."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np
import torch

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.computing import block_size
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.groups import copies
from kernel_rdr.design.quantiles import at_thresholds
from kernel_rdr.design.question import Question, in_group
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.fitting.run import collected
from kernel_rdr.fitting.thresholds import thresholds
from kernel_rdr.inference.inference import Inference
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.memory import free_memory
from kernel_rdr.models.basis import median_response
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.settings import KernelSettings
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.recursion import RowResults, recurse
from kernel_rdr.results.assessment import quantities_of
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem
from kernel_rdr.solvers.ridge_search import held_out_by, squared_errors

FIGURES = ("estimate", "plug_in", "balancing", "std_error", "lower", "upper")


class SweptStage:
    """One stage at one bandwidth, decomposed once. The penalties of `settings` play no part."""

    def __init__(self, settings: KernelSettings, context: StageContext) -> None:
        self.base = settings.prepare(context)
        system, self.rows = self.base.system, context.size.rows
        assert isinstance(system, LowRankSystem | SpectralSystem)
        self.path = system

    def at(self, dataset: DesignRows, penalties: Array, riesz_penalties: Array) -> KernelStage:
        """Return this stage for a design whose chains are repeated for each pair of penalties."""
        chains = len(dataset.design.chains) // len(penalties)
        ridge, riesz = (self.rows * one.repeat(chains) for one in (penalties, riesz_penalties))
        context = replace(self.base.context, dataset=dataset)
        return replace(self.base, context=context, ridge=ridge, riesz_ridge=riesz)

    def errors(self, penalties: Array, response: Array) -> Array:
        """The held-out mean squared error at each penalty, averaged over the chains."""
        device, held_out = self.base.context.device, held_out_by(self.path)
        centre = median_response(self.base.context.rows, response) * self.base.basis.trend.constant
        scaled = in_memory(self.base.trend_basis.scale) * to_device(response - centre, device)
        each = (
            _mean_square(to_host(squared_errors(held_out, self.rows * penalties[part], scaled)))
            for part in batches(len(penalties), response.size, 1, device)
        )
        return np.concatenate(list(each))

    def rho(self, riesz_penalties: Array) -> Array:
        """The largest shrinkage factor. With a trend it is 1 whatever the penalty, so NaN."""
        largest = np.nan if self.base.trend_basis.trend.constant else float(self.path.values[-1])
        return largest / (largest + self.rows * riesz_penalties)


def _mean_square(squares: Array) -> Array:
    """From weighted squares of held-out residuals, (n, cells, k), to each cell's mean.

    Rows of leverage 1 are left out. If they are half of the rows or more, the result is NaN.
    """
    known = (~np.isnan(squares)).sum(axis=0)
    return (np.nansum(squares, axis=0) / np.where(2 * known > len(squares), known, np.nan)).mean(1)


def repeated(design: Design, cells: int) -> DesignRows:
    """The design's chains once for each cell, which is a group with everyone in it."""
    labels, chains = list(map(str, range(cells))), range(len(design.chains))
    names = [in_group(chain, label) for label in labels for chain in design.chains]
    means = (e for e in design.question.estimands if e.definition is None)
    own = [e if e.risk else replace(e, curve=None) for e in means]
    estimands = [one for label in labels for one in copies(own, label)]
    question = Question(
        design.title, estimands, axis=design.question.axis if design.risk_curves else None
    )
    return DesignRows.of(Design.of_part(design.with_chains([*chains] * cells, names), question))


def batches(cells: int, values: int, stages: int, device: torch.device) -> Iterator[slice]:
    """Split the cells into batches that fit in memory, if a cell's arrays have `values` entries."""
    each = 4 * 8 * values * (8 + 6 * stages)
    size = 64 if block_size(device, each, cells) == cells else free_memory(device) / each
    return blocks(cells, int(np.clip(size, 1, 64)))


class Sweep:
    """The fits of some cells, each given by a pair of penalties, at one bandwidth.

    `dataset` is the design's `repeated` chains. Cell j has columns `j k` to `(j + 1) k` of them.
    """

    def __init__(
        self,
        design: Design,
        dataset: DesignRows,
        stages: list[SweptStage],
        penalties: Array,
        riesz: Array,
    ) -> None:
        self.design, self.stages, self.penalties, self.riesz = design, stages, penalties, riesz
        self._k, self._designs = len(design.chains), [design] * len(penalties)
        self._run(dataset)
        if (
            design.quantile_chains
        ):  # As in a fit, the second run has each threshold at its quantile.
            moved = [thresholds(self._record(cell)) for cell in range(len(penalties))]
            self._designs = [
                Design.of_part(at_thresholds(x, design), design.question) for x in moved
            ]
            whole = dataset.design.replaced(outcome=np.hstack([d.outcomes for d in self._designs]))
            self._run(DesignRows.of(Design.of_part(whole, dataset.design.question)))
        self._inference = Inference.of(self._dataset, [self._passes], self._values[None])
        self._values[0] = self._inference.chains.values  # Risks are made to rise, as in a fit.

    def _run(self, dataset: DesignRows) -> None:
        self._dataset = dataset
        self._swept = swept = [
            stage.at(dataset, self.penalties, self.riesz) for stage in self.stages
        ]
        sides = recurse(lambda t, _: swept[t], len(swept), dataset.outcome, dataset.population)
        self._passes = in_memory(collected(dataset, *sides))
        self._values = self._passes.estimates
        if not np.isfinite(self._values).all():
            raise ArithmeticError("the estimates are not finite")

    def _record(self, cell: int) -> FitRecord:
        own, context = np.s_[:, cell * self._k : (cell + 1) * self._k], self._swept[0].context
        outcome, *lists, _ = cast(tuple[Any, ...], self._passes)
        sliced: Any = ([x if x is None else x[own] for x in each] for each in lists)
        passes = RowResults(outcome[own], *sliced)
        return FitRecord(
            DesignRows.of(self._designs[cell]), [], passes, context.device, context.seed
        )

    def quantities(self, cell: int, names: Sequence[str]) -> list[Quantity]:
        """These estimands in one cell. The linear ones share the work of all cells' inference."""
        if not self.design.estimands.keys() >= set(names):
            found = quantities_of(self._record(cell))
            return [found[name] for name in names]
        gradients = np.zeros((len(names), len(self.penalties), self._k))
        gradients[:, cell] = [self.design.estimands[name] for name in names]
        each = zip(names, gradients.reshape(len(names), -1), strict=True)
        return [Quantity.combination(self._inference, n, self._values, g) for n, g in each]

    def rows(self, names: Sequence[str], level: float) -> list[dict[str, object]]:
        """A row for each cell and estimand, with its estimates and its interval."""
        return [
            {"estimand": one.name, "penalty": penalty, "riesz_penalty": riesz}
            | dict(zip(FIGURES, (*one.values, one.std_error, *one.conf_int(level)), strict=True))
            for cell, (penalty, riesz) in enumerate(zip(self.penalties, self.riesz, strict=True))
            for one in self.quantities(cell, names)
        ]

    def diagnosed(self, names: Sequence[str], level: float) -> list[dict[str, object]]:
        """The same rows, with the figures that describe each cell's regressions and weights."""
        last, etas, shape = self.stages[-1], self._passes.weights, (len(self.penalties), self._k)
        squares = self.design.stages[-1].rows.weights[:, None] * self._passes.held_out[-1] ** 2
        by_cell = {
            "loo_error": _mean_square(squares.reshape(-1, *shape)),
            "degrees_of_freedom": last.path.degrees_of_freedom(last.rows * self.penalties),
            "rho_product": np.prod([stage.rho(self.riesz) for stage in self.stages], axis=0),
        }
        gaps = np.max([_imbalance(s, *etas[t : t + 2]) for t, s in enumerate(self._swept)], axis=0)
        rows = self.rows(names, level)
        for row, (cell, name) in zip(rows, product(range(shape[0]), names), strict=True):
            row |= {column: values[cell] for column, values in by_cell.items()}
            if (signs := self.design.estimands.get(name)) is not None:
                row["imbalance"] = gaps.reshape(shape)[cell, signs != 0].max(initial=0)
                weights = np.einsum("ij,j->i", etas[-1].reshape(-1, *shape)[:, cell], signs)
                row["effective_sample_size"] = _effective_size(weights)
        return rows


def _imbalance(swept: KernelStage, before: Array, eta: Array) -> Array:
    """For each column of weights, the largest standardised gap in the mean of an input."""
    stage, standard = swept.context.stage, swept.trend_basis.trend.standard
    gaps = -standard(stage.inputs).T @ to_device(eta, standard.device)
    for points, c in stage.terms:
        gaps += standard(points[:]).T @ to_device(before * c, standard.device)
    return to_host(gaps.abs().amax(dim=0))


def _effective_size(weights: Array) -> float:
    """Kish's effective sample size, from absolute weights so that it also serves a contrast."""
    squares = np.square(weights).sum()
    return float(np.abs(weights).sum() ** 2 / squares) if squares else 0.0
