"""One stage's share of a `KernelRidge`: how it is checked, tuned and prepared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.design import Design
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError, argument
from kernel_rdr.kernels.default.kernel import DefaultKernel
from kernel_rdr.kernels.default.terms import Term
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import (
    Module,
    coded_columns,
    copied,
    fix_grids,
    kernel_name,
    lengthscales_of,
    private_copy,
)
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.memory import require_memory
from kernel_rdr.models.basis import BasisFit
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.basis import KernelBasis
from kernel_rdr.models.kernel.candidates import candidates, given_landmarks
from kernel_rdr.models.kernel.default.learning import DefaultKernelFit, learn_default_kernel
from kernel_rdr.models.kernel.default.rank import DefaultRankSearch, halving
from kernel_rdr.models.kernel.default.ridge import ridge_share
from kernel_rdr.models.kernel.doubts import lost_in_rounding, standardised_periods
from kernel_rdr.models.kernel.orthonormal_trend import OrthonormalTrend
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning import GivenKernelTuner, Tuning
from kernel_rdr.models.model import Settings, StageFit, TuningReport
from kernel_rdr.models.penalties import Ridge, strength_of
from kernel_rdr.recursion import Regression, Weighting
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.choice import RankSearch, SolverChoice, beyond_exact, choose
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.low_rank.nystrom import Nystrom
from kernel_rdr.solvers.problem import NYSTROM, Solver

# The weights only correct a bias, so they can afford less smoothing than the regression.
RIESZ_SHARE = 0.1


@dataclass(frozen=True)
class KernelSettings(Settings):
    """The fields of a `KernelRidge` for one stage. Tuning returns a copy with all filled in."""

    kernel: Module | None
    penalty: float | None
    riesz_penalty: float | None
    tune_kernel: bool | Tuning
    trend: str | None
    standardize: bool
    solver: SolverChoice
    precision: str
    cross_fit_weights: bool | None
    #: Always None, since a model with weights of their own splits into a pair of settings.
    weights: None = None
    #: If the kernel is to be tuned within each fold, these settings as they were before tuning.
    untuned: "KernelSettings | None" = None
    #: Further terms for the default kernel.
    terms: tuple[Term, ...] = ()

    @property
    def penalties(self) -> tuple[Ridge, Ridge]:
        """The regression's penalty and the weights' penalty. Both must be set or tuned by now."""
        assert self.penalty is not None
        assert self.riesz_penalty is not None
        return Ridge(self.penalty), Ridge(self.riesz_penalty)

    def checked(self, context: StageContext) -> Self:
        """Check memory, and return settings with a private, tested copy of any given kernel."""
        _require_room(self.solver, context)
        if self.kernel is None:
            return self
        stage, scaling = context.stage, self._scaling(context)
        trial, where = scaling(stage.inputs[:3]), f"stage {context.position}"
        kernel = private_copy(_on_given_columns(self.kernel, stage), trial, stage.labels, where)
        for j in sorted(coded_columns(kernel, list(range(len(stage.labels))))):
            if any(((at[:][:, j] % 1 != 0) | (at[:][:, j] < 0)).any() for at in _everywhere(stage)):
                raise InputError(
                    f"The kernel reads {stage.labels[j]!r} as a code, but it holds other values "
                    "than 0, 1, 2 and so on. Recode it, or set the kernel's active_dims."
                )
        fix_grids(kernel, lambda: scaling(np.vstack(context.rows.each(_extremes))))
        return replace(self, kernel=kernel)

    def tune(
        self, context: StageContext, response: PerPart[Array], handover: object = None
    ) -> tuple[Self, TuningReport]:
        chosen, report, least_ridge, n = self, TuningReport(), 0.0, context.size.rows
        if self.kernel is None:
            later = handover if isinstance(handover, DefaultKernelFit) else None
            found = learn_default_kernel(context, response, self.trend, self.terms, later)
            chosen = self._with(found.kernel, ridge_share(context) * found.ridge / n)
            least_ridge = max(found.ridge, found.least_ridge)
            levels = sum(context.stage.coded.values())
            linear_rank = len(found.kernel.weights) + levels
            search = DefaultRankSearch(linear_rank=linear_rank, variance=found.kernel.mean_variance)
            solver = search if self.solver == "auto" else self.solver
            chosen = replace(chosen, standardize=False, solver=solver)
            report = TuningReport(found.notes, found.doubts, found)
        elif self.tune_kernel or self.penalty is None:
            trend, scaling = self._trend(context), self._scaling(context)
            tuner = GivenKernelTuner(context, response, trend, scaling)
            limits = self.tune_kernel if isinstance(self.tune_kernel, Tuning) else Tuning()
            kernel = tuner.fit_kernel(self.kernel, limits) if self.tune_kernel else self.kernel
            ridge = tuner.choose_ridge(kernel) if self.penalty is None else 0.0
            chosen, report = self._with(kernel, ridge / n), tuner.report
            chosen = replace(chosen, untuned=self if limits.folds else None)
        if self.kernel is not None and self.standardize:
            periods = standardised_periods(context, self.kernel, self._scaling(context))
            report = report._replace(doubts=(*periods, *report.doubts))
        if self.riesz_penalty is not None:
            return chosen, report
        if self.penalty is not None:
            return replace(chosen, riesz_penalty=self.penalty), report
        # At a new row, a representer with so small a penalty is mostly noise.
        held_out = bool(self.cross_fit_weights)
        penalty = RIESZ_SHARE * max(cast(float, chosen.penalty), least_ridge / n)
        return replace(chosen, riesz_penalty=penalty, cross_fit_weights=held_out), report

    def _with(self, kernel: Module, penalty: float) -> Self:
        """Return a copy with a tuned kernel, and with this penalty unless the caller gave one."""
        penalty = penalty if self.penalty is None else self.penalty
        return replace(self, kernel=kernel, penalty=penalty, tune_kernel=False)

    def prepare(self, context: StageContext) -> KernelStage:
        rows, n = context.rows, context.size.rows
        kernel = Kernel(self.kernel, self._scaling(context), getattr(torch, self.precision))
        trend_basis = OrthonormalTrend(self._trend(context), rows, context.size)
        problem = replace(
            trend_basis.problem(kernel),
            ridges=tuple(n * strength_of(side) for side in self.penalties),
            candidates=partial(given_landmarks, context, own)
            if (own := getattr(self.solver, "landmarks", None))
            else partial(candidates, context.stage, rows),
            seed=context.draw_seed,
            may_sketch=isinstance(self.kernel, DefaultKernel),
        )
        system, open_rank = choose(self.solver, problem, context.workload)
        basis = KernelBasis(kernel, system.features, trend_basis)
        ridge, riesz_ridge = problem.ridges
        return KernelStage(context, basis, trend_basis, system, ridge, riesz_ridge, open_rank)

    def stage_fit(
        self, context: StageContext, regression: Regression, weighting: Weighting
    ) -> StageFit:
        # A system's report covers all its work so far, so the weights' report serves both solves.
        solve = weighting.solve._replace(precision=regression.solve.precision)
        regression = regression._replace(solve=solve)
        fit = BasisFit.of(super().stage_fit(context, regression, weighting), regression, weighting)
        labels, default = context.stage.labels, self._default_kernel
        spread = self._scaling(context).spread
        lengths = default.lengthscales if default else lengthscales_of(self.kernel, spread)
        report = replace(
            fit.report,
            kernel=kernel_name(self.kernel),
            penalty=self.penalty,
            riesz_penalty=self.riesz_penalty,
            learned=default.features.described(labels) if default else (),
            lengthscales={labels[j]: length for j, length in lengths.items()},
        )
        rank = fit.open_rank
        (first, second) = (context.size.rows * strength_of(side) for side in self.penalties)
        if rank and rank.half:
            moves = halving(context, rank.half, (first, second), regression, weighting)
            rank = rank._replace(halving=moves)
        kernel = cast(KernelBasis, fit.basis).kernel
        doubts = tuple(lost_in_rounding(context, kernel, (first, second), weighting.solve.cutoff))
        return replace(fit, report=report, open_rank=rank, doubts=doubts)

    def remedy(self, design: Design, columns: Sequence[str], curved: bool = True) -> str:
        if self._default_kernel:
            return (
                "Leave the penalties to be tuned, add a covariate that describes that pattern, or "
                "try a Learner with boosted trees."
            )
        rank = "a higher rank, " * isinstance(self.solver, Nystrom)
        return f"Try {rank}another lengthscale or penalty, or the default kernel."

    def for_folds(self) -> Any:
        return self if self.untuned is None else replace(self.untuned, solver=self.solver)

    def with_solver(self, solver: SolverChoice) -> Self:
        return replace(self, solver=solver)

    def gains_from_workers(self, context: StageContext) -> bool:
        large = self.solver == "auto" and beyond_exact(context.size.rows, context.device)
        return large or isinstance(self.solver, Nystrom | RankSearch)

    @property
    def holds_out_weights(self) -> bool:
        return self.cross_fit_weights is not False

    @property
    def _default_kernel(self) -> DefaultKernel | None:
        """The default kernel, even if nested in another, or None. It takes unscaled columns."""
        return None if self.kernel is None else default_in(self.kernel)

    def _scaling(self, context: StageContext) -> Scaling:
        width = len(context.stage.labels)
        if not self.standardize or self._default_kernel:
            return Scaling.identity(width, context.device)
        return context.standard.except_for(sorted(coded_columns(self.kernel, list(range(width)))))

    def _trend(self, context: StageContext) -> Trend:
        if not self._default_kernel:
            return Trend.of(self.trend, context.stage, context.standard)
        return Trend.of_default(self.trend, context, self._default_kernel.features)


def default_in(kernel: Module) -> DefaultKernel | None:
    return next((part for part in kernel.modules() if isinstance(part, DefaultKernel)), None)


def _on_given_columns(kernel: Module, stage: Stage) -> Module:
    """Hide any column that the design added from a kernel that is sized for the caller's."""
    given = sum(column.width for column in stage.columns if column.positive is None)
    sizes = {getattr(part, "ard_num_dims", None) for part in kernel.modules()}
    if given == len(stage.labels) or given not in sizes or kernel.active_dims is not None:
        return kernel
    kernel = copied(kernel)
    kernel.active_dims = torch.arange(given, device="cpu")
    return kernel


def _everywhere(stage: Stage) -> list[Points]:
    return [points for points in (Points(stage.inputs), *stage.points) if len(points)]


def _extremes(stage: Stage) -> Array:
    """Return the least and greatest value of each column, in the rows and in each set of points."""
    ends = [end(points[:], axis=0) for points in _everywhere(stage) for end in (np.min, np.max)]
    return np.reshape(ends, (-1, len(stage.labels)))


def _require_room(choice: SolverChoice, context: StageContext) -> None:
    """Raise before tuning if the solver cannot run. Later stages still hold their memory now."""
    solver = choice if isinstance(choice, Solver) else getattr(choice, "nystrom", None)
    sizes = [size.rows for size in context.dataset.sizes[context.position + 1 :]]
    rows, name = sizes[0], type(solver).__name__ if solver else "Auto"
    if solver and not solver.in_parts:
        in_memory(context.rows.parts, name, "Pass " + NYSTROM + ", or compute() the frame first.")
    if not context.rows.in_memory:
        return
    exact = "Pass " + argument("solver", "auto") + ", ConjugateGradient() for the same answer, "
    remedy = {
        "Cholesky": exact + "or Nystrom().",
        "ConjugateGradient": "Lower its rank, or pass " + NYSTROM + ".",
    }.get(name, "Pass Nystrom() with a lower rank, or use fewer rows.")
    stages = sum(size >= rows for size in sizes)
    possible = [solver] if solver else [Cholesky(), Nystrom()]
    needed = min(one.memory(rows, stages) for one in possible)
    require_memory(f"The solver {name}", needed, f"{rows:,} rows", remedy, context.device)
