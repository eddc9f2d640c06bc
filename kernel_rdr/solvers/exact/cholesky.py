"""The exact solver for up to some ten thousand rows."""

from dataclasses import dataclass

from torch import Tensor

from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.solvers.dual import DualSmoother, Projected
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.solvers.held_out import leave_out
from kernel_rdr.solvers.problem import Problem, Smoother, Solver, System
from kernel_rdr.solvers.triangle import Triangle


@dataclass(frozen=True)
class Cholesky(Solver):
    """Exact: one factorisation for each stage and distinct penalty, in O(n^3) time.

    A zero penalty, or one too small to make the matrix invertible in float64, gives the
    minimum-norm solution by an eigendecomposition instead. No jitter is ever added.
    """

    def prepare(self, problem: Problem) -> System:
        return CholeskySystem(problem)

    def memory(self, rows: int, stages: int) -> float:
        return 4.0 * rows**2 * (stages + 1)  # Half a matrix for each stage, and a spare half.


class CholeskySystem:
    """Stores the lower half of A (see `dual.py`). The last ridge's factor overwrites it."""

    solver = Cholesky()

    def __init__(self, problem: Problem) -> None:
        self.problem, self.features = problem, Sections(problem.kernel, problem.inputs)
        self._projected: Projected | None = None
        self._spectral: SpectralSystem | None = None

    def factor(self, ridge: float, last: bool) -> Smoother:
        if self._spectral is None:
            if ridge > 0 and (smoother := self._cholesky(ridge, last)):
                return smoother
            self._projected = None
            self._spectral = SpectralSystem(self.problem)
        return self._spectral.factor(ridge)

    def _cholesky(self, ridge: float, last: bool) -> Smoother | None:
        projected = self._projected or Projected(self.problem, self.features)
        self._projected = None if last else projected
        if ridge <= projected.cutoff:
            return None
        factor = projected.matrix if last else projected.matrix.clone()
        if not factor.cholesky_(ridge):
            return None
        return CholeskySmoother(self.problem, projected, factor, ridge)

    def report(self) -> dict[str, object]:
        return self._spectral.report() if self._spectral else {"solver": "Cholesky"}


class CholeskySmoother(DualSmoother):
    """`L L' = A + ridge I`, so `I - hat = ridge (L^-T L^-1 - Q Q' / (ridge + level))`."""

    def __init__(self, problem: Problem, source: Projected, factor: Triangle, ridge: float) -> None:
        super().__init__(problem, source.kernel_trend, source.cutoff, source.cutoff / ridge)
        self.factor, self.level, self.ridge = factor, source.level, ridge

    def solve(self, values: Tensor) -> Tensor:
        return self.factor.cholesky_solve(values)

    def residuals(self, projected: Tensor, solution: Tensor) -> Tensor:
        return self.ridge * solution

    def held_out(self, residuals: Tensor, projected: Tensor) -> Tensor:
        unit = self.ridge / (self.ridge + self.level)
        roots = self.factor.inverse_strips(self.ridge**0.5)
        less = unit**0.5 * self.problem.trend
        return leave_out(residuals, roots, less, unit, self.problem.clusters)
