"""Choosing the Riesz penalty of kernel stages by held-out Riesz loss.

In sample, a small penalty only sharpens the balance. At a new row the representer divides by
the penalty, so there a small one is mostly noise. The loss is `E alpha^2 - 2 E[alpha_before
m(alpha)]`, which is the squared error of `alpha` less a constant.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design, Points
from kernel_rdr.designs.folds import split, thinned
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.models.kernel_stage import KernelStage
from kernel_rdr.models.model import Context, Model, StageFit
from kernel_rdr.models.tuning_rows import TUNING_ROWS
from kernel_rdr.solvers.paths import Eigendecomposition

_FOLDS = 5
_RIDGES = np.logspace(4, -3, 22)  # Relative to the kernel's mean diagonal.


def with_riesz_penalties(
    fits: Sequence[StageFit], open_stages: Sequence[int], context: Context
) -> list[Model]:
    """The models of `fits`, with a new Riesz penalty at each of `open_stages`.

    The search runs forwards on a sample of the units. As for the outcomes, it is the ridge
    that carries over to all rows. None is less than the ridge that served in sample.
    """
    models, rows = [fit.model for fit in fits], [fit.report.rows for fit in fits]
    generator = np.random.default_rng([context.seed, len(models)])
    design = thinned(context.design, TUNING_ROWS, generator)
    labels = split(design, _FOLDS, generator)
    folds = [_Fold(design, [own == f for own in labels], context) for f in range(_FOLDS)]
    folds = [fold for fold in folds if all(map(len, fold.training.samples))]
    for t in range(max(open_stages) + 1):
        model: Any = models[t]
        stages: list[Any] = [
            fold.prepared(t, replace(model, solver=Eigendecomposition())) for fold in folds
        ]
        ridges = np.array([rows[t] * model.riesz_penalty])
        if t in open_stages and folds:
            grid = _RIDGES * np.mean([stage.system.level for stage in stages])
            ridges = np.append(grid[grid > ridges], ridges)
        losses = [fold.losses(t, stage, ridges) for fold, stage in zip(folds, stages, strict=True)]
        best = _surest(np.concatenate(losses)) if folds else 0
        for fold in folds:
            fold.settle(best)
        if t in open_stages:
            models[t] = replace(model, riesz_penalty=float(ridges[best]) / rows[t])
    return models


def _surest(terms: Array) -> int:
    """The candidate whose loss, plus a standard error, is least. `terms` is (rows, candidates).

    Under a small penalty, one isolated counterfactual point can make the loss as negative as it
    likes. It then makes the standard error as large.
    """
    bound = terms.sum(axis=0) + np.linalg.norm(terms, axis=0)
    return int(np.argmin(np.nan_to_num(bound, nan=np.inf)))


class _Fold:
    """Carries the weights of the training rows and of the held-out rows from stage to stage."""

    def __init__(self, design: Design, held: list[Array], context: Context) -> None:
        self.training, self.held = design._subset([~mask for mask in held]), design._subset(held)
        self.context, self.k = replace(context, design=self.training), len(design.chains)
        self.shares = [
            to_device(sample.weights[mask] / len(sample), context.device)[:, None]
            for sample, mask in zip(design.samples, held, strict=True)
        ]
        self.weights: tuple[Tensor, Tensor] | None = None

    def prepared(self, t: int, model: Any) -> KernelStage:
        prepare = model.preparation(self.training.stages[t], replace(self.context, position=t))
        return prepare(self.shares[0][:0])

    def losses(self, t: int, stage: KernelStage, ridges: Array) -> Array:
        """The terms of the loss, (held-out rows of this stage and the one before, ridges)."""
        inside, outside = self.weights or (
            self.context.population,
            self.shares[0].expand(-1, self.k),
        )
        penalties = ridges / len(stage.stage.inputs)
        swept = stage.swept(stage.system, penalties, penalties)
        eta, held = swept.balance(inside.repeat(1, len(ridges))), self.held.stages[t]
        alpha = swept.representer(Points(held.inputs))
        self._candidates = (eta, self.shares[t + 1] * alpha)
        linear = alpha.new_zeros(len(outside), alpha.shape[1])
        for points, signs in zip(held.points, held.signs, strict=True):
            signed = (outside * to_device(signs, eta.device)).repeat(1, len(ridges))
            linear += signed * swept.representer(points)
        terms = torch.cat([self.shares[t + 1] * alpha.square(), -2 * linear])
        return to_host(terms.view(-1, len(ridges), self.k).sum(dim=2))

    def settle(self, best: int) -> None:
        columns = slice(best * self.k, (best + 1) * self.k)
        self.weights = (self._candidates[0][:, columns], self._candidates[1][:, columns])
