"""The exact solver for tens of thousands of rows."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kernel_rdr.devices import to_device
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.memory import free_memory
from kernel_rdr.progress import advance
from kernel_rdr.solvers.dual import DualSmoother, kernel_triangle
from kernel_rdr.solvers.exact.krylov import Iterate, conjugate_gradients, relative_error
from kernel_rdr.solvers.half_products import gram_of
from kernel_rdr.solvers.held_out import LEVERAGE_ONE, leave_out_low_rank
from kernel_rdr.solvers.pivoted import PivotedCholesky
from kernel_rdr.solvers.problem import CHOLESKY, Problem, Solver, whole_number

_FOLDS = 20
_FOLD_TOLERANCE = 1e-2
_LEVERAGE_DOUBT = 0.04  # The largest share of the held-out residuals that may be approximate.
_RESIDUAL_TRACE = 100  # The trace that a full-size preconditioner may miss, in units of the ridge.


@dataclass(frozen=True)
class ConjugateGradient(Solver):
    """An iterative solver that is exact to a tolerance. Each iteration takes O(n^2) time.

    It keeps half of the kernel matrix if that fits, and otherwise evaluates it again in blocks.
    A solve that does not converge raises an `InputError`.

    Parameters
    ----------
    tolerance : float
        A bound on the relative error of the coefficients and the weights.
    max_iterations : int
        The most iterations that one solve may take.
    rank : int, optional
        The rank of the preconditioner, a randomly pivoted Cholesky factor. By default the rank
        grows until the part of the kernel that the factor misses is small beside the ridge.
    seed : int, optional
        The default comes from `fit`.
    """

    tolerance: float = 1e-7
    _: KW_ONLY
    max_iterations: int = 1000
    rank: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 < self.tolerance < 1:
            raise InputError(
                f"tolerance={self.tolerance!r} must lie between 0 and 1, as 1e-7 does."
            )
        whole_number("max_iterations", self.max_iterations or 0)
        whole_number("rank", self.rank)
        whole_number("seed", self.seed, least=0)

    def prepare(self, problem: Problem) -> "IterativeSystem":
        return IterativeSystem(problem, self)

    def memory(self, rows: int, stages: int) -> float:
        return 8.0 * rows * min(self.rank or 500, rows) * stages


class IterativeSystem:
    """The kernel matrix as an operator, and `P K P ~ F'F` to precondition it, F being (r, n)."""

    def __init__(self, problem: Problem, settings: ConjugateGradient) -> None:
        self.problem, self.features = problem, Sections(problem.kernel, problem.inputs)
        seed = problem.seed if settings.seed is None else settings.seed
        self.solver = replace(settings, seed=seed)
        self.generator = np.random.default_rng(self.solver.seed)
        n, self._ridge = len(problem.inputs), min(problem.ridges)
        affordable = int(free_memory(problem.device) / (8 * 8 * n))
        most = settings.rank or max(1, min(int(15 * math.sqrt(n)), affordable))
        pivoted = PivotedCholesky(
            problem.kernel, problem.inputs, problem.scale, most, self.generator
        )
        while pivoted.grow():
            # Early pivots are nearly free, and late ones cost more than the iterations they save.
            enough = _RESIDUAL_TRACE * self._ridge * (len(pivoted.pivots) / most) ** 4
            if not settings.rank and float(pivoted.residual.sum()) < enough:
                break
        self.cutoff, self.missed = problem.rounding(pivoted.trace), pivoted.residual
        self._missed_norm, self.root = pivoted.residual_norm(), pivoted.factor
        self.root.addmm_(self.root @ problem.trend, problem.trend.T, alpha=-1)
        fast = self.features.fast is not None
        self.keeps_matrix = not fast and 4 * n**2 < free_memory(problem.device) / 2
        self.solves: list[tuple[int, float]] = []
        self.leverages = "preconditioner"

    def expected_iterations(self) -> float:
        """Estimate one solve's iterations at the least ridge: infinite if numerically singular."""
        if self._ridge <= self.cutoff:
            return math.inf
        return math.sqrt(1 + self._missed_norm / self._ridge) * -math.log(self.solver.tolerance) / 2

    @cached_property
    def matmul(self) -> Callable[[Tensor], Tensor]:
        """`S K S` times an (n, k) tensor."""
        if self.keeps_matrix:
            return kernel_triangle(self.problem, self.features).symmetric_matmul
        scale, sections = self.problem.scale, self.features
        return lambda values: scale * sections.symmetric_matmul(scale * values)

    @cached_property
    def kernel_trend(self) -> Tensor:
        trend = self.problem.trend
        return self.matmul(trend) if trend.shape[1] else trend

    @cached_property
    def gram(self) -> Tensor:
        """`F F'`."""
        return gram_of(self.root.T)

    def factor(self, ridge: float, last: bool) -> "IterativeSmoother":
        if ridge <= self.cutoff:
            least = f"ConjugateGradient needs a penalty above {self.cutoff / len(self.missed):.1e}"
            cause = "or the matrix is singular to working precision. Raise the penalty, or pass "
            raise InputError(f"{least}, {cause}" + CHOLESKY + " for the minimum-norm solution.")
        return IterativeSmoother(self, ridge)

    def report(self) -> dict[str, object]:
        how = "evaluated in blocks" if self.features.fast is None else "the kernel's fast product"
        return {
            "solver": "ConjugateGradient",
            "iterations": sum(iterations for iterations, _ in self.solves),
            "residual": max((error for _, error in self.solves), default=0.0),
            "rank": len(self.root),
            "matrix": "kept" if self.keeps_matrix else how,
            "leverages": self.leverages,
        }


class Subproblems:
    """The regression on each of f subsets of the rows, all solved together.

    Vectors are (f, k, n), and are zero outside their subset. `masks` is (f, 1, n).
    """

    def __init__(self, system: IterativeSystem, ridge: float, masks: Tensor) -> None:
        self.system, self.ridge, self.masks = system, ridge, masks
        left, values, right = torch.linalg.svd(masks.mT * system.problem.trend, full_matrices=False)
        present = values > math.sqrt(LEVERAGE_ONE)
        self.trend = left * present[:, None]
        self.to_trend = right.mT * values.reciprocal().where(present, 0.0)[:, None]

        root, factors = system.root, []
        for mask, trend in zip(masks[:, 0], self.trend, strict=True):
            absent = torch.cat([root[:, mask == 0], root @ trend], dim=1)
            gram = torch.addmm(system.gram, absent, absent.T, alpha=-1)
            gram.diagonal().add_(ridge)
            factors.append(torch.linalg.cholesky(gram))
        self.factors = factors

    def project(self, x: Tensor) -> Tensor:
        return self.masks * x - (x @ self.trend) @ self.trend.mT

    def kernel(self, x: Tensor) -> Tensor:
        advance()
        return self.system.matmul(x.flatten(0, 1).T).T.reshape(x.shape)

    def operator(self, x: Tensor) -> Tensor:
        return self.project(self.kernel(x)) + self.ridge * x

    def precondition(self, x: Tensor) -> Tensor:
        """`ridge (P F'F P + ridge I)^-1 x`, by Woodbury's identity."""
        x = self.project(x)
        inner = x @ self.system.root.T
        for part, factor in zip(inner, self.factors, strict=True):
            half = solve_triangular(factor.T, part, upper=True, left=False)
            part.copy_(solve_triangular(factor, half, upper=False, left=False))
        return self.project(x - inner @ self.system.root)

    def solve(self, right: Tensor, tolerance: float) -> Iterate:
        right, most = self.project(right), self.system.solver.max_iterations
        operators = self.operator, self.precondition
        found = conjugate_gradients(*operators, right, self.ridge, tolerance, most)
        rounding = self.system.cutoff / self.ridge
        if found.error <= tolerance < rounding:  # The running residual may have left the true one.
            residual = right - self.operator(found.solution)
            error = relative_error(residual, found.solution, self.ridge)
            found = found._replace(error=float(error))
            tolerance += rounding
        if not found.error <= tolerance:
            raise InputError(
                f"ConjugateGradient did not converge: after {found.iterations:,} iterations its "
                f"relative residual is {found.error:.1e}, above {tolerance:.1e}. Raise its "
                "max_iterations or rank, raise the penalty, or pass " + CHOLESKY + "."
            )
        return found


class IterativeSmoother(DualSmoother):
    def __init__(self, system: IterativeSystem, ridge: float) -> None:
        error = system.solver.tolerance + system.cutoff / ridge
        super().__init__(system.problem, system.kernel_trend, system.cutoff, error)
        self.system, self.ridge = system, ridge
        self.all_rows = Subproblems(system, ridge, torch.ones_like(system.missed)[None, None])

    def solve(self, values: Tensor) -> Tensor:
        distinct, copies = _distinct(values)
        found = self.all_rows.solve(distinct.T[None].contiguous(), self.system.solver.tolerance)
        self.system.solves.append((found.iterations, found.error))
        return found.solution[0, copies].T

    def residuals(self, projected: Tensor, solution: Tensor) -> Tensor:
        return self.ridge * solution

    def held_out(self, residuals: Tensor, projected: Tensor) -> Tensor:
        """Compute held-out residuals from the preconditioner's leverages, or else from folds.

        Leaving out a row also exposes the variance that the factor misses there. Adding all of that
        variance gives an upper bound, and adding none a lower one. Folds are used if the two bounds
        are too far apart.
        """
        system, problem, [factor] = self.system, self.problem, self.all_rows.factors

        def root(rows: slice | Tensor) -> Tensor:
            smooth = solve_triangular(factor.T, system.root[:, rows].T, upper=True, left=False)
            return torch.cat([problem.trend[rows], smooth], dim=1)

        missed = system.missed[:, None] * residuals / self.ridge
        held_out = leave_out_low_rank(residuals, root, problem.clusters) + missed
        if problem.clusters is not None:
            missed = missed * to_device(problem.clusters.sizes, problem.device)[:, None]
        if (missed.norm(dim=0) <= _LEVERAGE_DOUBT * held_out.nan_to_num().norm(dim=0)).all():
            return held_out
        system.leverages = "folds"
        return self._from_folds(projected).where(~held_out.isnan(), torch.nan)

    def _from_folds(self, response: Tensor) -> Tensor:
        problem = self.problem
        units = np.arange(len(response)) if problem.clusters is None else problem.clusters.codes
        # From a copy of the generator, so that every regression gets the same folds.
        labels = deepcopy(self.system.generator).permutation(units.max() + 1)[units] % _FOLDS
        masks = to_device(labels != np.unique(labels)[:, None, None], problem.device)
        distinct, copies = _distinct(response)
        held_out = torch.zeros_like(distinct.T)
        together = max(1, int(free_memory(problem.device) / (32 * self.system.gram.numel() + 1)))
        for some in masks.split(together):
            folds = Subproblems(self.system, self.ridge, some)
            x = folds.solve(distinct.T.expand(len(some), -1, -1), _FOLD_TOLERANCE).solution
            unexplained = distinct.T - folds.kernel(x)
            trend = (unexplained @ folds.trend) @ folds.to_trend.mT @ problem.trend.T
            held_out += ((1 - some) * (unexplained - trend)).sum(dim=0)
        return held_out[copies].T


def _distinct(values: Tensor) -> tuple[Tensor, list[int]]:
    """The distinct columns, and where each column is among them. Chains often share a response."""
    columns = values.unbind(dim=1)
    first = [next(i for i, other in enumerate(columns) if other.equal(one)) for one in columns]
    kept = sorted(set(first))
    return values[:, kept], [kept.index(i) for i in first]
