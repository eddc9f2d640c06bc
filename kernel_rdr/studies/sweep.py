"""All penalties at one bandwidth, as extra columns of one run of the recursion."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.devices import blocks, free_memory, to_device, to_host
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.kernel_stage import KernelStage
from kernel_rdr.models.model import Context
from kernel_rdr.recursion import recurse
from kernel_rdr.results.inference import Inference
from kernel_rdr.results.shares import Shares
from kernel_rdr.solvers.nystrom import LowRankSystem
from kernel_rdr.solvers.paths import LowRankPath


class SweptStage:
    """One stage at one bandwidth, decomposed once. `model` is its own, with any penalty."""

    def __init__(self, model: KernelRidge, context: Context) -> None:
        stage = context.design.stages[context.position]
        self.base: KernelStage = model.preparation(stage, context)(context.population[:0])
        system: Any = self.base.system
        self.path = LowRankPath(system) if isinstance(system, LowRankSystem) else system
        self.rows = len(stage.inputs)

    def at(self, penalties: Array, riesz_penalties: Array, response: Any = None) -> KernelStage:
        return self.base.swept(self.path, penalties, riesz_penalties)

    def errors(self, penalties: Array, response: Tensor) -> Array:
        """The held-out mean squared error at each penalty, averaged over the chains."""
        found, layout = [], self.base.layout
        scaled = layout.scale * (response - layout.trend.level(response))
        for part in batches(len(penalties), self.rows * response.shape[1], 1, response.device):
            ridges = self.rows * penalties[part].repeat(response.shape[1])
            solution = self.path.factor(ridges).regress(scaled.repeat(1, len(penalties[part])))
            found.append(mean_square(solution.held_out, response.shape[1]))
        return np.concatenate(found)

    def rho(self, riesz_penalties: Array) -> Array:
        """The largest shrinkage factor. With a trend it is 1 whatever the penalty, so NaN."""
        largest = np.nan if self.base.layout.trend.constant else float(self.path.values[-1])
        return largest / (largest + self.rows * riesz_penalties)


def mean_square(scaled_held_out: Tensor, chains: int) -> Array:
    """For each cell. Rows of leverage 1 are left out, unless they are most of the rows."""
    errors = scaled_held_out.square().nanmean(dim=0)
    errors = errors.where(scaled_held_out.isnan().double().mean(dim=0) < 0.5, torch.nan)
    return to_host(errors.view(-1, chains).mean(dim=1))


def batches(cells: int, values: int, stages: int, device: torch.device) -> Iterator[slice]:
    """As many cells at a time as memory holds, when each has vectors of so many `values`."""
    size = free_memory(device) / (4 * 8 * values * (8 + 6 * stages))
    return blocks(cells, int(np.clip(size, 1, 64)))


def sweep(
    design: Design, stages: list[SweptStage], penalties: Array, riesz: Array, context: Context
) -> list[dict[str, Any]]:
    """A row for each cell, given by a pair of penalties, and each estimand."""
    k, cells, last = len(design.chains), len(penalties), stages[-1]
    outcome = to_device(design.outcome, context.device)[:, None].expand(-1, k * cells)
    preparations: list[Callable[[Tensor], KernelStage]] = [
        partial(stage.at, penalties, riesz) for stage in stages
    ]
    passes, _ = recurse(preparations, outcome, context.population[:, :1].expand(-1, k * cells))
    etas = [to_host(eta) for eta in passes.weights]
    inference = Inference.of(
        Shares(design.samples, map(to_host, passes.influence(passes.plug_in)), etas)
    )
    values = to_host(passes.estimates)
    if not np.isfinite(values).all():
        raise ArithmeticError("the estimates are not finite")

    errors = mean_square(last.base.layout.scale * passes.regressions[-1].held_out, k)
    freedom = last.path.degrees_of_freedom(last.rows * penalties)
    rho = np.prod([stage.rho(riesz) for stage in stages], axis=0)
    imbalance = np.max([_imbalance(s, etas[t], etas[t + 1]) for t, s in enumerate(stages)], axis=0)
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


def _imbalance(swept: SweptStage, before: Array, eta: Array) -> Array:
    """For each column of weights, the largest standardised gap in the mean of an input."""
    stage, standard = swept.base.stage, swept.base.layout.standard
    signs = np.tile(stage.signs, eta.shape[1] // stage.signs.shape[1])
    gaps = -standard(stage.inputs).T @ to_device(eta, standard.device)
    for points, sign in zip(stage.points, signs, strict=True):
        gaps += standard(points[:]).T @ to_device(before * sign, standard.device)
    return to_host(gaps.abs().amax(dim=0))


def _effective_size(weights: Array) -> float:
    """Kish's, on absolute values, so that it also serves a contrast."""
    squares = np.square(weights).sum()
    return float(np.abs(weights).sum() ** 2 / squares) if squares else 0.0
