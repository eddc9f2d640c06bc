"""The settings of kernel ridge regression."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.learned import LearnedKernel
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import (
    Module,
    check_kind,
    coded_columns,
    fix_grids,
    kernel_name,
    lengthscales_of,
    private_copy,
)
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.kernels.terms import Term
from kernel_rdr.models.basis import BasisFit, Combination
from kernel_rdr.models.checks import TRENDS, non_negative, one_of
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.basis import KernelBasis
from kernel_rdr.models.kernel.candidates import candidates
from kernel_rdr.models.kernel.default.learning import Learned, learned
from kernel_rdr.models.kernel.orthonormal_trend import OrthonormalTrend
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning import Tuner
from kernel_rdr.models.model import Model, PerStage, Settings, StageFit
from kernel_rdr.models.penalties import Ridge, strength_of
from kernel_rdr.recursion import Regression, Weighting
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.choice import Request, beyond_exact, choose, finer, least_memory
from kernel_rdr.solvers.low_rank.halving import Halving
from kernel_rdr.solvers.low_rank.nystrom import Nystrom
from kernel_rdr.solvers.problem import Solver, require_memory

# The weights only correct a bias, so they can afford less smoothing than the regression.
RIESZ_SHARE = 0.1


@dataclass(frozen=True)
class KernelSettings(Settings):
    """One stage of a `KernelRidge`."""

    kernel: Module | None
    penalty: float | None
    riesz_penalty: float | None
    tune_kernel: bool
    trend: str | None
    standardize: bool
    solver: str | Solver
    precision: str
    cross_fit_weights: bool | None
    #: Whether "auto" is choosing the rank of a kernel that this fit learned.
    automatic: bool = False
    #: Further terms for the default kernel.
    terms: tuple[Term, ...] = ()

    @property
    def penalties(self) -> tuple[Ridge, Ridge]:
        """The regression's penalty and the weights' penalty. Both must be set or tuned by now."""
        assert self.penalty is not None
        assert self.riesz_penalty is not None
        return Ridge(self.penalty), Ridge(self.riesz_penalty)

    def checked(self, context: Context) -> Self:
        """Check memory, and return settings with a private, tested copy of any given kernel."""
        _require_room(self._request(context).solver, context)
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

    def tuned(self, context: Context, response: PerPart[Array]) -> Self:
        chosen, least = self, 0.0
        if self.kernel is None:
            found = context.tune(learned, response, self.trend, self.terms)
            chosen, least = self._with_learned(found, context.size.rows), found.least_ridge
        elif self.tune_kernel or self.penalty is None:
            chosen = self._with_tuned_kernel(context, response)
        if self.riesz_penalty is not None:
            return chosen
        if self.penalty is not None:
            return replace(chosen, riesz_penalty=self.penalty)
        assert chosen.penalty is not None
        # At a new row, a representer with so small a penalty is mostly noise.
        held_out = bool(self.cross_fit_weights)
        penalty = RIESZ_SHARE * max(chosen.penalty, least / context.size.rows)
        return replace(chosen, riesz_penalty=penalty, cross_fit_weights=held_out)

    def _with_learned(self, found: Learned, n: int) -> Self:
        return replace(
            self,
            kernel=found.kernel,
            penalty=found.ridge / n if self.penalty is None else self.penalty,
            tune_kernel=False,
            standardize=False,
            notes=found.notes,
            doubts=found.doubts,
            automatic=self.solver == "auto",
        )

    def _with_tuned_kernel(self, context: Context, response: PerPart[Array]) -> Self:
        tuner = Tuner(context, response, self._trend(context), self._scaling(context))
        kernel = tuner.fit_kernel(self.kernel) if self.tune_kernel else self.kernel
        n = context.size.rows
        penalty = tuner.choose_ridge(kernel) / n if self.penalty is None else self.penalty
        return replace(self, kernel=kernel, penalty=penalty, tune_kernel=False, notes=tuner.notes)

    def prepare(self, context: Context) -> KernelStage:
        rows, n = context.rows, context.size.rows
        kernel = Kernel(self.kernel, self._scaling(context), getattr(torch, self.precision))
        trend_basis = OrthonormalTrend(self._trend(context), rows, context.size)
        problem = replace(
            trend_basis.problem(kernel),
            ridges=tuple(n * strength_of(side) for side in self.penalties),
            candidates=partial(candidates, context.stage, rows),
            seed=context.draw_seed,
        )
        system, open_rank = choose(problem, self._request(context))
        basis = KernelBasis(kernel, system.features, trend_basis)
        return KernelStage(
            context, basis, trend_basis, system, problem.ridges[0], problem.ridges[1], open_rank
        )

    def summary(self, context: Context, regression: Regression, weighting: Weighting) -> StageFit:
        # A system's report covers all its work so far, so the weights' report serves both solves.
        regression = regression._replace(
            solve=weighting.solve._replace(precision=regression.solve.precision)
        )
        fit = BasisFit.of(super().summary(context, regression, weighting), regression, weighting)
        report = replace(
            fit.report,
            kernel=kernel_name(self.kernel),
            penalty=self.penalty,
            riesz_penalty=self.riesz_penalty,
            learned=self._learned.described(context.stage.labels) if self._learned else (),
            lengthscales={
                context.stage.labels[j]: x for j, x in self._lengthscales(context).items()
            },
        )
        rank = fit.settings.open_rank
        if rank and rank.half:
            rank = rank._replace(halving=self._halving(context, rank.half, regression, weighting))
        return replace(fit, report=report, settings=replace(fit.settings, open_rank=rank))

    def _lengthscales(self, context: Context) -> dict[int, float]:
        if self._learned:
            return self._learned.lengthscales
        return lengthscales_of(cast(Module, self.kernel), self._scaling(context).spread)

    def _halving(
        self, context: Context, half: int, regression: Regression, weighting: Weighting
    ) -> Halving:
        gram, size = cast(Tensor, weighting.solve.gram), context.size
        c, b = (
            cast(Combination, one).coefficients[: len(gram)]
            for one in (regression.function, weighting.representer)
        )
        noise = context.rows.total(
            lambda part, own: (own.T * size.shares(part.rows) ** 2) @ own, regression.residuals
        )
        first, second = (size.rows * strength_of(side) for side in self.penalties)
        return Halving.of(gram, half, c, b / size.rows, (first, second), size.rows * noise)

    def finer(self, context: Context) -> Self | None:
        held, stages = len(context.stage.inputs), len(context.dataset.design.stages)
        if (next_one := finer(self._request(context), held, stages, context.device)) is None:
            return None
        solver, automatic = next_one.solver or "auto", next_one.linear_rank is not None
        return replace(self, solver=solver, automatic=automatic, open_rank=next_one.open_rank)

    def repeated(self) -> Self:
        return replace(self, automatic=False, open_rank=None)

    def gains_from_workers(self, context: Context) -> bool:
        large = self.solver == "auto" and beyond_exact(context.size.rows, context.device)
        return large or isinstance(self.solver, Nystrom)

    @property
    def holds_out_weights(self) -> bool:
        return self.cross_fit_weights is not False

    def _request(self, context: Context) -> Request:
        return Request(
            self.solver if isinstance(self.solver, Solver) else None,
            context.size.rows,
            context.dataset.design.plan is None,
            context.position + 1,
            len(self._learned.weights) if self._learned and self.automatic else None,
            self.open_rank,
        )

    @property
    def _learned(self) -> LearnedKernel | None:
        """The default kernel, even if nested in another, or None. It takes unscaled columns."""
        parts = () if self.kernel is None else self.kernel.modules()
        return next((part for part in parts if isinstance(part, LearnedKernel)), None)

    def _scaling(self, context: Context) -> Scaling:
        width = len(context.stage.labels)
        if not self.standardize or self._learned:
            return Scaling.identity(width, context.device)
        return context.standard.except_for(sorted(coded_columns(self.kernel, list(range(width)))))

    def _trend(self, context: Context) -> Trend:
        if not self._learned:
            return Trend.of(self.trend, context.stage, context.standard)
        return Trend.of_default(self.trend, context, self._learned.inputs)


@dataclass(frozen=True)
class KernelRidge(Model):
    """Kernel ridge regression at every stage, for both the outcomes and the weights.

    A stage minimises `mean((response - f(Z))^2) + penalty * |f|^2`, so its ridge is
    `rows * penalty`. Each parameter takes one value, or a list with one for each stage.
    `trend=None, standardize=False` is the estimator of Rutgers and Singh (2026) to the letter.

    Parameters
    ----------
    kernel : GPyTorch kernel, optional
        Used as given, on a copy. The default is learned from the data: a Matern-5/2 with a
        lengthscale for each column, plus a linear kernel, on columns that may be warped and on any
        rules and directions that it finds. Its mean variance is one.
    penalty : float, optional
        The default is chosen by held-out error. Zero gives the minimum-norm solution.
    riesz_penalty : float, optional
        The penalty of the weights. The default equals a given `penalty`, and is a tenth of a
        tuned one.
    tune_kernel : bool
        Fit the parameters of a given kernel by marginal likelihood, on a copy.
    trend : {"treatments", "constant", "linear", None}
        The columns left unpenalised: a constant and the treatments, a constant alone, a
        constant and every column, or none.
    standardize : bool
        Give the kernel columns of mean 0 and variance 1 in the stage's rows. The default kernel
        always does its own scaling, and the codes that an `IndexKernel` reads stay as they are.
    solver : "auto", Cholesky, ConjugateGradient or Nystrom
        "auto" chooses for each stage, from its rows, the free memory and the kernel's spectrum.
        With the default kernel it is low-rank above 2,000 rows, as long as the estimates settle.
    precision : {"float64", "float32"}
        The precision of the kernel's values. Sums and solves are always in float64.
    cross_fit_weights : bool, optional
        Under `folds=`, whether a row's weight comes from the other folds, as its residual does.
        By default it does if you give either penalty. Otherwise the weights are solved on all rows,
        which is more stable. They depend on the outcome only through the tuning.
    """

    kernel: PerStage[Module | None] = None
    penalty: PerStage[float | None] = None
    riesz_penalty: PerStage[float | None] = None
    tune_kernel: PerStage[bool] = False
    trend: PerStage[str | None] = "treatments"
    standardize: PerStage[bool] = True
    solver: PerStage[str | Solver] = "auto"
    precision: PerStage[str] = "float64"
    cross_fit_weights: PerStage[bool | None] = None
    settings = KernelSettings

    def _checked(self, name: str, value: object) -> object:
        if name in ("penalty", "riesz_penalty"):
            return None if value is None else non_negative(name, value)
        if name in ("tune_kernel", "standardize"):
            return one_of(name, value, (True, False))
        if name == "cross_fit_weights":
            return one_of(name, value, (True, False, None))
        if name == "trend":
            return one_of(name, value, TRENDS)
        if name == "precision":
            return one_of(name, str(value).removeprefix("torch."), ("float64", "float32"))
        if name == "kernel" and value is not None:
            check_kind(value)
        if name == "solver" and not isinstance(value, Solver) and value != "auto":
            raise InputError(
                f"solver={value!r} is not a solver. Pass 'auto', Cholesky(), ConjugateGradient() "
                "or Nystrom()."
            )
        return value


def _on_given_columns(kernel: Module, stage: Stage) -> Module:
    """A kernel that is sized for the caller's columns is not shown one that the design added."""
    given = sum(column.width for column in stage.columns if column.positive is None)
    sizes = {getattr(part, "ard_num_dims", None) for part in kernel.modules()}
    if given == len(stage.labels) or given not in sizes or kernel.active_dims is not None:
        return kernel
    kernel = deepcopy(kernel)
    kernel.active_dims = torch.arange(given, device="cpu")
    return kernel


def _everywhere(stage: Stage) -> list[Points]:
    return [points for points in (Points(stage.inputs), *stage.points) if len(points)]


def _extremes(stage: Stage) -> Array:
    """The least and greatest value of each column, in the rows and in each set of points."""
    ends = [end(points[:], axis=0) for points in _everywhere(stage) for end in (np.min, np.max)]
    return np.reshape(ends, (-1, len(stage.labels)))


def _require_room(solver: Solver | None, context: Context) -> None:
    """Raise before tuning if the solver cannot run. Later stages still hold their memory now."""
    sizes = [size.rows for size in context.dataset.sizes[context.position + 1 :]]
    rows, name = sizes[0], type(solver).__name__ if solver else "Auto"
    if solver and not solver.in_parts:
        in_memory(context.rows.parts, name, "Pass solver=Nystrom(), or compute() the frame first.")
    if not context.rows.in_memory:
        return
    remedy = {
        "Cholesky": "Pass solver='auto', ConjugateGradient() for the same answer, or Nystrom().",
        "ConjugateGradient": "Lower its rank, or pass solver=Nystrom().",
    }.get(name, "Pass Nystrom() with a lower rank, or use fewer rows.")
    needed = least_memory(solver, rows, sum(size >= rows for size in sizes))
    require_memory(f"The solver {name}", needed, rows, context.device, remedy)
