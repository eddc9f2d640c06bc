"""All penalties at one bandwidth, as extra columns of one run of the recursion."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.groups import copies
from kernel_rdr.design.question import Question, in_group
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.fitting.run import collected
from kernel_rdr.inference.inference import Inference
from kernel_rdr.memory import free_memory
from kernel_rdr.models.basis import median_response
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.settings import KernelSettings
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.recursion import recurse
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem
from kernel_rdr.solvers.ridge_search import held_out_by, squared_errors


class SweptStage:
    """One stage at one bandwidth, decomposed once. The penalties of `settings` play no part."""

    def __init__(self, settings: KernelSettings, context: StageContext) -> None:
        self.base = settings.checked(context).prepare(context)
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


def _repeated(design: Design, cells: int) -> DesignRows:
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
    size = free_memory(device) / (4 * 8 * values * (8 + 6 * stages))
    return blocks(cells, int(np.clip(size, 1, 64)))


def sweep(
    design: Design, stages: list[SweptStage], penalties: Array, riesz: Array
) -> list[dict[str, object]]:
    """A row for each cell, given by a pair of penalties, and each estimand."""
    k, cells, last = len(design.chains), len(penalties), stages[-1]
    dataset = _repeated(design, cells)
    swept = [stage.at(dataset, penalties, riesz) for stage in stages]
    sides = recurse(lambda t, _: swept[t], len(swept), dataset.outcome, dataset.population)
    passes = in_memory(collected(dataset, *sides))
    values, etas = passes.estimates, passes.weights
    if not np.isfinite(values).all():
        raise ArithmeticError("the estimates are not finite")

    inference = Inference.of(dataset, [passes], values[None])
    values[0] = inference.chains.values  # Risks are made to rise, as in a fit.
    squares = design.stages[-1].rows.weights[:, None] * passes.held_out[-1] ** 2
    errors = _mean_square(squares.reshape(-1, cells, k))
    freedom = last.path.degrees_of_freedom(last.rows * penalties)
    rho = np.prod([stage.rho(riesz) for stage in stages], axis=0)
    imbalance = np.max([_imbalance(s, etas[t], etas[t + 1]) for t, s in enumerate(swept)], axis=0)
    rows = []
    for cell in range(cells):
        for name, combination in design.estimands.items():
            if name in design.variants:
                continue
            own = slice(cell * k, (cell + 1) * k)
            gradient = np.zeros(k * cells)
            gradient[own] = combination
            estimate, plug_in, balancing = values[:, own] @ combination
            weights = np.einsum("ij,j->i", etas[-1][:, own], combination)
            rows.append(
                {
                    "estimand": name,
                    "penalty": penalties[cell],
                    "riesz_penalty": riesz[cell],
                    "plug_in": plug_in,
                    "balancing": balancing,
                    "estimate": estimate,
                    "std_error": inference.uncertainty(gradient).error,
                    "loo_error": errors[cell],
                    "degrees_of_freedom": freedom[cell],
                    "imbalance": imbalance[own][combination != 0].max(initial=0),
                    "effective_sample_size": _effective_size(weights),
                    "rho_product": rho[cell],
                }
            )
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
