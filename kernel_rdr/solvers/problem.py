"""The problem that every solver is given, and what it offers in return.

With `S = diag(sqrt(weights))` and an orthonormal `Q` that spans the unpenalised columns, a
solver works on rows scaled by `S`, and minimises

    |response - Q b - S K c|^2 + ridge * c' K c.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.solvers.held_out import Clusters


@dataclass(frozen=True, eq=False)
class Problem:
    """`inputs` is (n, d) on the host, `scale` the diagonal of S as (n, 1), `trend` Q as (n, q)."""

    kernel: Kernel
    inputs: Array
    scale: Tensor
    trend: Tensor
    clusters: Clusters | None

    def project(self, values: Tensor) -> Tensor:
        """`P values`, where `P = I - Q Q'` removes the trend."""
        return values - self.trend @ (self.trend.T @ values)


class Solution(NamedTuple):
    """For k responses: `c` (m, k), `b` (q, k), and scaled residuals (n, k).

    `held_out` leaves each row out, or its whole cluster. It is NaN where leverage is 1.
    """

    coefficients: Tensor
    trend: Tensor
    residuals: Tensor
    held_out: Tensor


class Precision(NamedTuple):
    """What a solve promises.

    `residual` is where an iteration stops, relative to the right-hand side. `error` is what
    rounding does to the answer, relatively, given the conditioning.
    """

    residual: float
    error: float

    def worse(self, other: "Precision") -> "Precision":
        return Precision(*map(max, self, other))


class Smoother(Protocol):
    """A problem factored at one ridge: a linear map from responses to `(c, b)`."""

    precision: Precision

    def regress(self, response: Tensor) -> Solution: ...

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Tensor:
        """The transposed map, (m, k) and (q, k) to (n, k).

        It gives the row weights `w` with `w' response = coefficients' c + trend' b`.
        """


class System(Protocol):
    """What a solver keeps of a problem for all ridges. Fitted functions are `sections @ c`."""

    sections: Sections

    def factor(self, ridge: float, last: bool) -> Smoother:
        """`last` promises that no other ridge follows, so memory may be reused."""

    def report(self) -> dict[str, object]:
        """`solver`, and whatever else describes the work done so far."""


class Solver(ABC):
    """Frozen settings that say how to solve a problem."""

    @abstractmethod
    def prepare(self, problem: Problem) -> System: ...
