"""A stage of kernel ridge regression, under any solver and wherever its rows lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import by_columns, to_device
from kernel_rdr.models.basis import BasisExpansion, BasisRegression, BasisStage, median_response
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.basis import ExactRepresenter, KernelBasis
from kernel_rdr.models.kernel.orthonormal_trend import OrthonormalTrend
from kernel_rdr.recursion import Function, Weighting
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.choice import OpenRank
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem
from kernel_rdr.solvers.problem import Smoother, SolveReport, System


@dataclass(frozen=True, eq=False)
class KernelStage(BasisStage):
    """Regresses with `(K_p + ridge)^-1`, and balances with `(K_p + riesz_ridge)^-1`.

    A system that has an eigendecomposition also takes an array with a ridge for each chain.
    """

    context: StageContext
    basis: KernelBasis
    trend_basis: OrthonormalTrend
    system: System
    ridge: float | Array
    riesz_ridge: float | Array
    open_rank: OpenRank | None

    def solve(self, response: PerPart[Array]) -> BasisRegression:
        rows, scale, device = self.trend_basis.rows, self.trend_basis.scale, self.context.device
        centre = median_response(rows, response) * self.basis.trend.constant
        scaled = rows.lazily(lambda part, s, y: s * to_device(y - centre, device), scale, response)
        smoother = self._shared or self._factor(self.ridge, last=False)
        solution = smoother.regress(scaled)
        coefficients = self.basis.stacked(solution.coefficients, solution.trend)
        self.basis.split(coefficients)[1][:1] += to_device(centre, device)
        both = solution.residuals, solution.held_out
        residuals = rows.keep(lambda _, s, *e: tuple(by_columns(x / s) for x in e), scale, *both)
        return BasisRegression(coefficients, residuals, self._account(smoother))

    def represent(self, target: Tensor, before: PerPart[Array]) -> Weighting:
        smoother = self._shared or self._factor(self.riesz_ridge, last=True)
        scaled, function = smoother.adjoint(*self.basis.for_solver(target))
        eta, n = self._weights(scaled), self.context.size.rows
        representer: Function
        if function is not None:
            representer = BasisExpansion(self.basis, n * self.basis.stacked(*function))
        elif np.all(self.riesz_ridge > smoother.cutoff):
            stage, own = in_memory(self.trend_basis.rows.parts), to_device(eta, self.context.device)
            penalty = self.riesz_ridge / n
            representer = ExactRepresenter(stage, self.basis, in_memory(before), own, penalty)
        else:  # Without a ridge, the representer interpolates the weights.
            solution = smoother.regress(n * in_memory(scaled))
            representer = BasisExpansion(self.basis, self.basis.stacked(*solution[:2]))
        solve = self._account(smoother)._replace(dual=function is None)
        unreached = self.relative(self.basis.unreached(target), before)
        return Weighting(representer, eta, unreached, solve)

    def outcome_weights(self, target: Tensor) -> PerPart[Array]:
        smoother = self._shared or self._factor(self.ridge, last=True)
        return self._weights(smoother.adjoint(*self.basis.for_solver(target)).weights)

    @cached_property
    def _shared(self) -> Smoother | None:
        """The one factorisation that serves both roles, if their ridges are equal."""
        same = np.array_equal(self.ridge, self.riesz_ridge)
        return self._factor(self.ridge, last=True) if same else None

    def _factor(self, ridge: float | Array, last: bool) -> Smoother:
        return self.system.factor(ridge, last)  # type: ignore[arg-type]

    def _weights(self, scaled: PerPart[Tensor]) -> PerPart[Array]:
        rows, scale = self.trend_basis.rows, self.trend_basis.scale
        return rows.keep(lambda part, s, w: by_columns(s * w), scale, scaled)

    def _account(self, smoother: Smoother) -> SolveReport:
        notes, rows = dict(self.system.report()), self.trend_basis.rows
        if not rows.in_memory:
            notes["shards"] = len(rows)
        name = str(notes.pop("solver"))
        chosen = {"solver": self.system.solver}
        gram = self.system.gram.matrix if isinstance(self.system, LowRankSystem) else None
        precision = smoother.precision.worse(self.trend_basis.precision)
        dual, rank = gram is None, self.open_rank
        return SolveReport(name, precision, notes, chosen, dual, gram, rank, smoother.cutoff)
