"""The low-rank solver for any number of rows. Rows stream past, and only r x r sums stay."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points
from kernel_rdr.devices import EPS, blocks, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.solvers.dual import require_finite
from kernel_rdr.solvers.held_out import leave_out_low_rank
from kernel_rdr.solvers.panels import add_lower_gram_, symmetric, times_upper_
from kernel_rdr.solvers.pivoted import PivotedCholesky
from kernel_rdr.solvers.problem import (
    Precision,
    Problem,
    Representer,
    Solution,
    Solver,
    rounding_level,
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

    def prepare(self, problem: Problem) -> "LowRankSystem":
        return LowRankSystem(problem, self)

    def memory(self, rows: int, stages: int) -> float:
        rank = min(self.starting_rank, rows)
        return 8.0 * (
            rank * _candidates(rows, rank) + (6 + 2 * stages) * rank**2 + 16 * stages * rows
        )


class Whitened:
    """`phi(z) = k(z, landmarks) W`, where `W W'` inverts the landmarks' kernel matrix.

    The same features serve observed and counterfactual points, so the identities hold exactly.
    """

    def __init__(self, sections: Sections, whitener: Tensor) -> None:
        self.sections, self.whitener = sections, whitener

    def __len__(self) -> int:
        return len(self.whitener)

    def dense(self, points: Points | Array) -> Tensor:
        return times_upper_(self.sections.dense(points), self.whitener)

    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        unwhitened = None if coefficients is None else self.whitener @ coefficients
        values, moments = self.sections.products(points, unwhitened, weights)
        return values, self.whitener.T @ moments


class LowRankSystem:
    """With `X = S phi(inputs)`: the sums `gram = X'P X` and `on_trend = Q'X`."""

    def __init__(self, problem: Problem, settings: Nystrom) -> None:
        seed = problem.seed if settings.seed is None else settings.seed
        self.problem, self.solver = (
            problem,
            replace(settings, rank=settings.starting_rank, seed=seed),
        )
        landmarks, lower, self._missed = _landmarks(problem, settings.starting_rank, seed)
        identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
        whitener = solve_triangular(lower.T, identity, upper=True).contiguous()
        self.features = Whitened(Sections(problem.kernel, landmarks), whitener)
        self.amplification = float(lower.norm() * whitener.norm())
        self.block = 4096 if problem.device.type == "cpu" else 32_768
        self.gram: Tensor | None = None

    def accumulate(self, response: Tensor) -> Tensor:
        """`X' response`, for a response without trend. The first call makes the other sums too."""
        problem, rank = self.problem, len(self.features)
        if self.gram is not None:
            return self.features.products(Points(problem.inputs), None, problem.scale * response)[1]
        q = problem.trend.shape[1]
        gram, moments = (
            response.new_zeros(rank, rank),
            response.new_zeros(q + response.shape[1], rank),
        )
        for rows in blocks(len(response), self.block):
            # Whitening the sum instead of each block would square the condition number.
            x = self.features.dense(problem.inputs[rows])
            add_lower_gram_(gram, x.mul_(problem.scale[rows]) if problem.weighted else x)
            moments.addmm_(torch.cat([problem.trend[rows], response[rows]], dim=1).T, x)
            problem.pulse()
        require_finite(gram)
        self.on_trend, self.cutoff = moments[:q], rounding_level(rank, float(gram.trace()))
        self.gram = symmetric(gram) - self.on_trend.T @ self.on_trend
        return moments[q:].T

    def representer(self, smooth: Tensor, trend: Tensor) -> Representer:
        """The weights `P X smooth + Q trend`."""
        problem = self.problem
        values = problem.scale * self.features.products(Points(problem.inputs), smooth, None)[0]
        weights = problem.trend @ trend + problem.project(values)
        return Representer(weights, (smooth, trend - self.on_trend @ smooth))

    def factor(self, ridge: float, last: bool) -> "LowRankSmoother":
        return LowRankSmoother(self, ridge)

    def report(self) -> dict[str, object]:
        return {"solver": "Nystrom", "rank": len(self.features), "kernel_missed": self._missed}


class LowRankSmoother:
    def __init__(self, system: LowRankSystem, ridge: float) -> None:
        self.system, self.problem, self.ridge = system, system.problem, ridge

    @property
    def cutoff(self) -> float:
        return self.system.cutoff

    @cached_property
    def root(self) -> Tensor:
        """An upper-triangular `R` with `R R' = (gram + ridge I)^+`."""
        system = self.system
        if system.gram is None:
            system.accumulate(self.problem.trend[:, :0])
        assert system.gram is not None
        identity = torch.eye(len(system.gram), dtype=torch.float64, device=self.problem.device)
        shifted, least = system.gram + self.ridge * identity, self.ridge
        lower, failure = torch.linalg.cholesky_ex(shifted)
        if self.ridge > system.cutoff and not failure:
            root = solve_triangular(lower.T, identity, upper=True)
        else:
            values, vectors = torch.linalg.eigh(shifted)
            values = values.where(values > system.cutoff, torch.inf)
            # An RQ factorisation makes this root triangular too.
            root = torch.linalg.qr((vectors * values.rsqrt()).flip(0).T).R.T.flip(0, 1)
            least = float(values.min()) if len(values) else 1.0
        # Whitening amplifies the kernel's rounding, and so does a small ridge.
        noise = torch.finfo(self.problem.kernel.dtype).eps * (float(shifted.trace()) / least) ** 0.5
        error = system.cutoff / least + 10 * (noise + EPS * system.amplification)
        self.precision = Precision(1e3 * EPS, error)
        return root

    def regress(self, response: Tensor) -> Solution:
        system, problem = self.system, self.problem
        projected = problem.project(response)
        moments = system.accumulate(projected)
        rotated = self.root.T @ moments
        coefficients = self.root @ rotated
        trend = problem.trend.T @ response - system.on_trend @ coefficients

        # One more pass gives both the residuals and the leverages, from the rows of P X R.
        whitener, on_trend = system.features.whitener @ self.root, system.on_trend @ self.root
        residuals, q = torch.empty_like(projected), len(on_trend)

        def hat_root(rows: slice | Tensor) -> Tensor:
            points = problem.inputs[rows if isinstance(rows, slice) else to_host(rows)]
            x = times_upper_(system.features.sections.dense(points), whitener)
            if problem.weighted:
                x.mul_(problem.scale[rows])
            if q:
                x.addmm_(problem.trend[rows], on_trend, alpha=-1)
            residuals[rows] = projected[rows] - (rotated.T @ x.T).T
            problem.pulse()
            return torch.cat([problem.trend[rows], x], dim=1) if q else x

        held_out = leave_out_low_rank(residuals, hat_root, problem.clusters, system.block)
        return Solution(coefficients, trend, residuals, held_out)

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Representer:
        root = self.root  # Made first, since it may have to make the sums.
        unbalanced = root.T @ (coefficients - self.system.on_trend.T @ trend)
        return self.system.representer(root @ unbalanced, trend)


def _candidates(rows: int, rank: int) -> int:
    return min(rows, max(10_000, 5 * rank))


def _landmarks(problem: Problem, rank: int, seed: int) -> tuple[Array, Tensor, float]:
    """Up to `rank` rows, their Cholesky factor, and the share of the kernel's trace that they miss.

    Half of the attention goes to the rows alike and half to the strata alike.
    """
    generator, n = np.random.default_rng(seed), len(problem.inputs)
    strata = np.zeros(n, dtype=int) if problem.strata is None else problem.strata()
    sizes = np.bincount(strata)
    attention = 1 / n + 1 / (np.count_nonzero(sizes) * sizes[strata])
    size = _candidates(n, rank)
    # The least of these keys are a sample without replacement, in proportion to attention.
    keys = generator.exponential(size=n) / attention
    chosen = np.sort(np.argpartition(keys, size - 1)[:size])
    strata, inputs = strata[chosen], problem.inputs[chosen]
    importance = attention[chosen] * sizes[strata] / np.bincount(strata)[strata]

    pivoted = PivotedCholesky(
        problem.kernel, inputs, problem.scale.new_ones(size, 1), rank, generator
    )
    shuffled = generator.permutation(size)
    pivoted.grow(first=shuffled[np.unique(strata[shuffled], return_index=True)[1]])
    while pivoted.grow(importance):
        problem.pulse()
    if not len(pivoted.pivots):
        raise InputError("The kernel is zero on all inputs. Check it, or pass solver=Cholesky().")
    lower = pivoted.factor[:, torch.as_tensor(pivoted.pivots, device=problem.device)].T.tril()
    return inputs[pivoted.pivots], lower, float(pivoted.residual.sum()) / pivoted.trace
