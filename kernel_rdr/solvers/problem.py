"""The problem that every solver is given, and what it offers in return.

With `S = diag(sqrt(weights))` and an orthonormal `Q` that spans the unpenalised columns, a
solver works on rows scaled by `S`, and minimises

    |response - Q b - S K c|^2 + ridge * c' K c.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.devices import EPS
from kernel_rdr.errors import InputError, argument
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.progress import advance
from kernel_rdr.rows.parts import InMemory, PerPart, Rows
from kernel_rdr.solvers.held_out import Clusters

#: Two solvers, as a remedy names them.
CHOLESKY = argument("solver", "cholesky", "solver=Cholesky()")
NYSTROM = argument("solver", "nystrom", "solver=Nystrom()")


class Candidates(NamedTuple):
    """Rows that may become landmarks: inputs (m, d), a stratum (m,) and an importance (m,).

    A stratum is a group of rows, and each gets a landmark however rare it is. The importance
    multiplies a row's chance of being proposed as a landmark. A row of importance zero only shows
    how much the landmarks miss.
    """

    inputs: Array
    strata: Array
    importance: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """One stage's regression.

    Attributes
    ----------
    inputs : array of shape (n, d), on the host
    scale : Tensor of shape (n, 1)
        The diagonal of S.
    trend : Tensor of shape (n, q)
        Q.
    ridges : tuple
        The ridges at which the problem will be factored. The regression's ridge comes first.
    candidates : function
        Given a size and a seed, draws up to about that many rows that may become landmarks.
    parts : Rows or None
        If the rows lie in several parts, this holds each part's own problem, and the present
        problem has no rows. Only a solver with `in_parts` set is given such a problem.
    may_sketch : bool
        Whether a solver may estimate the leverages at random where they are all very small.
    """

    kernel: Kernel
    inputs: Array
    scale: Tensor
    trend: Tensor
    clusters: Clusters | None
    ridges: tuple[float, ...] = ()
    candidates: Callable[[int, int], Candidates] | None = None
    seed: int = 0
    parts: "Rows[Problem] | None" = None
    may_sketch: bool = False

    #: The release's name for `progress.advance`, which a solver may call during long work.
    pulse = staticmethod(advance)

    @property
    def rows(self) -> "Rows[Problem]":
        return InMemory(self) if self.parts is None else self.parts

    @property
    def device(self) -> torch.device:
        return self.scale.device

    @cached_property
    def weighted(self) -> bool:
        """False if S is the identity, so that a pass over each block can be skipped."""
        return bool((self.scale != 1).any())

    def rounding(self, trace: float) -> float:
        """Eigenvalues of `S K S` below this cannot be told from zero."""
        n, single = len(self.inputs), self.kernel.dtype == torch.float32
        # Errors in the entries are independent, so their matrix has a norm of order sqrt(n).
        entries = single * 30 * torch.finfo(torch.float32).eps * trace / n**0.5
        return rounding_level(n, trace) + entries

    def project(self, values: Tensor) -> Tensor:
        """`P values`, where `P = I - Q Q'` removes the trend."""
        return values - self.trend @ (self.trend.T @ values)


class Solution(NamedTuple):
    """For k responses: `c` (m, k), `b` (q, k), and scaled residuals (n, k).

    `held_out` leaves each row out, or its whole cluster. It is NaN where leverage is 1.
    """

    coefficients: Tensor
    trend: Tensor
    residuals: PerPart[Tensor]
    held_out: PerPart[Tensor]


class Representer(NamedTuple):
    """Scaled row weights, (n, k). If they are `S features c + Q b`, then also `c` and `b`."""

    weights: PerPart[Tensor]
    function: tuple[Tensor, Tensor] | None = None


class Precision(NamedTuple):
    """The accuracy that a solve guarantees.

    `residual` is where an iteration stops, relative to the right-hand side. `error` is the relative
    error that rounding can cause in the answer, given the conditioning.
    """

    residual: float
    error: float

    def worse(self, other: "Precision") -> "Precision":
        return Precision(*map(max, self, other))


class SolveReport(NamedTuple):
    """How one regression, or one set of weights, was solved.

    `notes` are figures for the report, and `chosen` holds any settings that the solve filled in.
    A `dual` solve has an unknown for each row, as an exact kernel has. A solve on a few features
    gives their `gram` matrix, and an `OpenRank` if their number may still have to rise.
    """

    solver: str
    precision: Precision = Precision(0, 0)
    notes: Mapping[str, object] = {}
    chosen: Mapping[str, object] = {}
    dual: bool = False
    gram: Tensor | None = None
    open_rank: Any = None
    #: As in `Smoother`.
    cutoff: float = 0.0


class Smoother(Protocol):
    """A problem factored at one ridge: a linear map from responses to `(c, b)`."""

    @property
    def precision(self) -> Precision: ...

    @property
    def cutoff(self) -> float:
        """A ridge up to this is lost in rounding."""

    def regress(self, response: PerPart[Tensor]) -> Solution: ...

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Representer:
        """The transposed map, from (m, k) and (q, k).

        It gives the row weights `w` with `w' response = coefficients' c + trend' b`.
        """


class Features(Protocol):
    """The m functions `phi` that the coefficients `c` multiply. `Sections` is an example."""

    def __len__(self) -> int: ...

    def dense(self, points: Points) -> Tensor:
        """`phi(points)`, of shape (len(points), m)."""

    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`phi(points) @ coefficients` and `phi(points)' @ weights`, evaluating `phi` once.

        They are (len(points), k) and (m, k). An argument that is None gives no columns.
        """


class System(Protocol):
    """The work on a problem that a solver does once and reuses for every ridge."""

    @property
    def features(self) -> Features: ...

    @property
    def solver(self) -> "Solver":
        """The solver settings that would reproduce this system."""

    def factor(self, ridge: float, last: bool) -> Smoother:
        """`last` promises that no other ridge follows, so memory may be reused."""

    def report(self) -> dict[str, object]:
        """Return the solver's name, under `solver`, and figures on the work done so far."""


class Solver(ABC):
    """Frozen settings that say how to solve a problem."""

    #: Whether the solver can work through `problem.rows`, without having all of them in one place.
    in_parts: ClassVar[bool] = False

    @abstractmethod
    def prepare(self, problem: Problem) -> System: ...

    @abstractmethod
    def memory(self, rows: int, stages: int) -> float:
        """Return the fewest bytes that the solver needs for `stages` stages of `rows` rows each."""


def rounding_level(rows: int, trace: float) -> float:
    """Eigenvalues of a float64 kernel matrix below this cannot be told from zero."""
    return 10 * math.sqrt(rows) * EPS * trace


def whole_number(name: str, value: object, least: int = 1) -> None:
    """Refuse a value that is neither None nor a whole number of at least `least`."""
    whole = isinstance(value, Integral) and int(value) >= least
    if value is not None and not whole:
        remedy = f"Pass a whole number, {least} or more."
        raise InputError(argument(name, value) + f" is out of range. {remedy}")
