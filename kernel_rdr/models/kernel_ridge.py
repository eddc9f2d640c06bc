"""The settings of kernel ridge regression."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kernel_rdr.designs.design import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module, check_kind, private_copy
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.kernel_stage import KernelStage
from kernel_rdr.models.layout import Layout, treatment_paths
from kernel_rdr.models.model import Context, Model, PerStage, non_negative, one_of
from kernel_rdr.models.trend import TRENDS
from kernel_rdr.models.tuning import Tuner
from kernel_rdr.solvers.auto import Auto
from kernel_rdr.solvers.problem import Solver, require_memory

# The weights only correct a bias, so they can afford less smoothing than the regression.
RIESZ_SHARE = 0.1


@dataclass(frozen=True)
class KernelRidge(Model):
    """Kernel ridge regression at every stage, for both the outcomes and the weights.

    A stage minimises `mean((response - f(Z))^2) + penalty * |f|^2`, so its ridge is
    `rows * penalty`. Each parameter takes one value, or a list with one a stage.
    `trend=None, standardize=False` is the estimator of Rutgers and Singh (2026) to the letter.

    Parameters
    ----------
    kernel : GPyTorch kernel, optional
        Used as given, on a copy. The default is a Matern-5/2 with a lengthscale for each
        column plus a linear kernel, fitted by marginal likelihood. Its scales sum to one.
    penalty : float, optional
        The default is chosen by held-out error. Zero gives the minimum-norm solution.
    riesz_penalty : float, optional
        The penalty of the weights. The default equals a given `penalty`, and is a tenth of a
        tuned one, or under cross-fitting is then chosen by held-out Riesz loss.
    tune_kernel : bool
        Fit the parameters of a given kernel by marginal likelihood, on a copy.
    trend : {"treatments", "constant", "linear", None}
        The columns left unpenalised: a constant and the treatments, a constant alone, a
        constant and every column, or none.
    standardize : bool
        Give the kernel columns of mean 0 and variance 1 in the stage's rows.
    solver : "auto", Cholesky, ConjugateGradient or Nystrom
        "auto" chooses for each stage, from its rows, the free memory and the kernel's spectrum.
    precision : {"float64", "float32"}
        Of the kernel's values. Sums, solves and tuning are always in float64.
    """

    kernel: PerStage[Module | None] = None
    penalty: PerStage[float | None] = None
    riesz_penalty: PerStage[float | None] = None
    tune_kernel: PerStage[bool] = False
    trend: PerStage[str | None] = "treatments"
    standardize: PerStage[bool] = True
    solver: PerStage[str | Solver] = "auto"
    precision: PerStage[str] = "float64"

    def _checked(self, name: str, value: Any) -> Any:
        if name in ("penalty", "riesz_penalty"):
            return None if value is None else non_negative(name, value)
        if name in ("tune_kernel", "standardize"):
            return one_of(name, value, (True, False))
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

    @property
    def tunes_riesz_penalty(self) -> bool:
        return self.penalty is None and self.riesz_penalty is None

    def preparation(self, stage: Stage, context: Context) -> Callable[[Tensor], KernelStage]:
        one: Any = self  # After `split`, every field holds a single value.
        solver = Auto(waiting=context.position + 1) if self.solver == "auto" else one.solver
        _require_room(solver, context)
        standard = Scaling.standardizing(stage.inputs, stage.rows.weights, context.device)
        given = None
        if self.kernel is not None:
            trial = (standard if self.standardize else standard.identity())(stage.inputs[:3])
            given = private_copy(self.kernel, trial, stage.labels, f"stage {context.position}")

        def layout(rows: Any = None) -> Layout:
            return Layout(stage, one.trend, one.standardize, standard, rows)

        def prepare(response: Tensor) -> KernelStage:
            kernel, penalty, riesz_penalty, notes = given, one.penalty, one.riesz_penalty, {}
            if kernel is None or self.tune_kernel or penalty is None:
                tuner = Tuner(stage, response, layout, context.generator())
                if kernel is None or self.tune_kernel:
                    kernel = tuner.fit_kernel(kernel)
                if penalty is None:
                    penalty = tuner.choose_ridge(kernel) / len(stage.inputs)
                notes = tuner.notes
            if riesz_penalty is None:
                riesz_penalty = penalty * (RIESZ_SHARE if self.penalty is None else 1)
            full, n = layout(), len(stage.inputs)
            bound = Kernel(kernel, full.scaling, getattr(torch, one.precision))
            problem = full.problem(
                bound,
                ridges=(n * penalty, n * riesz_penalty),
                strata=lambda: treatment_paths(stage),
                seed=int(context.generator().integers(2**31)),
                pulse=context.pulse,
            )
            system = solver.prepare(problem)
            chosen = replace(
                self,
                kernel=kernel,
                penalty=penalty,
                riesz_penalty=riesz_penalty,
                tune_kernel=False,
                solver=system.solver,
            )
            population = None if context.position else context.population
            return KernelStage(stage, chosen, full, bound, system, population, notes)

        return prepare


def _require_room(solver: Solver, context: Context) -> None:
    """Refuse before any tuning. Later stages still hold their memory when this one starts."""
    sizes = [len(stage.inputs) for stage in context.design.stages[context.position :]]
    rows, name = sizes[0], type(solver).__name__
    remedy = {
        "Cholesky": "Pass solver='auto', ConjugateGradient() for the same answer, or Nystrom().",
        "ConjugateGradient": "Lower its rank, or pass solver=Nystrom().",
    }.get(name, "Pass Nystrom() with a lower rank, or use fewer rows.")
    needed = solver.memory(rows, sum(size >= rows for size in sizes))
    require_memory(f"The solver {name}", needed, rows, context.device, remedy)
