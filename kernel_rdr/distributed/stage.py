"""What the sharded stages share: given coefficients on a basis, each part works alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.designs.draws import Census
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.distributed.shards import Column, Shards
from kernel_rdr.kernels.scaling import Scaling, moment
from kernel_rdr.models.model import (
    Basis,
    Combination,
    Context,
    StageFit,
    apply_functional,
    pull_back,
    relative,
)
from kernel_rdr.recursion import Regression


class ShardedStage(ABC):
    """A `PreparedStage` whose per-row values are columns of arrays that stay on the workers.

    `stage` has the columns and some of the rows. Only sums over the rows come to this process.
    """

    basis: Basis

    def __init__(self, shards: Shards, context: Context) -> None:
        t = context.position
        self.shards, self.census = shards.at(t), shards.census[t + 1]
        self.context, self.stage, self.device = context, context.design.stages[t], context.device

    @abstractmethod
    def _solve(self, response: Column) -> tuple[Tensor, Callable[[Stage, Array], Array]]:
        """The coefficients, and what gives a part's residuals and held-out ones, (2, n, k)."""

    @abstractmethod
    def _represent(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The representer's coefficients, and the part of the target that it cannot reach."""

    @abstractmethod
    def _implied(self, target: Tensor) -> Tensor:
        """The coefficients of the representer that the outcome regression implies."""

    @abstractmethod
    def _described(self) -> dict[str, Any]:
        """The fields of a `StageFit` that hold no function."""

    def regress(self, response: Column) -> Regression:
        self._coefficients, residuals = self._solve(response)
        generated: Any = self.shards.keep(partial(_generated, self.basis, self._coefficients))
        both = self.shards.keep(residuals, response)
        sides: Any = [self.shards.lazily(partial(_side, side), both) for side in (0, 1)]
        return Regression(generated, *sides)

    def balance(self, weights: Column) -> Column:
        target, size = self._pulled_back(weights)
        self._riesz_coefficients, unreached = self._represent(target)
        self._unidentified = relative(unreached, size)
        return self._weights(self._riesz_coefficients)

    def augmented(self, before: Column, eta: Column) -> Column:
        """`w_t`, from `w_{t-1}` and `eta_t`."""
        balanced = self.shards.total(partial(_moments, self.basis, self.device), eta)
        target = self._pulled_back(before)[0] - to_device(balanced, self.device)
        change = self._weights(self._implied(target))
        return self.shards.lazily(lambda stage, *terms: np.add(*terms), eta, change)

    def summary(self) -> StageFit:
        return StageFit(
            **self._described(),
            basis=self.basis,
            coefficients=self._coefficients,
            riesz_coefficients=self._riesz_coefficients,
            representer=Combination(self.basis, self._riesz_coefficients),
            unidentified=self._unidentified,
        )

    def _standardizing(self, expand: Callable[[Array], Array]) -> Scaling:
        """Of the columns `expand(inputs)`."""

        def about(origin: Array, power: int) -> Array:
            return self.shards.total(partial(_moment, self.census, expand, origin, power))

        return Scaling.from_moments(about, expand(self.stage.inputs[:1])[0], self.device)

    def _level(self, response: Column) -> Tensor:
        """A typical response, (k,), for the constant to take: see `Trend.level`."""
        middles = np.vstack(self.shards.each(lambda stage, values: _middle(values), response))
        return to_device(_middle(middles)[0], self.device)

    def _pulled_back(self, weights: Column) -> tuple[Tensor, Tensor]:
        """The target, (p, k), and the sum of the sizes of the weights behind it, (1, k)."""
        total = self.shards.total(partial(_target, self.basis, self.device), weights)
        return to_device(total[:-1], self.device), to_device(total[-1:], self.device)

    def _weights(self, coefficients: Tensor) -> Column:
        return self.shards.keep(
            partial(_weights, self.census, Combination(self.basis, coefficients))
        )


def shares(census: Census, stage: Stage) -> Array:
    """A part's sampling weights, as shares of the total in all parts."""
    return stage.rows.raw_weights / census.weight


def _middle(values: Array) -> Array:
    """The medians, (1, k), or no row if there are no values."""
    return np.sort(values, axis=0)[len(values) // 2 :][:1]


def _moment(census: Census, expand: Callable, origin: Array, power: int, stage: Stage) -> Any:
    if not len(stage.inputs):
        return 0 * origin
    return moment(expand(stage.inputs), shares(census, stage), origin, power)


def _generated(basis: Basis, coefficients: Tensor, stage: Stage) -> Array:
    return to_host(apply_functional(stage, basis, coefficients))


def _side(side: int, stage: Stage, both: Array) -> Array:
    return both[side]


def _target(basis: Basis, device: torch.device, stage: Stage, weights: Array) -> Array:
    target = to_host(pull_back(stage, basis, to_device(weights, device)))
    return np.vstack([target, np.abs(weights).sum(axis=0)])


def _moments(basis: Basis, device: torch.device, stage: Stage, weights: Array) -> Array:
    return to_host(basis.products(Points(stage.inputs), None, to_device(weights, device))[1])


def _weights(census: Census, representer: Combination, stage: Stage) -> Array:
    return shares(census, stage)[:, None] * to_host(representer(Points(stage.inputs)))
