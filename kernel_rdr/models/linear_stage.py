"""A stage on a finite dictionary, under any penalty.

With rows scaled by `s = sqrt(weights / n)`, the dictionary is `s Phi = Q R`, so `G = R'R`.
Q stays on the device. Every solve involves R alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Stage
from kernel_rdr.designs.sample import Sample
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.models.balance import Balance
from kernel_rdr.models.cross_validation import FOLDS, cross_validated
from kernel_rdr.models.dictionary import Dictionary
from kernel_rdr.models.model import (
    Combination,
    Context,
    StageFit,
    StageReport,
    apply_functional,
    pull_back,
    relative,
)
from kernel_rdr.models.penalties import ConvexPenalty, Penalty, Ridge
from kernel_rdr.recursion import Regression
from kernel_rdr.solvers.held_out import Clusters, leave_out_low_rank
from kernel_rdr.solvers.least_squares import LeastSquares
from kernel_rdr.solvers.problem import Precision
from kernel_rdr.solvers.programmes import ACCURACY
from kernel_rdr.solvers.quadratic import OPTIMALITY, NotConverged, Quadratic, Unbounded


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
        self.penalty, self.riesz_penalty = penalties
        self.scale = self._device(np.sqrt(stage.rows.weights / len(stage.inputs)))[:, None]
        self.q, factor = torch.linalg.qr(self.scale * dictionary.dense(stage.inputs))
        self.factor, self.free = to_host(factor), dictionary.free
        self._nulls: list[Array] = []
        self._precision = Precision(1e-12, 1e-12)
        self._direct: dict[bytes, LeastSquares] = {}
        self._riesz_coefficients: Tensor | None = None
        self._representer: Combination | None = None

    def regress(self, response: Tensor) -> Regression:
        # The intercept takes an offset exactly, so a constant outcome leaves exact zeros.
        intercept = self.basis.intercept[:, None].astype(float)
        level = response.median(dim=0).values * float(intercept.sum())
        scaled = self.scale * (response - level)
        if self.penalty.tuned:
            folds = self._folds(self.stage.rows)
            parts = [self.factor.T @ to_host(self.q[rows].T @ scaled[rows]) for rows in folds]
            self.penalty = self._tuned(self.penalty, self.stage.rows, parts)

        projected = to_host(self.q.T @ scaled)
        if direct := self._least_squares(self.penalty):
            solution, roots = direct.solve(projected), [(slice(None), direct.left)]
            intercept = direct.shortest(intercept)
        else:
            solution, each = self._iterate(self.penalty, self.factor.T @ projected, leverages=True)
            roots = [(slice(chain, chain + 1), root) for chain, root in enumerate(each)]
        residuals = scaled - self.q @ self._device(self.factor @ solution)
        labels, held_out = self.stage.rows.clusters, torch.empty_like(residuals)
        clusters = None if labels is None else Clusters(labels, response.device)
        for chains, root in roots:
            hat = self.q @ self._device(root)
            held_out[:, chains] = leave_out_low_rank(
                residuals[:, chains], hat.__getitem__, clusters
            )

        self._coefficients = self._device(solution) + self._device(intercept) * level
        generated = apply_functional(self.stage, self.basis, self._coefficients)
        return Regression(generated, residuals / self.scale, held_out / self.scale)

    def balance(self, weights: Tensor) -> Tensor:
        target = to_host(pull_back(self.stage, self.basis, weights))
        if isinstance(self.riesz_penalty, Balance):
            eta = self._programmed(self.riesz_penalty, target)
        else:
            if self.riesz_penalty.tuned:
                before = self.context.design.samples[self.context.position]
                masked = (weights * rows[:, None] for rows in self._folds(before))
                parts = [to_host(pull_back(self.stage, self.basis, w)) for w in masked]
                self.riesz_penalty = self._tuned(self.riesz_penalty, before, parts)
            if direct := self._least_squares(self.riesz_penalty):
                whitened = direct.right.T @ target
                coefficients, fitted = direct.right @ whitened, direct.left @ whitened
            else:
                coefficients = self._iterate(self.riesz_penalty, target)[0]
                fitted = self.factor @ coefficients
            self._riesz_coefficients, eta = self._device(coefficients), self._weights(fitted)
            self._representer = Combination(self.basis, self._riesz_coefficients)
        self._unidentified = relative(self._device(np.hstack(self._nulls).T @ target), weights)
        return eta

    def outcome_weights(self, target: Tensor) -> Tensor:
        direct = self._least_squares(self.penalty)
        if direct is None:
            raise InputError(
                f"Under {self.penalty}, the estimate is not a weighted sum of outcomes, so there "
                "are no augmented weights. Use a ridge penalty for the outcomes."
            )
        return self._weights(direct.left @ (direct.right.T @ to_host(target)))

    def summary(self) -> StageFit:
        penalties = (self.penalty, self.riesz_penalty)
        shown = [_plain(penalty) for penalty in penalties]
        report = StageReport(
            rows=len(self.stage.inputs),
            columns=tuple(self.basis.labels),
            solver=" and ".join(dict.fromkeys(map(self._solver_name, penalties))),
            kernel=None,
            penalty=shown[0],
            riesz_penalty=shown[1],
            convergence={
                "rank": self._least_squares_at(np.zeros(len(self.free))).left.shape[1],
                "tolerance": self._precision.residual,
            },
        )
        return StageFit(
            model=replace(self.model, penalty=shown[0], riesz_penalty=shown[1]),
            report=report,
            penalties=penalties,
            basis=self.basis,
            coefficients=self._coefficients,
            riesz_coefficients=self._riesz_coefficients,
            representer=self._representer,
            unidentified=self._unidentified,
            precision=self._precision,
        )

    def _least_squares(self, penalty: Penalty) -> LeastSquares | None:
        """The closed form, if the penalty is a ridge."""
        diagonal = penalty.diagonal(self.free)
        if diagonal is None:
            return None
        direct = self._least_squares_at(diagonal)
        self._nulls.append(direct.null)
        self._precision = self._precision.worse(Precision(direct.error, direct.error))
        return direct

    def _least_squares_at(self, diagonal: Array) -> LeastSquares:
        if diagonal.tobytes() not in self._direct:
            self._direct[diagonal.tobytes()] = LeastSquares(self.factor, diagonal)
        return self._direct[diagonal.tobytes()]

    def _iterate(
        self, penalty: Penalty, targets: Array, leverages: bool = False
    ) -> tuple[Array, list[Array]]:
        """Coefficients (p, k), and for each chain a root of the linearised hat matrix."""
        quadratic, solutions, roots = Quadratic(self.factor, self.free), [], []
        for target in targets.T:
            reduced = quadratic.reduce(target)
            with self._explained(penalty):
                found = penalty.minimize(quadratic, reduced)
            solutions.append(quadratic.expand(found, target))
            if leverages:
                slope = penalty.sensitivity(quadratic, reduced, found)
                values, vectors = np.linalg.eigh(quadratic.factor @ slope @ quadratic.factor.T)
                roots.append(np.hstack([quadratic.trend.left, vectors * values.clip(0, 1) ** 0.5]))
        null = np.zeros((len(self.free), quadratic.trend.null.shape[1]))
        null[self.free] = quadratic.trend.null
        self._nulls.append(null)
        error = quadratic.trend.error
        self._precision = self._precision.worse(Precision(max(OPTIMALITY, error), error))
        return np.column_stack(solutions), roots

    def _programmed(self, balance: Balance, targets: Array) -> Tensor:
        t, chains = self.context.position, range(targets.shape[1])
        self._precision = self._precision.worse(Precision(ACCURACY, 0))
        if not balance.by_row:
            # Posed on the span of the dictionary, so that the weights lie in it exactly.
            span = self._least_squares_at(np.zeros(len(self.free)))
            problems: Any = [(span.left.T @ self.factor, self.free, tau, None) for tau in targets.T]
            with self._explained(balance):
                whitened = np.column_stack(balance.solve_all(problems, t))
            self._representer = Combination(self.basis, self._device(span.right @ whitened))
            return self._weights(span.left @ whitened)
        scale, values = to_host(self.scale)[:, 0], to_host(self.basis.dense(self.stage.inputs))
        masks = [balance.rows(self.stage, chain) for chain in chains]
        problems = [
            (scale[rows, None] * values[rows], self.free, tau, scale[rows])
            for rows, tau in zip(masks, targets.T, strict=True)
        ]
        eta = np.zeros((len(scale), len(chains)))
        with self._explained(balance):
            for chain, u in enumerate(balance.solve_all(problems, t)):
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
        return cross_validated(penalty, self.free, factors, targets, np.array(shares))

    def _folds(self, sample: Sample) -> list[Tensor]:
        labels = torch.as_tensor(sample.folds(FOLDS, self.context.seed), device=self.context.device)
        return [labels == fold for fold in range(FOLDS)]

    def _weights(self, fitted: Array) -> Tensor:
        return self.scale * (self.q @ self._device(fitted))

    def _device(self, values: Array) -> Tensor:
        return to_device(np.ascontiguousarray(values), self.context.device)

    def _solver_name(self, penalty: Penalty | Balance) -> str:
        if isinstance(penalty, Balance):
            return "Clarabel"
        if penalty.diagonal(self.free) is not None:
            return "QR"
        return "ADMM" if isinstance(penalty, ConvexPenalty) else "active set"

    @contextmanager
    def _explained(self, penalty: Penalty | Balance) -> Iterator[None]:
        where = f"At stage {self.context.position}, the {type(penalty).__name__} problem"
        try:
            yield
        except Unbounded:
            raise InputError(
                f"{where} for the weights is unbounded: some combination of the dictionary is "
                "zero in the data but not at the counterfactual points, and the penalty is too "
                "weak to hold it. Raise riesz_penalty, use ElasticNet or Ridge, or drop columns."
            ) from None
        except NotConverged as failure:
            more = ", or raise max_iterations" if isinstance(penalty, ConvexPenalty) else ""
            raise InputError(
                f"{where} did not converge: its optimality conditions are off by "
                f"{failure.args[0]:.1e}. Pass standardize=True, drop nearly collinear columns, "
                f"strengthen the penalty{more}."
            ) from None


def _plain(penalty: Penalty | Balance) -> Any:
    """A scalar ridge as the number that it is."""
    if isinstance(penalty, Ridge) and isinstance(penalty.strength, float):
        return penalty.strength
    return penalty
