"""The settings of kernel ridge regression."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
import torch

from kernel_rdr.arrays import Array, Points
from kernel_rdr.designs.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.learned import LearnedKernel
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import (
    Module,
    check_kind,
    coded_columns,
    fix_grids,
    kernel_name,
    private_copy,
)
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.memory import free_memory
from kernel_rdr.models.basis import BasisFit
from kernel_rdr.models.checks import TRENDS, non_negative, one_of
from kernel_rdr.models.context import Context
from kernel_rdr.models.kernel.basis import KernelBasis
from kernel_rdr.models.kernel.candidates import candidates
from kernel_rdr.models.kernel.default.learning import learned
from kernel_rdr.models.kernel.layout import Layout
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.models.kernel.tuning import Tuner
from kernel_rdr.models.model import Model, OpenRank, PerStage, Settings, StageFit
from kernel_rdr.models.penalties import Ridge
from kernel_rdr.recursion import Regression, Weighting
from kernel_rdr.rows.parts import PerPart, whole
from kernel_rdr.solvers.auto import Auto, beyond_exact
from kernel_rdr.solvers.nystrom import Nystrom
from kernel_rdr.solvers.problem import Solver, require_memory

# The weights only correct a bias, so they can afford less smoothing than the regression.
RIESZ_SHARE = 0.1
# Under "auto", the default kernel is exact up to this many rows, and low-rank beyond.
_EXACT_ROWS = 2000
_FIRST_RANK, _TOLERANCE = 125, 0.25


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
    #: True if "auto" chose a low rank for the default kernel. It may later switch to an exact
    #: solver.
    automatic: bool = False

    @property
    def penalties(self) -> tuple[Ridge, Ridge]:
        """The regression's penalty and the weights' penalty. Both must be set or tuned by now."""
        assert self.penalty is not None
        assert self.riesz_penalty is not None
        return Ridge(self.penalty), Ridge(self.riesz_penalty)

    def checked(self, context: Context) -> Self:
        """Check memory, and return settings with a private, tested copy of any given kernel."""
        _require_room(self._solver(context), context)
        if self.kernel is None:
            return self
        stage, scaling = context.stage, self._scaling(context)
        trial, where = scaling(stage.inputs[:3]), f"stage {context.position}"
        kernel = private_copy(self.kernel, trial, stage.labels, where)
        for j in sorted(coded_columns(kernel, list(range(len(stage.labels))))):
            if any(((at[:][:, j] % 1 != 0) | (at[:][:, j] < 0)).any() for at in _everywhere(stage)):
                raise InputError(
                    f"The kernel reads {stage.labels[j]!r} as a code, but it holds other values "
                    "than 0, 1, 2 and so on. Recode it, or set the kernel's active_dims."
                )
        fix_grids(kernel, lambda: scaling(np.vstack(context.rows.each(_extremes))))
        return replace(self, kernel=kernel)

    def tuned(self, context: Context, response: PerPart[Array]) -> Self:
        chosen = self
        if self.kernel is None:
            chosen = self._with_default_kernel(context, response)
        elif self.tune_kernel or self.penalty is None:
            chosen = self._with_tuned_kernel(context, response)
        if self.riesz_penalty is not None:
            return chosen
        if self.penalty is not None:
            return replace(chosen, riesz_penalty=self.penalty)
        assert chosen.penalty is not None
        # At a new row, a representer with so small a penalty is mostly noise.
        held_out = bool(self.cross_fit_weights)
        return replace(
            chosen, riesz_penalty=RIESZ_SHARE * chosen.penalty, cross_fit_weights=held_out
        )

    def _with_default_kernel(self, context: Context, response: PerPart[Array]) -> Self:
        found, n = context.tune(learned, response, self.trend), context.census.rows
        chosen = replace(
            self,
            kernel=found.kernel,
            penalty=found.ridge / n if self.penalty is None else self.penalty,
            tune_kernel=False,
            standardize=False,
            notes=found.notes,
            doubts=found.doubts,
        )
        if self.solver != "auto" or (n <= _EXACT_ROWS and context.rows.in_memory):
            return chosen
        rank = n if n <= _EXACT_ROWS else chosen._linear_rank + _FIRST_RANK
        return replace(chosen, solver=Nystrom(rank, tolerance=_TOLERANCE), automatic=True)

    def _with_tuned_kernel(self, context: Context, response: PerPart[Array]) -> Self:
        tuner = Tuner(context, response, self._trend(context), self._scaling(context))
        kernel = tuner.fit_kernel(self.kernel) if self.tune_kernel else self.kernel
        n = context.census.rows
        penalty = tuner.choose_ridge(kernel) / n if self.penalty is None else self.penalty
        return replace(self, kernel=kernel, penalty=penalty, tune_kernel=False, notes=tuner.notes)

    def prepare(self, context: Context) -> KernelStage:
        rows, n = context.rows, context.census.rows
        kernel = Kernel(self.kernel, self._scaling(context), getattr(torch, self.precision))
        layout = Layout(self._trend(context), rows, context.census)
        problem = replace(
            layout.problem(kernel),
            ridges=tuple(n * side._number for side in self.penalties),
            candidates=partial(candidates, context.stage, rows),
            seed=context.draw_seed,
        )
        system = self._solver(context).prepare(problem)
        basis = KernelBasis(kernel, system.features, layout)
        return KernelStage(context, basis, layout, system, *problem.ridges)

    def summary(self, context: Context, regression: Regression, weighting: Weighting) -> StageFit:
        # A system's report covers all its work so far, so the weights' report serves both solves.
        regression = regression._replace(
            solve=weighting.solve._replace(precision=regression.solve.precision)
        )
        fit = BasisFit.of(super().summary(context, regression, weighting), regression, weighting)
        solver, chosen = weighting.solve.chosen["solver"], fit.settings
        left_open = self.open_rank or self.automatic or not getattr(self.solver, "rank", None)
        if isinstance(solver, Nystrom) and left_open:
            features = int((~fit.basis.free).sum())
            # If the pivots ran out, a higher rank would find no more.
            exact = features < solver.starting_rank or features == context.census.rows
            # The rest of the kernel adds at most `its trace / ridge` degrees of freedom. The
            # default kernel's mean variance is one, so this test means it adds less than one.
            missed = cast(float, weighting.solve.notes["kernel_missed"])
            exact |= self.automatic and missed < self.penalties[0]._number
            chosen = replace(
                chosen, open_rank=OpenRank(features, exact, solver.tolerance, self.automatic)
            )
        report = replace(
            fit.report,
            kernel=kernel_name(self.kernel),
            penalty=self.penalty,
            riesz_penalty=self.riesz_penalty,
            learned=self._learned.described(context.stage.labels) if self._learned else (),
        )
        return replace(fit, settings=chosen, report=report)

    def finer(self, context: Context) -> Self | None:
        if self.open_rank is None or self.open_rank.exact or not isinstance(self.solver, Nystrom):
            return None
        n, fixed = context.census.rows, self._linear_rank * self.automatic
        rank = fixed + min(2 * (self.solver.starting_rank - fixed), self.solver.rank_limit(n))
        can_be_exact = context.rows.in_memory and not beyond_exact(n, context.device)
        if self.automatic and can_be_exact and rank > n / 4:  # An exact solve is then as quick.
            return replace(self, solver="auto", automatic=False, open_rank=None)
        larger = replace(self.solver, rank=rank)
        needed = larger.memory(len(context.stage.inputs), len(context.placement.design.stages))
        possible = larger != self.solver and needed < free_memory(context.device)
        return replace(self, solver=larger) if possible else None

    def gains_from_workers(self, context: Context) -> bool:
        large = self.solver == "auto" and beyond_exact(context.census.rows, context.device)
        return large or isinstance(self.solver, Nystrom)

    @property
    def holds_out_weights(self) -> bool:
        return self.cross_fit_weights is not False

    def _solver(self, context: Context) -> Solver:
        return self.solver if isinstance(self.solver, Solver) else Auto(context.position + 1)

    @property
    def _learned(self) -> LearnedKernel | None:
        """The default kernel, even if nested in another, or None. It takes unscaled columns."""
        parts = () if self.kernel is None else self.kernel.modules()
        return next((part for part in parts if isinstance(part, LearnedKernel)), None)

    @property
    def _linear_rank(self) -> int:
        """The number of landmarks that the default kernel's linear term uses up, or else 0."""
        return len(self._learned.weights) if self._learned else 0

    def _scaling(self, context: Context) -> Scaling:
        width = len(context.stage.labels)
        if not self.standardize or self._learned:
            return Scaling.identity(width, context.device)
        return context.standard.except_for(sorted(coded_columns(self.kernel, list(range(width)))))

    def _trend(self, context: Context) -> Trend:
        """Build the trend. The default kernel's scaling keeps outlying doses out of it too."""
        if not self._learned:
            return Trend.of(self.trend, context.stage, context.standard)
        return Trend.of(self.trend, context.stage, self._learned.inputs.scaling).by_group(context)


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
        steps that it finds. Its mean variance is one.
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
        The precision of the kernel's values. Sums, solves and tuning are always in float64.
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


def _everywhere(stage: Stage) -> list[Points]:
    return [points for points in (Points(stage.inputs), *stage.points) if len(points)]


def _extremes(stage: Stage) -> Array:
    """The least and greatest value of each column, in the rows and in each set of points."""
    ends = [end(points[:], axis=0) for points in _everywhere(stage) for end in (np.min, np.max)]
    return np.reshape(ends, (-1, len(stage.labels)))


def _require_room(solver: Solver, context: Context) -> None:
    """Raise before tuning if the solver cannot run. Later stages still hold their memory now."""
    sizes = [census.rows for census in context.placement.census[context.position + 1 :]]
    rows, name = sizes[0], type(solver).__name__
    if not solver.in_parts:
        whole(context.rows.parts, name, "Pass solver=Nystrom(), or compute() the frame first.")
    if not context.rows.in_memory:
        return
    remedy = {
        "Cholesky": "Pass solver='auto', ConjugateGradient() for the same answer, or Nystrom().",
        "ConjugateGradient": "Lower its rank, or pass solver=Nystrom().",
    }.get(name, "Pass Nystrom() with a lower rank, or use fewer rows.")
    needed = solver.memory(rows, sum(size >= rows for size in sizes))
    require_memory(f"The solver {name}", needed, rows, context.device, remedy)
