"""The low-rank solver for any number of rows. Rows stream past, and only r x r sums stay."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real

import torch
from torch import Tensor

from kernel_rdr.designs.design import Points
from kernel_rdr.errors import InputError
from kernel_rdr.solvers.landmarks import Whitened, candidate_count
from kernel_rdr.solvers.low_rank import Gram, Root, sums
from kernel_rdr.solvers.problem import (
    Precision,
    Problem,
    Representer,
    Solution,
    Solver,
    whole_number,
)

FIRST_RANK = 250


@dataclass(frozen=True)
class Nystrom(Solver):
    """The kernel's projection on `rank` landmarks, in O(n rank^2) time and O(n + rank^2) memory.

    Parameters
    ----------
    rank : int, optional
        The default starts at 250 and doubles until the estimates settle.
    tolerance : float
        They have settled when a doubling moves none by more than so many standard errors.
    max_rank : int, optional
        Where the doubling stops, with a warning if they have not. The default keeps the time in
        bounds: 4,000 up to 250,000 rows, 2,000 up to 2 million, and 1,000 beyond.
    seed : int, optional
        For the landmarks. The default comes from `fit`.
    """

    rank: int | None = None
    _: KW_ONLY
    tolerance: float = 0.2
    max_rank: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not self.tolerance > 0:
            raise InputError(f"tolerance={self.tolerance!r} must be a positive number, as 0.2 is.")
        whole_number("rank", self.rank)
        whole_number("max_rank", self.max_rank, least=2)
        whole_number("seed", self.seed, least=0)

    @property
    def starting_rank(self) -> int:
        return self.rank or min(FIRST_RANK, self.rank_limit(rows=0) // 2)

    def rank_limit(self, rows: int) -> int:
        return self.max_rank or (4000 if rows <= 250_000 else 2000 if rows <= 2_000_000 else 1000)

    def filled(self, seed: int) -> "Nystrom":
        """With a rank and a seed."""
        return replace(self, rank=self.starting_rank, seed=seed if self.seed is None else self.seed)

    def prepare(self, problem: Problem) -> "LowRankSystem":
        return LowRankSystem(problem, self.filled(problem.seed))

    def memory(self, rows: int, stages: int) -> float:
        rank = min(self.starting_rank, rows)
        pivoting = rank * min(rows, candidate_count(rank))
        return 8.0 * (pivoting + (6 + 2 * stages) * rank**2 + 16 * stages * rows)


class LowRankSystem:
    def __init__(self, problem: Problem, solver: Nystrom) -> None:
        assert problem.candidates is not None
        assert solver.seed is not None
        self.problem, self.solver = problem, solver
        self.features = Whitened(
            problem.kernel, problem.candidates, solver.starting_rank, solver.seed, problem.pulse
        )
        self._gram: Gram | None = None

    @property
    def gram(self) -> Gram:
        return self._gram or self._summed(self.problem.trend[:, :0])

    def moments(self, projected: Tensor) -> Tensor:
        """`X' projected`. If the Gram matrix is still to be made, one pass makes both."""
        if self._gram is None:
            return self._summed(projected).moments
        weights = self.problem.scale * projected
        return self.features.products(Points(self.problem.inputs), None, weights)[1]

    def representer(self, smooth: Tensor, trend: Tensor) -> Representer:
        """The weights `P X smooth + Q trend`."""
        problem = self.problem
        values = problem.scale * self.features.products(Points(problem.inputs), smooth, None)[0]
        weights = problem.trend @ trend + problem.project(values)
        return Representer(weights, (smooth, trend - self.gram.on_trend @ smooth))

    def factor(self, ridge: float, last: bool) -> "LowRankSmoother":
        return LowRankSmoother(self, ridge)

    def report(self) -> dict[str, object]:
        return self.features.report()

    def _summed(self, projected: Tensor) -> Gram:
        problem, eps = self.problem, torch.finfo(self.problem.kernel.dtype).eps
        total = sums(self.features, problem, projected)
        self._gram = Gram(self.features, total, problem.trend.shape[1], eps)
        return self._gram


class LowRankSmoother:
    def __init__(self, system: LowRankSystem, ridge: float) -> None:
        self.system, self.problem, self.ridge = system, system.problem, ridge

    @cached_property
    def root(self) -> Root:
        return self.system.gram.factor(self.ridge)

    @property
    def cutoff(self) -> float:
        return self.system.gram.cutoff

    @property
    def precision(self) -> Precision:
        return self.root.precision

    def regress(self, response: Tensor) -> Solution:
        projected = self.problem.project(response)
        moments = self.system.moments(projected)
        smooth, trend, hat = self.root.solve(moments, self.problem.trend.T @ response)
        return Solution(smooth, trend, *hat.residuals(self.problem, projected))

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Representer:
        return self.system.representer(self.root.adjoint(coefficients, trend), trend)
