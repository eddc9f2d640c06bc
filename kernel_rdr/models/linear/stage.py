"""A stage on a finite dictionary, under any penalty and wherever its rows lie."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.models.basis import (
    BasisExpansion,
    BasisRegression,
    BasisStage,
    median_response,
    pull_back,
)
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.linear.balance import Balance
from kernel_rdr.models.linear.cross_validation import FOLDS, cross_validated
from kernel_rdr.models.linear.dictionary import Dictionary
from kernel_rdr.models.linear.solves import LinearSolves
from kernel_rdr.models.penalties import Penalty
from kernel_rdr.recursion import Weighting
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.held_out import Clusters, leave_out_low_rank
from kernel_rdr.solvers.least_squares import tall_qr
from kernel_rdr.tables.sample import Sample


class LinearStage(BasisStage):
    """A linear stage, factored as `scale * Phi = q R`. A "cv" penalty is tuned in each call."""

    basis: Dictionary

    def __init__(
        self, context: StageContext, basis: Dictionary, penalty: Penalty, riesz: Penalty | Balance
    ) -> None:
        self.context, self.basis, self.penalty, self.riesz_penalty = context, basis, penalty, riesz
        rows, size = context.rows, context.size
        self.scale = rows.lazily(
            lambda part: to_device(np.sqrt(size.shares(part.rows)), basis.device)[:, None]
        )
        scaled = rows.lazily(lambda part, s: s * basis.dense(part.inputs), self.scale)
        self.q, self.factor = tall_qr(rows, scaled)
        self.solves = LinearSolves(self.factor, basis, context.position)

    def solve(self, response: PerPart[Array]) -> BasisRegression:
        rows, device, penalty = self.context.rows, self.context.device, self.penalty
        centre = median_response(rows, response) * self.basis.intercept.any()
        centred = rows.lazily(lambda part, y: np.subtract(y, centre, order="F"), response)
        scaled: PerPart[Tensor] = rows.lazily(
            lambda _, s, y: to_device(y, device) * s, self.scale, centred
        )
        if penalty.tuned:
            sample, q = in_memory(rows.parts).rows, in_memory(self.q)
            values = in_memory(scaled)
            folds = [torch.as_tensor(own, device=device) for own in self._folds(sample)]
            targets = [self.factor.T @ to_host(q[own].T @ values[own]) for own in folds]
            penalty = self._tuned(penalty, sample, targets)

        projected = rows.total(lambda part, q, y: to_host(q.T @ y), self.q, scaled)
        fit, constant, roots = self.solves.regress(penalty, projected)
        work = partial(_residuals, self.factor @ fit, roots)
        residuals = rows.keep(work, self.scale, self.q, scaled)
        coefficients = to_device(fit + constant * centre, device)
        return BasisRegression(coefficients, residuals, self.solves.account("penalty", penalty))

    def represent(self, target: Tensor, before: PerPart[Array]) -> Weighting:
        penalty, tau, representer = self.riesz_penalty, to_host(target), None
        if isinstance(penalty, Penalty) and penalty.tuned:
            stage = in_memory(self.context.rows.parts)
            sample = in_memory(self.context.dataset.rows.parts).samples[self.context.position]
            masked = (in_memory(before) * own[:, None] for own in self._folds(sample))
            targets = [to_host(pull_back(self.basis, stage, weights)) for weights in masked]
            penalty = self._tuned(penalty, sample, targets)
        if isinstance(penalty, Balance) and penalty.by_row:
            eta: PerPart[Array] = self._by_row(penalty, tau)
        else:
            coefficients, fitted = self.solves.represent(penalty, tau)
            representer = BasisExpansion(self.basis, to_device(coefficients, self.context.device))
            eta = self._weights(fitted)
        unreached = np.vstack([self.solves.unreached(one, tau) for one in (self.penalty, penalty)])
        solve = self.solves.account("riesz_penalty", penalty)
        return Weighting(representer, eta, self.relative(unreached, before), solve)

    def outcome_weights(self, target: Tensor) -> PerPart[Array]:
        if self.penalty.diagonal(self.basis.free) is None:
            raise InputError(
                f"Under {self.penalty}, the estimate is not a weighted sum of outcomes, so there "
                "are no augmented weights. Use a ridge penalty for the outcomes."
            )
        return self._weights(self.solves.represent(self.penalty, to_host(target))[1])

    def _by_row(self, balance: Balance, targets: Array) -> Array:
        stage, scale = in_memory(self.context.rows.parts), to_host(in_memory(self.scale))[:, 0]
        values = scale[:, None] * to_host(self.basis.dense(stage.inputs))
        masks = [balance.rows(stage, chain) for chain in range(targets.shape[1])]
        pairs, eta = zip(masks, targets.T, strict=True), np.zeros((len(scale), len(masks)))
        problems: list = [(values[mask], tau, scale[mask]) for mask, tau in pairs]
        solutions = self.solves.programmed(balance, problems)
        for chain, u in enumerate(solutions):
            eta[masks[chain], chain] = scale[masks[chain]] * u
        # An interior-point method may overstep a bound by rounding.
        return eta.clip(0 if balance.simplex else -np.inf, balance.cap)

    def _tuned(self, penalty: Penalty, behind_target: Sample, targets: list[Array]) -> Penalty:
        sample, q = in_memory(self.context.rows.parts).rows, in_memory(self.q)
        folds = (q[torch.as_tensor(own, device=q.device)] for own in self._folds(sample))
        factors = [to_host(torch.linalg.qr(part, mode="r").R) @ self.factor for part in folds]
        samples = (sample, behind_target)
        shares = np.array([np.dot(self._folds(one), one.weights) for one in samples])
        shares /= shares.sum(axis=1, keepdims=True)
        return cross_validated(penalty, self.basis.free, factors, targets, shares)

    def _folds(self, sample: Sample) -> Array:
        """Return a mask of each fold's rows, of shape (FOLDS, len(sample))."""
        return sample.folds(FOLDS, self.context.seed) == np.arange(FOLDS)[:, None]

    def _weights(self, fitted: Array) -> PerPart[Array]:
        def weights(part: Stage, scale: Tensor, q: Tensor) -> Array:
            return to_host((to_device(fitted.T, q.device) @ q.T).T * scale)

        return self.context.rows.keep(weights, self.scale, self.q)


def _residuals(
    fitted: Array,
    roots: list[tuple[slice, Array]],
    part: Stage,
    scale: Tensor,
    q: Tensor,
    response: Tensor,
) -> tuple[Array, Array]:
    """Return the in-sample and held-out residuals.

    `roots` pairs each slice of chains with an H for which their hat matrix is `q H H' q'`.
    """
    residuals = (response.T - to_device(fitted.T, q.device) @ q.T).T
    clusters = None if part.rows.clusters is None else Clusters(part.rows.clusters, q.device)
    held_out = torch.empty_like(residuals)
    for chains, root in roots:
        hat = q @ to_device(root, q.device)
        held_out[:, chains] = leave_out_low_rank(residuals[:, chains], hat.__getitem__, clusters)
    return to_host(residuals / scale), to_host(held_out / scale)
