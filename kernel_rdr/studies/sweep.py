"""All penalties at one bandwidth, as extra columns of one run of the recursion."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.placement import Placement
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.fitting.run import collected
from kernel_rdr.memory import free_memory
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.settings import KernelSettings
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.recursion import recurse
from kernel_rdr.results.inference import Inference
from kernel_rdr.rows.parts import whole
from kernel_rdr.solvers.nystrom import LowRankSystem
from kernel_rdr.solvers.paths import ExactPath, LowRankPath


class SweptStage:
    """One stage at one bandwidth, decomposed once. The penalties of `settings` play no part."""

    def __init__(self, settings: KernelSettings, context: Context) -> None:
        self.base = settings.checked(context).prepare(context)
        system, self.rows = self.base.system, context.census.rows
        assert isinstance(system, LowRankSystem | ExactPath)
        self.path = LowRankPath(system) if isinstance(system, LowRankSystem) else system

    def at(self, placement: Placement, penalties: Array, riesz_penalties: Array) -> KernelStage:
        """Return this stage for a design whose chains are repeated for each pair of penalties."""
        chains = len(placement.design.chains) // len(penalties)
        return replace(
            self.base,
            context=replace(self.base.context, placement=placement),
            system=self.path,
            ridge=self.rows * penalties.repeat(chains),
            riesz_ridge=self.rows * riesz_penalties.repeat(chains),
        )

    def errors(self, penalties: Array, response: Array) -> Array:
        """The held-out mean squared error at each penalty, averaged over the chains."""
        found, context, k = [], self.base.context, response.shape[1]
        for part in batches(len(penalties), self.rows * k, 1, context.device):
            some = penalties[part]
            stage = self.at(_repeated(context.placement.design, len(some)), some, some)
            _, held_out = whole(stage.solve(np.tile(response, len(some))).residuals)
            found.append(self.mean_square(held_out, k))
        return np.concatenate(found)

    def mean_square(self, held_out: Array, chains: int) -> Array:
        """Return each cell's mean squared held-out residual, averaged over its chains.

        Rows of leverage 1 are left out. If they are half of the rows or more, the result is NaN.
        """
        squares = self.base.context.stage.rows.weights[:, None] * held_out**2
        known = (~np.isnan(squares)).sum(axis=0)
        errors = np.nansum(squares, axis=0) / np.where(2 * known > len(squares), known, np.nan)
        return errors.reshape(-1, chains).mean(axis=1)

    def rho(self, riesz_penalties: Array) -> Array:
        """The largest shrinkage factor. With a trend it is 1 whatever the penalty, so NaN."""
        largest = np.nan if self.base.layout.trend.constant else float(self.path.values[-1])
        return largest / (largest + self.rows * riesz_penalties)


def _repeated(design: Design, cells: int) -> Placement:
    return Placement.in_memory(design._with_chains(list(range(len(design.chains))) * cells))


def batches(cells: int, values: int, stages: int, device: torch.device) -> Iterator[slice]:
    """Split the cells into batches that fit in memory, if a cell's arrays have `values` entries."""
    size = free_memory(device) / (4 * 8 * values * (8 + 6 * stages))
    return blocks(cells, int(np.clip(size, 1, 64)))


def sweep(
    design: Design, stages: list[SweptStage], penalties: Array, riesz: Array
) -> list[dict[str, object]]:
    """A row for each cell, given by a pair of penalties, and each estimand."""
    k, cells, last = len(design.chains), len(penalties), stages[-1]
    placement = _repeated(design, cells)
    swept = [stage.at(placement, penalties, riesz) for stage in stages]
    sides = recurse(lambda t, _: swept[t], len(swept), placement.outcome, placement.population)
    passes = whole(collected(placement, *sides))
    values, etas = passes.estimates, passes.weights
    if not np.isfinite(values).all():
        raise ArithmeticError("the estimates are not finite")

    inference = Inference.of(placement, [passes], values[None])
    errors = last.mean_square(passes.held_out[-1], k)
    freedom = last.path.degrees_of_freedom(last.rows * penalties)
    rho = np.prod([stage.rho(riesz) for stage in stages], axis=0)
    imbalance = np.max([_imbalance(s, etas[t], etas[t + 1]) for t, s in enumerate(swept)], axis=0)
    rows = []
    for cell in range(cells):
        for name, combination in design.estimands.items():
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
                    "std_error": inference.std_error(gradient),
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
    stage, standard = swept.context.stage, swept.layout.trend.standard
    gaps = -standard(stage.inputs).T @ to_device(eta, standard.device)
    for points, c in stage.terms:
        gaps += standard(points[:]).T @ to_device(before * c, standard.device)
    return to_host(gaps.abs().amax(dim=0))


def _effective_size(weights: Array) -> float:
    """Kish's effective sample size, from absolute weights so that it also serves a contrast."""
    squares = np.square(weights).sum()
    return float(np.abs(weights).sum() ** 2 / squares) if squares else 0.0
