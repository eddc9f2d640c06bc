"""The two passes. Every model and solver goes through here, and differs only in its stages.

    backward   f_T = regress_T(Y)      f_t = regress_t(m_{t+1}(f_{t+1}))     generated outcomes
    forward    eta_0 = 1 / n_0         eta_t = balance_t(eta_{t-1})          generated regressors

Every tensor has a column for each of the design's k chains.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor, stack


class Regression(NamedTuple):
    """One stage's fit. `generated` is `m_t(f_t)` on the rows of the stage before."""

    generated: Tensor
    residuals: Tensor
    held_out: Tensor


class PreparedStage(Protocol):
    """A stage whose choices are all made."""

    def regress(self, response: Tensor) -> Regression:
        """Fit `f_t` to a response of shape (n_t, k)."""

    def balance(self, weights: Tensor) -> Tensor:
        """From `eta_{t-1}`, (n_{t-1}, k), to the `eta_t`, (n_t, k), that represent it."""


S = TypeVar("S", bound=PreparedStage)


@dataclass(frozen=True, eq=False)
class Passes:
    """What the passes leave: T regressions, and the T + 1 weights from `eta_0` to `eta_T`."""

    outcome: Tensor
    regressions: Sequence[Regression]
    weights: Sequence[Tensor]

    def __sizeof__(self) -> int:
        """For Dask, as with a `Design`."""
        return sum(one.nbytes for one in chain(self.weights, *self.regressions))

    @property
    def plug_in(self) -> Tensor:
        """`eta_0' m_1(f_1)`, of shape (k,)."""
        return (self.weights[0] * self.regressions[0].generated).sum(0)

    @property
    def balancing(self) -> Tensor:
        """`eta_T' Y`."""
        return (self.weights[-1] * self.outcome).sum(0)

    @property
    def doubly_robust(self) -> Tensor:
        """`plug_in + sum_t eta_t' residual_t`."""
        pairs = zip(self.weights[1:], self.regressions, strict=True)
        return sum(((eta * fit.residuals).sum(0) for eta, fit in pairs), start=self.plug_in)

    @property
    def estimates(self) -> Tensor:
        """(3, k): doubly robust, plug-in and balancing."""
        return stack([self.doubly_robust, self.plug_in, self.balancing])

    def influence(self, plug_in: Tensor) -> Iterator[Tensor]:
        """Each row's share of the error, for the population and then for each stage.

        These are `eta_0 (m_1(f_1) - plug_in)`, and `eta_t` times the held-out residual.
        In-sample residuals are too small, and give intervals that are too short.
        """
        yield self.weights[0] * (self.regressions[0].generated - plug_in)
        for eta, fit in zip(self.weights[1:], self.regressions, strict=True):
            yield eta * fit.held_out


def recurse(
    preparations: Sequence[Callable[[Tensor], S]],
    outcome: Tensor,
    population: Tensor,
    step: Callable[[], object] = lambda: None,
) -> tuple[Passes, list[S]]:
    """Run both passes from `Y`, (n_T, k), and `eta_0`, (n_0, k). `step` is called 3 T times.

    A stage is prepared once its response is known, so tuning rides on the backward pass.
    """
    stages: list[S] = []
    regressions: list[Regression] = []
    response = outcome
    for prepare in reversed(preparations):
        stages.insert(0, prepare(response))
        step()
        regressions.insert(0, stages[0].regress(response))
        response = regressions[0].generated
        step()

    weights = [population]
    for stage in stages:
        weights.append(stage.balance(weights[-1]))
        step()
    return Passes(outcome, regressions, weights), stages
