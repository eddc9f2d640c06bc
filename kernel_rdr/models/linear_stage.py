"""A stage on a finite dictionary, under any penalty. The Q of its rows stays on the device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Stage
from kernel_rdr.designs.sample import Sample
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.models.balance import Balance
from kernel_rdr.models.cross_validation import FOLDS, cross_validated
from kernel_rdr.models.dictionary import Dictionary
from kernel_rdr.models.linear_solves import LinearSolves
from kernel_rdr.models.model import (
    Combination,
    Context,
    StageFit,
    apply_functional,
    pull_back,
    relative,
)
from kernel_rdr.models.penalties import Penalty
from kernel_rdr.recursion import Regression
from kernel_rdr.solvers.held_out import Clusters, leave_out_low_rank


class LinearStage:
    """`model` is this stage's own `Linear`. The two penalties may still await their strength."""

    def __init__(
        self,
        stage: Stage,
        model: Any,
        dictionary: Dictionary,
        penalties: tuple[Penalty, Penalty | Balance],
        context: Context,
    ) -> None:
        self.stage, self.model, self.basis, self.context = stage, model, dictionary, context
        self.scale = self._device(np.sqrt(stage.rows.weights / len(stage.inputs)))[:, None]
        self.q, factor = torch.linalg.qr(self.scale * dictionary.dense(stage.inputs))
        self.factor = to_host(factor)
        self.solves = LinearSolves(self.factor, dictionary, penalties, context.position)
        self._representer: Combination | None = None

    def regress(self, response: Tensor) -> Regression:
        # The intercept takes an offset exactly, so a constant outcome leaves exact zeros.
        level = response.median(dim=0).values * float(self.basis.intercept.sum())
        scaled, solves = self.scale * (response - level), self.solves
        if solves.penalty.tuned:
            folds = self._folds(self.stage.rows)
            parts = [self.factor.T @ to_host(self.q[rows].T @ scaled[rows]) for rows in folds]
            solves.penalty = self._tuned(solves.penalty, self.stage.rows, parts)

        solution, constant, roots = solves.regress(to_host(self.q.T @ scaled))
        residuals = scaled - self.q @ self._device(self.factor @ solution)
        held_out = held_out_residuals(self.stage.rows, residuals, self.q, roots)
        self._coefficients = self._device(solution) + self._device(constant) * level
        generated = apply_functional(self.stage, self.basis, self._coefficients)
        return Regression(generated, residuals / self.scale, held_out / self.scale)

    def balance(self, weights: Tensor) -> Tensor:
        target = to_host(pull_back(self.stage, self.basis, weights))
        penalty = self.solves.riesz_penalty
        if isinstance(penalty, Penalty) and penalty.tuned:
            before = self.context.design.samples[self.context.position]
            masked = (weights * rows[:, None] for rows in self._folds(before))
            parts = [to_host(pull_back(self.stage, self.basis, w)) for w in masked]
            self.solves.riesz_penalty = self._tuned(penalty, before, parts)
        if isinstance(penalty, Balance) and penalty.by_row:
            eta = self._by_row(penalty, target)
        else:
            coefficients, fitted = self.solves.represent(target)
            self._representer = Combination(self.basis, self._device(coefficients))
            eta = self._weights(fitted)
        self._unidentified = relative(self._device(self.solves.unreached(target)), weights)
        return eta

    def outcome_weights(self, target: Tensor) -> Tensor:
        return self._weights(self.solves.implied(to_host(target))[1])

    def summary(self) -> StageFit:
        alpha, programmed = self._representer, isinstance(self.solves.riesz_penalty, Balance)
        return StageFit(
            **self.solves.described(self.model, len(self.stage.inputs)),
            basis=self.basis,
            coefficients=self._coefficients,
            riesz_coefficients=None if programmed or alpha is None else alpha.coefficients,
            representer=alpha,
            unidentified=self._unidentified,
        )

    def _by_row(self, balance: Balance, targets: Array) -> Tensor:
        scale, values = to_host(self.scale)[:, 0], to_host(self.basis.dense(self.stage.inputs))
        masks = [balance.rows(self.stage, chain) for chain in range(targets.shape[1])]
        problems: Any = [
            (scale[rows, None] * values[rows], tau, scale[rows])
            for rows, tau in zip(masks, targets.T, strict=True)
        ]
        eta = np.zeros((len(scale), len(masks)))
        for chain, u in enumerate(self.solves.programmed(problems)):
            eta[masks[chain], chain] = scale[masks[chain]] * u
        # An interior-point method may overstep a bound by rounding.
        return self._device(eta.clip(0 if balance.simplex else -np.inf, balance.cap))

    def _tuned(self, penalty: Penalty, behind_target: Sample, targets: list[Array]) -> Penalty:
        factors = [
            to_host(torch.linalg.qr(self.q[rows], mode="r").R) @ self.factor
            for rows in self._folds(self.stage.rows)
        ]
        shares = [
            np.bincount(sample.folds(FOLDS, self.context.seed), sample.weights, FOLDS)
            for sample in (self.stage.rows, behind_target)
        ]
        shares = shares / np.sum(shares, axis=1, keepdims=True)
        return cross_validated(penalty, self.basis.free, factors, targets, np.array(shares))

    def _folds(self, sample: Sample) -> list[Tensor]:
        labels = torch.as_tensor(sample.folds(FOLDS, self.context.seed), device=self.context.device)
        return [labels == fold for fold in range(FOLDS)]

    def _weights(self, fitted: Array) -> Tensor:
        return self.scale * (self.q @ self._device(fitted))

    def _device(self, values: Array) -> Tensor:
        return to_device(np.ascontiguousarray(values), self.context.device)


def held_out_residuals(
    rows: Sample, residuals: Tensor, columns: Tensor, roots: list[tuple[slice, Array]]
) -> Tensor:
    """When the hat matrix of each slice of the chains has the root `columns @ root`."""
    clusters = None if rows.clusters is None else Clusters(rows.clusters, residuals.device)
    held_out = torch.empty_like(residuals)
    for chains, root in roots:
        hat = columns @ to_device(np.ascontiguousarray(root), residuals.device)
        held_out[:, chains] = leave_out_low_rank(residuals[:, chains], hat.__getitem__, clusters)
    return held_out
