"""What kernel and linear stages share: both fit linear combinations of a basis."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.model import StageFit
from kernel_rdr.recursion import PreparedStage, Regression, Weighting
from kernel_rdr.rows.parts import PerPart, Rows
from kernel_rdr.solvers.problem import Features, Precision, SolveReport


class Basis(Features, Protocol):
    """The p features `phi` of a stage. `free`, (p,), marks the trend, which no penalty touches."""

    free: Array
    device: torch.device

    @property
    def labels(self) -> list[str]: ...

    def kernel_matrix(self, points: Points, inputs: Array) -> Tensor:
        """Return the kernel behind the basis, of shape (len(points), len(inputs))."""


@dataclass(frozen=True, eq=False)
class BasisExpansion:
    """The k functions `phi(.) @ coefficients`."""

    basis: Basis
    coefficients: Tensor

    def __call__(self, points: Points) -> Array:
        return to_host(self.basis.products(points, self.coefficients, None)[0])


@dataclass(frozen=True, eq=False)
class BasisFit(StageFit):
    """A stage's fit on a basis, with what the identities need to know of its solves.

    Under a `dual` solve, `alpha_t` lies outside the span of the basis.
    """

    regression: BasisExpansion
    precision: Precision
    dual: bool

    @classmethod
    def of(cls, fit: StageFit, regression: Regression, weighting: Weighting) -> "BasisFit":
        precision = regression.solve.precision.worse(weighting.solve.precision)
        return cls(**vars(fit), precision=precision, dual=weighting.solve.dual)

    @property
    def basis(self) -> Basis:
        return self.regression.basis


class BasisRegression(NamedTuple):
    """A regression's coefficients, (p, k), and its residuals in sample and held out."""

    coefficients: Tensor
    residuals: PerPart[tuple[Array, Array]]
    solve: SolveReport


class BasisStage(PreparedStage):
    """A prepared stage whose regression and weights are both built on one basis.

    The rows enter the forward pass only through the target `tau = sum_i eta_i m(phi)_i`.
    """

    basis: Basis
    context: StageContext

    @abstractmethod
    def solve(self, response: PerPart[Array]) -> BasisRegression: ...

    @abstractmethod
    def represent(self, target: Tensor, before: PerPart[Array]) -> Weighting:
        """Find the weights that meet `target`, (p, k), which the weights `before` set."""

    @abstractmethod
    def outcome_weights(self, target: Tensor) -> PerPart[Array]:
        """Return the weights, (n, k), that the outcome regression implies for a target."""

    def regress(self, response: PerPart[Array]) -> Regression:
        self._start("regression", passes=2)
        solved = self.solve(response)
        work = partial(apply_functional, self.basis, solved.coefficients)
        return self._regression(solved, self.context.rows.keep(work))

    def balance(self, weights: PerPart[Array]) -> Weighting:
        self._start("weights", passes=1)
        target = self.context.rows.total(partial(pull_back, self.basis), weights)
        return self.represent(target, weights)

    def both(
        self, response: PerPart[Array], weights: PerPart[Array]
    ) -> tuple[Regression, Weighting]:
        """Regress and balance, with one evaluation of the basis at the counterfactual points."""
        self._start("regression and weights", passes=3)
        rows, solved = self.context.rows, self.solve(response)
        work = partial(_through_functional, self.basis, solved.coefficients)
        generated, targets = rows.unzip(rows.keep(work, weights))
        target = rows.total(lambda part, own: own, targets)
        return self._regression(solved, generated), self.represent(target, weights)

    def relative(self, part: Array, before: PerPart[Array]) -> Array:
        """Divide a part of a target by the total size of the weights behind that target."""
        size = self.context.rows.total(lambda stage, own: np.abs(own).sum(axis=0), before)
        return part / size.clip(min=1e-300)

    def _start(self, task: str, passes: int) -> None:
        """Show a task that reads the counterfactual points, and the rows `passes` times."""
        context = self.context
        points = len(context.stage.points) * context.dataset.sizes[context.position].rows
        work = len(self.basis) * (passes * context.size.rows + points)
        context.start(f"{task} on {(~self.basis.free).sum():,} features", work)

    def _regression(self, solved: BasisRegression, generated: PerPart[Array]) -> Regression:
        function = BasisExpansion(self.basis, solved.coefficients)
        residuals = self.context.rows.unzip(solved.residuals)
        return Regression(function, generated, *residuals, solved.solve)


def apply_functional(basis: Basis, coefficients: Tensor, stage: Stage) -> Array:
    """Return the generated outcomes `m(phi' coefficients)`, of shape (n_before, k)."""
    return _through_functional(basis, coefficients, stage, None)[0]


def pull_back(basis: Basis, stage: Stage, weights: Array) -> Tensor:
    """Return the target, (p, k), of weights on the rows before. The offset plays no part in it."""
    return _through_functional(basis, None, stage, weights)[1]


def moments(basis: Basis, stage: Stage, weights: Array) -> Tensor:
    """Return `phi(inputs)' weights`, (p, k): the target that the stage's own weights meet."""
    return basis.products(Points(stage.inputs), None, to_device(weights, basis.device))[1]


def median_response(rows: Rows, response: PerPart[Array]) -> Array:
    """Return a middling response, (k,). Centred on that, a constant outcome fits exactly."""
    return _median(np.vstack(rows.each(lambda part, own: _median(own), response)))[0]


def _median(values: Array) -> Array:
    """Return the lower medians, (1, k), or no row if there are no values."""
    return np.quantile(values, [0.5], axis=0, method="lower") if len(values) else values


def _through_functional(
    basis: Basis, coefficients: Tensor | None, stage: Stage, weights: Array | None
) -> tuple[Array, Tensor]:
    """Return the generated outcomes and the target, each zero if its argument is None."""
    target = to_device(np.zeros((len(basis), stage.signs.shape[1])), basis.device)

    def evaluate(points: Points, chains: list[int], c: Array) -> Array:
        right = None if coefficients is None else coefficients[:, chains]
        left = None if weights is None else to_device(c * weights[:, chains], basis.device)
        values, sums = basis.products(points, right, left)
        if weights is not None:
            target[:, chains] += sums
        return np.zeros(1) if coefficients is None else to_host(values)

    return stage.by_chain(evaluate), target
