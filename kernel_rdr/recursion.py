"""The two passes. Every model and solver goes through here, and differs only in its stages.

    backward   f_T = regress_T(Y)      f_t = regress_t(m_{t+1}(f_{t+1}))     generated outcomes
    forward    eta_0 = 1 / n_0         eta_t = balance_t(eta_{t-1})          generated regressors

Every array has a column for each of the design's k chains. Stages store those by columns where they
can, since most later work reads a few chains, or sums over the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from kernel_rdr.arrays import Array, Points
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.problem import SolveReport

#: From m points to values of shape (m, k).
Function: TypeAlias = Callable[[Points], Array]


class Regression(NamedTuple):
    """`f_t`, `m_t(f_t)` on the rows of the stage before, and the residuals on the stage's own."""

    function: Function
    generated: PerPart[Array]
    residuals: PerPart[Array]
    held_out: PerPart[Array]
    solve: SolveReport


class Weighting(NamedTuple):
    """`alpha_t`, if the weights come from a function, and `eta_t` on the stage's rows.

    `unidentified`, of shape (u, k), is the relative part of the target that no weights can reach.
    """

    representer: Function | None
    weights: PerPart[Array]
    unidentified: Array
    solve: SolveReport


class PreparedStage(Protocol):
    """A stage's two roles. Each returns its result, so they can be called in any order."""

    def regress(self, response: PerPart[Array]) -> Regression:
        """Fit `f_t` to a response of shape (n_t, k)."""

    def balance(self, weights: PerPart[Array]) -> Weighting:
        """From `eta_{t-1}`, (n_{t-1}, k), to the `eta_t`, (n_t, k), that represent it."""

    def both(
        self, response: PerPart[Array], weights: PerPart[Array]
    ) -> tuple[Regression, Weighting]:
        """The passes meet at the first stage, which may then share work between its roles."""
        return self.regress(response), self.balance(weights)


def recurse(
    prepare: Callable[[int, PerPart[Array]], PreparedStage],
    depth: int,
    outcome: PerPart[Array],
    population: PerPart[Array],
) -> tuple[list[Regression], list[Weighting]]:
    """Run both passes from `Y`, (n_T, k), and `eta_0`, (n_0, k). The results are in stage order.

    `prepare(t, response)` gives stage t once its response is known, so that it can be tuned.
    """
    later: list[PreparedStage] = []
    regressions: list[Regression] = []
    response = outcome
    for t in range(depth - 1, 0, -1):
        later.insert(0, prepare(t, response))
        regressions.insert(0, later[0].regress(response))
        response = regressions[0].generated

    first, weighting = prepare(0, response).both(response, population)
    weightings = [weighting]
    for stage in later:
        weightings.append(stage.balance(weightings[-1].weights))
    return [first, *regressions], weightings


class RowResults(NamedTuple):
    """What the passes leave on one part of the rows. The parts' estimates add up to the whole's.

    `weights` holds `eta_0` to `eta_T`, and the other sequences have an entry for each stage. If
    there are `centres`, (n_0, k), the population's rows are measured from those.
    """

    outcome: Array
    offsets: Sequence[Array | None]
    generated: Sequence[Array]
    residuals: Sequence[Array]
    held_out: Sequence[Array]
    weights: Sequence[Array]
    centres: Array | None = None

    @property
    def estimates(self) -> Array:
        """(3, k): doubly robust, plug-in and balancing."""
        plug_in = _weighted(self.weights[:1], self.generated[:1])
        doubly_robust = plug_in + _weighted(self.weights[1:], self.residuals)
        return np.stack([doubly_robust, plug_in, self.weighted_outcomes(self.weights)])

    def weighted_outcomes(self, weights: Sequence[Array]) -> Array:
        """`eta_T' Y + sum_t eta_{t-1}' offset_t`, for these weights or for others."""
        return _weighted(weights, [*self.offsets, self.outcome])

    def influence(self, plug_in: Array) -> Iterator[Array]:
        """Each row's contribution to the error, for the population and then for each stage.

        These are `eta_0 (m_1(f_1) - plug_in)`, and `eta_t` times the held-out residual.
        In-sample residuals are too small, and give intervals that are too short.
        """
        centres = plug_in if self.centres is None else self.centres
        yield self.weights[0] * (self.generated[0] - centres)
        yield from map(np.multiply, self.weights[1:], self.held_out)


#: The results of each repeat of cross-fitting, or those of the one fit to all rows.
Repeats: TypeAlias = Sequence[PerPart[RowResults]]


def _weighted(weights: Sequence[Array], values: Sequence[Array | None]) -> Array:
    pairs = zip(weights, values, strict=True)
    return np.sum([np.einsum("ij,ij->j", eta, v) for eta, v in pairs if v is not None], axis=0)
